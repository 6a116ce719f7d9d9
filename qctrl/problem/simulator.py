"""The engine, joined to a problem's objective. Arrays are as in `engine.engine`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.driven import engine_for
from qctrl.engine.engine import LAST
from qctrl.engine.propagators.base import FigureOfMerit
from qctrl.model.noise.ensemble import NoiseRealizations, Resolution
from qctrl.problem.objectives.base import Objective
from qctrl.problem.protocols import ProblemLike
from qctrl.quantum.states import are_kets, coordinates_of, cotangent_of_kets

# The error allowed in the state for shaped pulses: in results, and while searching or learning.
EXACT, ROUGH = 1e-7, 1e-3
# With classical noise, it need only be this far below the error of sampling.
_SHARE_OF_SAMPLING_ERROR = 0.02
# Streams of members. Results come from the first two, which no search draws from.
REPORT, SCAN, GRADIENT, SEARCH, SEQUENCES, LEARNING, VALIDATION = range(7)
_NOISE_SEED_KEY = 2**31  # Sets them apart from the streams of algorithms.


class SimulatedProblem(ProblemLike, Protocol):
    """The interface of a `Problem` for its simulators, which it builds and keeps."""

    @property
    def objective(self) -> Objective: ...

    def resolution_for(self, pulses: Array, offsets: Array) -> Resolution: ...

    def simulator_at(self, tolerance: float, resolution: Resolution | None = None) -> Simulator: ...


class Simulator:
    def __init__(
        self,
        problem: SimulatedProblem,
        tolerance: float = EXACT,
        resolution: Resolution | None = None,
    ) -> None:
        """By default, classical noise is resolved for any pulse within the bounds."""
        self.problem, self.objective = problem, problem.objective
        self._accuracy = tolerance, resolution
        ensemble = problem.dynamics.ensemble
        if resolution is not None:
            ensemble = problem.dynamics.noise_grids.ensemble(resolution)
        elif ensemble is not None:
            tolerance = max(tolerance, _SHARE_OF_SAMPLING_ERROR * problem.sampling.error)
        self._ensemble = ensemble
        self._tolerance = tolerance
        self.engine = engine_for(problem.dynamics, problem.pulse, problem.time, tolerance, ensemble)
        self.engine = self.drawn(problem.sampling.members, 0, GRADIENT, matched=True).engine
        self.start = self.engine.start
        self.no_offset = np.zeros((1, len(problem.dynamics.unknowns)))
        self.points = np.ascontiguousarray(self.objective.offsets(problem), float)
        self._is_penalized = self.objective.penalised
        self._converts_kets = (
            are_kets(self.start) and ensemble is None and not self.objective.takes_kets
        )
        self._figure_of_merit = (
            self.objective.figure(problem)
            if self.objective.takes_kets
            else self._figure_of_merit_in_coordinates
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy builds its own kernels' arguments.
        return type(self.problem).simulator_at, (self.problem, *self._accuracy)

    def drawn(self, realizations: int, seed: int, *stream: int, matched: bool = False) -> Simulator:
        """With a new draw of the classical noise, if there is any; see `Ensemble.draw`."""
        if self._ensemble is None:
            return self
        random = np.random.default_rng([seed, _NOISE_SEED_KEY, *stream])
        return self.with_realizations(self._ensemble.draw(realizations, random, matched))

    def resolved_for(self, pulses: Array) -> Simulator:
        """Return this simulator or, if `pulses` need a finer noise time step, one that has it."""
        resolution = self.problem.resolution_for(pulses, self.points)
        if self._ensemble is None or resolution == self._ensemble.resolution:
            return self
        return self.problem.simulator_at(self._tolerance, resolution)

    def with_realizations(self, realizations: NoiseRealizations) -> Simulator:
        """Return a copy that averages over these noise realisations."""
        return self._copy_with(engine=self.engine.with_realizations(realizations))

    def with_figure(self, figure: FigureOfMerit) -> Simulator:
        """Its `gradient` is of this figure of the engine's own states, and not the objective's."""
        return self._copy_with(_figure_of_merit=figure)

    def _copy_with(self, **changes: Any) -> Simulator:
        """`copy.copy` would go through `__reduce__`, and give the problem's own simulator."""
        other = object.__new__(Simulator)
        vars(other).update(vars(self), **changes)
        return other

    def final(
        self, pulses: Array, offsets: Array | None = None, start: Array | None = None
    ) -> Array:
        """The state after all the steps of `pulses`, from `start` or else from the probe."""
        offsets = self.no_offset if offsets is None else offsets
        start = self.start if start is None else start
        return self.engine.evolve(np.ascontiguousarray(pulses), offsets, start, LAST)[:, 0]

    def along(
        self, pulses: Array, figure: Callable[[Array], Array], offsets: Array | None = None
    ) -> Array:
        """The `figure` of the states (batch, steps, …) after each step, a stretch at a time."""
        stretches = self.engine.stretches(pulses, self.no_offset if offsets is None else offsets)
        return np.concatenate([figure(states) for states in stretches], axis=1)

    def at_points(self, pulses: Array, offsets: Array | None) -> tuple[Array, Array]:
        """Each pulse once for each point that the objective looks at, with the offsets."""
        points = self.points
        if len(points) == 1:
            return pulses, points if offsets is None else offsets + points
        all_offsets = (self.no_offset if offsets is None else offsets)[:, None] + points
        all_offsets = np.broadcast_to(all_offsets, (len(pulses), *points.shape))
        return pulses.repeat(len(points), axis=0), all_offsets.reshape(-1, points.shape[1]).copy()

    def for_objective(self, states: Array) -> Array:
        """States in the order of `at_points`, in the shape and form that the objective takes."""
        states = states.reshape(-1, len(self.points), *states.shape[-2:])
        return coordinates_of(states) if self._converts_kets else states

    def final_at_points(self, pulses: Array, offsets: Array | None = None) -> Array:
        return self.for_objective(self.final(*self.at_points(pulses, offsets)))

    def penalty(self, pulses: Array) -> Array:
        amplitudes = pulses[..., : self.problem.control_count]
        return self.objective.step_penalties(amplitudes, self.problem.time.dt).sum(axis=1)

    def score(self, pulses: Array, offsets: Array | None = None) -> Array:
        """The objective's information minus its penalties."""
        score = self.objective.information(self.problem, self.final_at_points(pulses, offsets))
        return score - self.penalty(pulses) if self._is_penalized else score

    def gradient(
        self, pulses: Array, offsets: Array | None = None, start: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The score, and its exact derivatives by the pulse and by the starting state."""
        points = self.points
        all_offsets = (
            points if offsets is None else (offsets[:, None] + points).reshape(-1, points.shape[1])
        )
        start = self.start if start is None else start
        answer = self.engine.gradient(
            pulses, all_offsets, start, self._figure_of_merit, len(points)
        )
        if not self._is_penalized:
            return answer
        (information, gradient, start_gradient), count = answer, self.problem.control_count
        amplitudes, dt = pulses[..., :count], self.problem.time.dt
        gradient[..., :count] -= self.objective.penalty_gradient(amplitudes, dt)
        return information - self.penalty(pulses), gradient, start_gradient

    def _figure_of_merit_in_coordinates(self, states: Array) -> tuple[Array, Array]:
        values, cotangent = self.objective.information_and_cotangent(
            self.problem, coordinates_of(states)
        )
        cotangent = np.array(cotangent, float, order="C")  # The engine writes into it.
        return values, cotangent_of_kets(states, cotangent) if self._converts_kets else cotangent
