"""GRAPE with the measurement among its variables.

The pulse is first searched for under the quantum Fisher information, which no measurement
exceeds. Many random measurements are then fitted to its final state, which needs no simulation, and
the best few are refined together with the pulse.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qctrl.algos.ascent import AscentResult, lbfgs_ascent
from qctrl.algos.base import Context, Progress
from qctrl.algos.grape.search import best_result
from qctrl.algos.grape.settings import GrapeSettings
from qctrl.algos.variables import Variables
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.registry import name_of
from qctrl.parsing.operators import plain
from qctrl.problem.objectives.cfi import CFI
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.quantum.matrices import MAX_LEVELS_WITH_JUMPS
from qctrl.quantum.measurement import Measurement
from qctrl.quantum.states import matrices_of

_STARTS, _FINALISTS, _START_ITERATIONS = 16, 3, 150
# The joint ascent has many more flat directions than that of a pulse, and gets this many times its
# iterations.
_LONGER = 3
# The kets are stored with about this norm, so that a step of order one turns them gently.
_KET_NORM = 3.0
# Of random numbers, apart from those of the first search's rounds.
_STREAM = 2**30


def measured_objective(problem: Problem) -> CFI:
    """The objective of the result, but for its POVM."""
    objective = problem.objective
    if name_of(objective) not in ("cfi", "qfi", "qfim"):
        raise InputError(
            f"algo.optimize_measurement=true needs objective=cfi, not {name_of(objective)}"
        )
    return CFI(**objective.model_dump())


def quantum_problem(problem: Problem) -> Problem:
    """The problem with the best conceivable measurement."""
    fields = measured_objective(problem).model_dump(exclude={"povm", "readout_error"})
    name = "qfi" if len(problem.unknown_values) == 1 else "qfim"
    return problem.replace(objective={"name": name, **fields}, readout={})


def outcomes_and_kets(settings: GrapeSettings, problem: Problem) -> tuple[int, int]:
    """An effect is a sum of |ket⟩⟨ket|. Ket k belongs to outcome k modulo their number."""
    levels, unknowns = problem.dynamics.levels, len(problem.unknown_values)
    if levels > MAX_LEVELS_WITH_JUMPS:
        raise InputError(
            f"algo.optimize_measurement=true takes at most {MAX_LEVELS_WITH_JUMPS} levels, but the "
            f"system has {levels:,}"
        )
    if not problem.readout.is_perfect:
        usual = problem.readout.confusion.shape[1]
    else:
        usual = levels if settings.projective or unknowns == 1 else max(2 * levels, unknowns + 1)
    outcomes = settings.outcomes or usual
    problem.readout.check_outcomes(outcomes, f"algo.outcomes={outcomes}")
    most, kind = (levels, "a basis") if settings.projective else (levels**2, "a useful POVM")
    if not unknowns < outcomes <= most:
        raise InputError(
            f"algo.outcomes={outcomes} must be more than the {unknowns} unknowns, and at most the "
            f"{most} of {kind} for {levels} levels"
        )
    return outcomes, levels if settings.projective else outcomes * -(-levels // outcomes)


class MeasurementSearch:
    """A point is one of `Variables`, and then a matrix A. The kets are the rows of A (A†A)^(−½)."""

    def __init__(self, settings: GrapeSettings, problem: Problem, context: Context) -> None:
        self.settings, self.problem, self.context = settings, problem, context
        self.objective = measured_objective(problem)
        outcomes, kets = outcomes_and_kets(settings, problem)
        self.shape = kets, problem.dynamics.levels
        self.shares = np.equal.outer(np.arange(outcomes), np.arange(kets) % outcomes).astype(float)

    def context_of_pulse_search(self) -> Context:
        """Should that be cut short, its best pulse still gets a measurement."""

        def measured(start: Result) -> Result:
            return self._result(start.problem, start.pulse, self._fitted(start)[0].point, start)

        def progress(event: Progress) -> None:
            self.context.progress(replace(event, best=lambda: measured(event.best())))

        return replace(self.context, progress=progress)

    def run(self, start: Result, report: Callable[[float], None]) -> Result:
        """From the best pulse, and probe, for the quantum information."""
        variables = Variables(start.problem, self.settings.optimize_probe)
        point = variables.pack(start.pulse[None])[0]

        def together(both: Array) -> tuple[float, Array]:
            by_kets = []

            def figure(states: Array) -> tuple[Array, Array]:
                information, cotangent, gradient = self._figure(both[len(point) :], states)
                by_kets.append(gradient)
                return information, cotangent

            simulator = start.problem.simulator.with_figure(figure)
            scores, gradient = variables.gradient(simulator, both[None, : len(point)])
            report(float(scores[0]))
            return scores[0], np.append(gradient, by_kets[-1])

        free = np.full(2 * self.shape[0] * self.shape[1], np.inf)
        bounds = np.append(variables.lower, -free), np.append(variables.upper, free)
        iterations, results = _LONGER * self.settings.iterations, []
        if start.problem.dynamics.ensemble is not None:  # Each gradient costs a whole ensemble.
            iterations = -(-iterations // (_LONGER * _FINALISTS))
        for fitted in self._fitted(start)[:_FINALISTS]:
            _, both, stop_reason = lbfgs_ascent(
                together, np.append(point, fitted.point), bounds, iterations
            )
            result = self._result(*variables.unpack(both[: len(point)]), both[len(point) :], start)
            results.append(replace(result, stop_reason=stop_reason))
        return best_result(results, self.context.seed)

    def _fitted(self, start: Result) -> list[AscentResult]:
        """Measurements for the final state of a pulse, best first."""
        states = start.problem.simulator.final(start.pulse[None])[:, None]

        def alone(numbers: Array) -> tuple[float, Array]:
            information, _, gradient = self._figure(numbers, states)
            return information[0], gradient

        draws = self.context.random(_STREAM).normal(
            size=(_STARTS, 2 * self.shape[0] * self.shape[1])
        )
        draws *= _KET_NORM / np.sqrt(2 * self.shape[0])
        summits = (lbfgs_ascent(alone, one, (-np.inf, np.inf), _START_ITERATIONS) for one in draws)
        return sorted(summits, key=lambda summit: -summit.value)

    def _result(self, probed: Problem, pulse: Array, numbers: Array, start: Result) -> Result:
        objective = self.objective.replace(povm=self._povm(numbers))
        problem = self.problem.replace(system=probed.system, objective=objective)
        return Result(problem, pulse, start.stop_reason, guess=start.guess)

    def _kets(self, numbers: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The kets, and what turns a gradient by them into one by the `numbers`."""
        free = np.ascontiguousarray(numbers).view(complex).reshape(self.shape)
        values, vectors = np.linalg.eigh(free.conj().T @ free)
        roots = np.sqrt(values)
        inverse_root = (vectors / roots) @ vectors.conj().T

        def pull_back(gradient: Array) -> Array:
            # The divided differences of s^(−½).
            slopes = -1 / (np.outer(roots, roots) * (roots[:, None] + roots))
            inner = vectors.conj().T @ free.conj().T @ gradient @ vectors
            of_square = vectors @ (inner * slopes) @ vectors.conj().T
            return (
                (gradient @ inverse_root + free @ (of_square + of_square.conj().T))
                .ravel()
                .view(float)
            )

        return free @ inverse_root, pull_back

    def _figure(self, numbers: Array, states: Array) -> tuple[Array, Array, Array]:
        """For one pulse: its information, and the derivatives by its `states` and the `numbers`."""
        kets, pull_back = self._kets(numbers)
        ideal = Measurement(kets, self.shares, np.zeros(len(self.shares)))
        measurement = self.problem.readout.applied(self.objective.misread(ideal))
        information, of_chances = self.objective.measured(self.problem, measurement, states[:, 0])
        weights = of_chances[0] @ measurement.shares
        by_kets = 2 * np.einsum("ak,aij,kj->ki", weights, matrices_of(states[0, 0]), kets)
        return (
            information,
            measurement.cotangent(states[:, 0], of_chances)[:, None],
            pull_back(by_kets),
        )

    def _povm(self, numbers: Array) -> object:
        kets = self._kets(numbers)[0]
        if self.shares.shape == (self.shape[1],) * 2:
            return {"basis": plain(kets)}
        return plain(Measurement(kets, self.shares, np.zeros(len(self.shares))).effects)
