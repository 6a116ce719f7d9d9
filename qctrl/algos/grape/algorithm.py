"""GRAPE, gradient ascent pulse engineering: ascent on the exact gradient of the score."""

from __future__ import annotations

import numpy as np

from qctrl.algos.base import Context
from qctrl.algos.diagnostics import noting_a_standstill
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
from qctrl.core.errors import InputError
from qctrl.core.registry import register
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result


@register("grape")
class Grape(GrapeSettings):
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
        designer = MeasurementSearch(self, problem, context) if self.optimize_measurement else None
        if designer is not None:
            problem, context = quantum_problem(problem), designer.context_of_first_search()
        variables = Variables(problem, self.optimize_probe)
        kind = Search if problem.dynamics.ensemble is None else SampledSearch
        search = kind(self, variables, context, guess)
        while search.round < search.rounds:
            search.run_round()
            search.end_round()
        result = search.result(search.finish())
        if designer is not None:
            return designer.run(result, search.follower())
        same_probe = np.allclose(result.problem.dynamics.probe, problem.dynamics.probe)
        return noting_a_standstill(result) if search.starts == 1 and same_probe else result
