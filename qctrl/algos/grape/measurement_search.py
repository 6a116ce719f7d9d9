"""GRAPE with the measurement among its variables.

The pulse is first optimised for the quantum Fisher information, which no measurement exceeds. Many
random measurements are then fitted to its final state, which needs no simulation. The best few are
refined together with the pulse.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qctrl.algos.ascent import AscentResult, lbfgs_ascent
from qctrl.algos.base import Context, Progress
from qctrl.algos.grape.search import best_result
from qctrl.algos.grape.settings import FINALISTS, JOINT_ITERATIONS_FACTOR, GrapeSettings
from qctrl.algos.variables import Variables
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.registry import name_of
from qctrl.parsing.operators import as_nested_lists
from qctrl.problem.objectives.cfi import CFI
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.quantum.matrices import MAX_LEVELS_WITH_JUMPS
from qctrl.quantum.measurement import Measurement
from qctrl.quantum.states import matrices_of

# So many random measurements are fitted to the final state, each for at most so many iterations.
_STARTS = 16
_START_ITERATIONS = 150
# The kets are stored with about this norm, so that a step of order one turns them gently.
_KET_NORM = 3.0
# The stream of random numbers for the starts. No round of the pulse search has this number.
_RANDOM_STREAM = 2**30


def measured_objective(problem: Problem) -> CFI:
    """Return the objective `cfi` that the result will have, still without its optimised POVM."""
    objective = problem.objective
    if name_of(objective) not in ("cfi", "qfi", "qfim"):
        raise InputError(
            f"algo.optimize_measurement=true needs objective=cfi, not {name_of(objective)}"
        )
    return CFI(**objective.model_dump())


def quantum_problem(problem: Problem) -> Problem:
    """Return the problem with the quantum Fisher information as its objective, and no readout."""
    fields = measured_objective(problem).model_dump(exclude={"povm", "readout_error"})
    name = "qfi" if len(problem.unknown_values) == 1 else "qfim"
    return problem.replace(objective={"name": name, **fields}, readout={})


def outcomes_and_kets(settings: GrapeSettings, problem: Problem) -> tuple[int, int]:
    """Return the numbers of outcomes and of kets of the POVM, or raise InputError if unfit.

    Each effect is a sum of |ket⟩⟨ket|. Ket k belongs to outcome k modulo the number of outcomes.
    """
    levels = problem.dynamics.levels
    unknowns = len(problem.unknown_values)
    if levels > problem.dynamics.space.probe_levels:
        raise InputError(
            "algo.optimize_measurement=true does not work for system=spins with noise on each "
            "spin. With objective=qfi or objective=bayes, the result has the best measurement"
        )
    if levels > MAX_LEVELS_WITH_JUMPS:
        raise InputError(
            f"algo.optimize_measurement=true takes at most {MAX_LEVELS_WITH_JUMPS} levels, but the "
            f"system has {levels:,}"
        )
    if not problem.readout.is_perfect:
        default_outcomes = problem.readout.confusion.shape[1]
    else:
        default_outcomes = (
            levels if settings.projective or unknowns == 1 else max(2 * levels, unknowns + 1)
        )
    outcomes = settings.outcomes or default_outcomes
    problem.readout.check_outcomes(outcomes, f"algo.outcomes={outcomes}")
    max_outcomes = levels if settings.projective else levels**2
    kind = "a basis" if settings.projective else "a useful POVM"
    if not unknowns < outcomes <= max_outcomes:
        raise InputError(
            f"algo.outcomes={outcomes} must be more than the {unknowns} unknowns, and at most the "
            f"{max_outcomes} of {kind} for {levels} levels"
        )
    kets = levels if settings.projective else outcomes * math.ceil(levels / outcomes)
    return outcomes, kets


class MeasurementSearch:
    """The search for a POVM together with the pulse.

    A point is one of `Variables`, followed by the `povm_variables`: the real and imaginary parts of
    a
    free matrix A (kets, levels). The kets are the rows of A (A†A)^(−½), so the effects sum to 1.
    """

    def __init__(self, settings: GrapeSettings, problem: Problem, context: Context) -> None:
        self.settings = settings
        self.problem = problem
        self.context = context
        self.objective = measured_objective(problem)
        outcomes, kets = outcomes_and_kets(settings, problem)
        self.shape = kets, problem.dynamics.levels
        self.shares = np.equal.outer(np.arange(outcomes), np.arange(kets) % outcomes).astype(float)

    def context_of_pulse_search(self) -> Context:
        """Return a context in which an interrupted pulse search still ends with a measurement."""

        def with_measurement(start: Result) -> Result:
            return self._result(
                start.problem, start.pulse, self._fit_measurements(start)[0].point, start
            )

        def progress(event: Progress) -> None:
            self.context.progress(replace(event, best=lambda: with_measurement(event.best())))

        return replace(self.context, progress=progress)

    def run(self, start: Result, report: Callable[[float], None]) -> Result:
        """Return the best pulse and POVM, from a `start` that is best for the quantum information.

        `report` is called with the score of each iteration.
        """
        variables = Variables(start.problem, self.settings.optimize_probe)
        point = variables.pack(start.pulse[None])[0]

        def joint_score_and_gradient(joint_point: Array) -> tuple[float, Array]:
            by_povm = []

            def figure_of_merit(states: Array) -> tuple[Array, Array]:
                information, cotangent, gradient = self._information_and_gradients(
                    joint_point[len(point) :], states
                )
                by_povm.append(gradient)
                return information, cotangent

            simulator = start.problem.simulator.with_figure_of_merit(figure_of_merit)
            scores, gradient = variables.gradient(simulator, joint_point[None, : len(point)])
            report(float(scores[0]))
            return scores[0], np.append(gradient, by_povm[-1])

        free = np.full(2 * self.shape[0] * self.shape[1], np.inf)
        bounds = np.append(variables.lower, -free), np.append(variables.upper, free)
        iterations = JOINT_ITERATIONS_FACTOR * self.settings.iterations
        if start.problem.dynamics.ensemble is not None:  # Each gradient costs a whole ensemble.
            iterations = math.ceil(self.settings.iterations / FINALISTS)
        results = []
        for fitted in self._fit_measurements(start)[:FINALISTS]:
            _, joint_point, stop_reason = lbfgs_ascent(
                joint_score_and_gradient, np.append(point, fitted.point), bounds, iterations
            )
            probed, pulse = variables.unpack(joint_point[: len(point)])
            result = self._result(probed, pulse, joint_point[len(point) :], start)
            results.append(replace(result, stop_reason=stop_reason))
        return best_result(results, self.context.seed)

    def _fit_measurements(self, start: Result) -> list[AscentResult]:
        """Return locally optimal measurements for the final state of `start`, best first."""
        states = start.problem.simulator.final(start.pulse[None])[:, None]

        def information_and_gradient(povm_variables: Array) -> tuple[float, Array]:
            information, _, gradient = self._information_and_gradients(povm_variables, states)
            return information[0], gradient

        draws = self.context.random(_RANDOM_STREAM).normal(
            size=(_STARTS, 2 * self.shape[0] * self.shape[1])
        )
        draws *= _KET_NORM / np.sqrt(2 * self.shape[0])
        optima = [
            lbfgs_ascent(information_and_gradient, draw, (-np.inf, np.inf), _START_ITERATIONS)
            for draw in draws
        ]
        return sorted(optima, key=lambda optimum: -optimum.value)

    def _result(
        self, probed: Problem, pulse: Array, povm_variables: Array, start: Result
    ) -> Result:
        """Return the result for `pulse` with this POVM, and with the probe of `probed`."""
        objective = self.objective.replace(povm=self._povm(povm_variables))
        problem = self.problem.replace(system=probed.system, objective=objective)
        return Result(problem, pulse, start.stop_reason, guess=start.guess)

    def _kets(self, povm_variables: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return the kets, and a function that backpropagates their gradient to the variables."""
        free = np.ascontiguousarray(povm_variables).view(complex).reshape(self.shape)
        values, vectors = np.linalg.eigh(free.conj().T @ free)
        roots = np.sqrt(values)
        inverse_root = (vectors / roots) @ vectors.conj().T

        def backpropagate(gradient: Array) -> Array:
            # The divided differences of s^(−½).
            slopes = -1 / (np.outer(roots, roots) * (roots[:, None] + roots))
            inner = vectors.conj().T @ free.conj().T @ gradient @ vectors
            by_gram_matrix = vectors @ (inner * slopes) @ vectors.conj().T
            return (
                (gradient @ inverse_root + free @ (by_gram_matrix + by_gram_matrix.conj().T))
                .ravel()
                .view(float)
            )

        return free @ inverse_root, backpropagate

    def _information_and_gradients(
        self, povm_variables: Array, states: Array
    ) -> tuple[Array, Array, Array]:
        """Return one pulse's information, and its gradients by `states` and by `povm_variables`."""
        kets, backpropagate = self._kets(povm_variables)
        ideal = Measurement(kets, self.shares, np.zeros(len(self.shares)))
        measurement = self.problem.readout.applied(self.objective.with_readout_error(ideal))
        information, by_probabilities = self.objective.measured(
            self.problem, measurement, states[:, 0]
        )
        weights = by_probabilities[0] @ measurement.shares
        by_kets = 2 * np.einsum("ak,aij,kj->ki", weights, matrices_of(states[0, 0]), kets)
        return (
            information,
            measurement.cotangent(states[:, 0], by_probabilities)[:, None],
            backpropagate(by_kets),
        )

    def _povm(self, povm_variables: Array) -> object:
        """Return the POVM as a value of `objective.povm`: a basis if it is one, or else effects."""
        kets = self._kets(povm_variables)[0]
        if self.shares.shape == (self.shape[1],) * 2:
            return {"basis": as_nested_lists(kets)}
        return as_nested_lists(Measurement(kets, self.shares, np.zeros(len(self.shares))).effects)
