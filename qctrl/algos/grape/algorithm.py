"""GRAPE, gradient ascent pulse engineering: ascent on the exact gradient of the score."""

from __future__ import annotations

import numpy as np

from qctrl.algos.base import Context
from qctrl.algos.diagnostics import flag_stationary_start
from qctrl.algos.grape.measurement_search import (
    MeasurementSearch,
    measured_objective,
    outcomes_and_kets,
    quantum_problem,
)
from qctrl.algos.grape.sampled_search import SampledSearch
from qctrl.algos.grape.search import Search
from qctrl.algos.grape.settings import GrapeSettings
from qctrl.algos.variables import Variables
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.registry import register
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result


@register("grape")
class Grape(GrapeSettings):
    """Gradient ascent from many starts, on the exact gradient of the score."""

    def check(self, problem: Problem) -> None:
        if self.optimize_measurement:
            measured_objective(problem)
            outcomes_and_kets(self, problem)
            if not self.iterations:
                raise InputError("algo.iterations=0 must be at least 1 to optimise a measurement")
        elif self.projective or self.outcomes:
            given = "projective=true" if self.projective else f"outcomes={self.outcomes}"
            raise InputError(f"algo.{given} needs algo.optimize_measurement=true")

    def run(self, problem: Problem, context: Context) -> Result:
        guess = problem.no_control() if context.guess is None else context.guess
        if self.iterations == 0:
            return Result(problem, guess, "no iterations", guess=guess)
        if not self.optimize_measurement:
            search, result = self._search_pulse(problem, context, guess)
            same_probe = np.allclose(result.problem.dynamics.probe, problem.dynamics.probe)
            return flag_stationary_start(result) if search.starts == 1 and same_probe else result
        joint_search = MeasurementSearch(self, problem, context)
        search, result = self._search_pulse(
            quantum_problem(problem), joint_search.context_of_pulse_search(), guess
        )
        return joint_search.run(result, search.continue_learning_curve())

    def _search_pulse(
        self, problem: Problem, context: Context, guess: Array
    ) -> tuple[Search, Result]:
        """Search for the pulse, and the probe if it varies. Return the search and its result."""
        search_class = SampledSearch if problem.dynamics.is_sampled else Search
        search = search_class(self, Variables(problem, self.optimize_probe), context, guess)
        return search, search.run()
