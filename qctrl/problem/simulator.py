"""The simulator, which joins the engine to a problem's objective.

Pulses are (batch, steps, columns). Offsets are (batch, unknowns), and are added to the values of
the parameters. States are (batch, 1 + unknowns, size): each state, and then its derivatives.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.driven import DrivenEngine, engine_for
from qctrl.engine.engine import LAST_STEP
from qctrl.engine.propagators.base import FigureOfMerit
from qctrl.model.noise.ensemble import Resolution
from qctrl.model.noise.realizations import NoiseRealizations
from qctrl.problem.objectives.base import Objective
from qctrl.problem.protocols import ProblemLike
from qctrl.quantum.states import are_kets, coordinates_of, cotangent_of_kets

# The error allowed in the state for shaped pulses, in results.
EXACT_TOLERANCE = 1e-7
# The same error while searching or learning.
ROUGH_TOLERANCE = 1e-3
# With classical noise, the tolerance need be no smaller than this share of the sampling error.
_SHARE_OF_SAMPLING_ERROR = 0.02
# Beyond this many steps, the share grows as the errors of the steps add up, so that a step costs
# the same in a pulse of any length. It stays below 1. Results set a tolerance of their own.
_STEPS_OF_THAT_SHARE = 200
# The random streams of noise realisations. Results use the first two, which no search draws from.
(
    REPORT_STREAM,
    SCAN_STREAM,
    GRADIENT_STREAM,
    SEARCH_STREAM,
    SEQUENCES_STREAM,
    LEARNING_STREAM,
    VALIDATION_STREAM,
    PILOT_STREAM,
) = range(8)
# So many realisations show which combinations of the noise's modes a pulse feels.
_PILOT_REALIZATIONS = 64
# This part of the seed keeps those streams apart from the random numbers of algorithms.
_NOISE_SEED_KEY = 2**31


class SimulatedProblem(ProblemLike, Protocol):
    """The interface of a `Problem` for its simulators, which it builds and keeps."""

    @property
    def objective(self) -> Objective: ...

    def resolution_for(self, pulses: Array, offsets: Array) -> Resolution: ...

    def simulator_at(self, tolerance: float, resolution: Resolution | None = None) -> Simulator: ...


class Simulator:
    """Computes the final states, scores and gradients of batches of pulses for one problem.

    Args:
        problem: the problem to simulate.
        tolerance: the error allowed in the state for shaped pulses.
        resolution: the resolution of classical noise. The default suits any pulse within the
            bounds.
    """

    def __init__(
        self,
        problem: SimulatedProblem,
        tolerance: float = EXACT_TOLERANCE,
        resolution: Resolution | None = None,
    ) -> None:
        self.problem = problem
        self.objective = problem.objective
        self._accuracy = tolerance, resolution
        ensemble = problem.dynamics.ensemble
        if resolution is not None:
            ensemble = problem.dynamics.noise_grids.ensemble(resolution)
        elif problem.dynamics.is_sampled:
            length = math.sqrt(max(1, problem.time.steps / _STEPS_OF_THAT_SHARE))
            tolerance = max(tolerance, _SHARE_OF_SAMPLING_ERROR * length * problem.sampling.error)
        self._ensemble = ensemble
        self._tolerance = tolerance
        self.engine = engine_for(problem.dynamics, problem.pulse, problem.time, tolerance, ensemble)
        self.engine = self.drawn(problem.sampling.members, 0, GRADIENT_STREAM, matched=True).engine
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
        """Return a copy with new noise realisations, or this simulator if it has no such noise.

        `seed` and `stream` select the random numbers. `Ensemble.draw` explains `matched`.
        """
        ensemble = self._ensemble
        if ensemble is None:
            return self

        def draw() -> NoiseRealizations:
            random = np.random.default_rng([seed, _NOISE_SEED_KEY, *stream])
            return ensemble.draw(realizations, random, matched)

        count = ensemble.count(realizations)
        return self._copy_with(engine=self.engine.with_realizations(count, draw))

    def aligned_with(self, pulses: Array, offsets: Array, seed: int) -> Simulator:
        """Return a copy whose `drawn` spreads its samples evenly where these pulses feel the noise.

        `Ensemble.aligned_with` explains why. The pulses are taken as typical, and the samples are
        right for any other pulse too.
        """
        pilot = self.drawn(_PILOT_REALIZATIONS // len(pulses), seed, PILOT_STREAM).engine
        assert self._ensemble is not None and isinstance(pilot, DrivenEngine)
        added, gains, _ = zip(
            *(
                pilot.noise_gradients(pulse[None], row[None])
                for pulse, row in zip(pulses, offsets, strict=True)
            ),
            strict=True,
        )
        gradients = NoiseRealizations(np.concatenate(added), np.concatenate(gains))
        return self._copy_with(_ensemble=self._ensemble.aligned_with(gradients))

    def resolved_for(self, pulses: Array) -> Simulator:
        """Return this simulator or, if `pulses` need a finer noise time step, one that has it."""
        resolution = self.problem.resolution_for(pulses, self.points)
        if self._ensemble is None or resolution == self._ensemble.resolution:
            return self
        return self.problem.simulator_at(self._tolerance, resolution)

    def with_realizations(self, realizations: NoiseRealizations) -> Simulator:
        """Return a copy that averages over these noise realisations."""
        return self._copy_with(
            engine=self.engine.with_realizations(len(realizations.added), lambda: realizations)
        )

    def with_figure_of_merit(self, figure: FigureOfMerit) -> Simulator:
        """Return a copy whose `gradient` is that of this function of the engine's states."""
        return self._copy_with(_figure_of_merit=figure)

    def _copy_with(self, **changes: Any) -> Simulator:
        """Return a shallow copy with some attributes changed.

        `copy.copy` would go through `__reduce__`, and return the problem's own simulator.
        """
        other = object.__new__(Simulator)
        vars(other).update(vars(self), **changes)
        return other

    def final(
        self, pulses: Array, offsets: Array | None = None, start: Array | None = None
    ) -> Array:
        """Return the states after all the steps of `pulses`, from `start` or else the probe."""
        offsets = self.no_offset if offsets is None else offsets
        start = self.start if start is None else start
        return self.engine.evolve(np.ascontiguousarray(pulses), offsets, start, LAST_STEP)[:, 0]

    def along(
        self, pulses: Array, function: Callable[[Array], Array], offsets: Array | None = None
    ) -> Array:
        """Return `function` of the states after each step, as (batch, steps, …).

        `function` gets the states of a few steps at a time, which limits the memory in use.
        """
        stretches = self.engine.evolve_in_chunks(
            pulses, self.no_offset if offsets is None else offsets
        )
        return np.concatenate([function(states) for states in stretches], axis=1)

    def at_points(self, pulses: Array, offsets: Array | None) -> tuple[Array, Array]:
        """Return each pulse repeated for each of the objective's points, and the offsets to match.

        The shapes are (batch × points, steps, columns) and (batch × points, unknowns).
        """
        points = self.points
        if len(points) == 1:
            return pulses, points if offsets is None else offsets + points
        all_offsets = (self.no_offset if offsets is None else offsets)[:, None] + points
        all_offsets = np.broadcast_to(all_offsets, (len(pulses), *points.shape))
        return pulses.repeat(len(points), axis=0), all_offsets.reshape(-1, points.shape[1]).copy()

    def for_objective(self, states: Array) -> Array:
        """Return states in the order of `at_points` as (batch, points, …), for the objective."""
        states = states.reshape(-1, len(self.points), *states.shape[-2:])
        return coordinates_of(states) if self._converts_kets else states

    def final_at_points(self, pulses: Array, offsets: Array | None = None) -> Array:
        """Return the final states (batch, points, 1 + unknowns, size) for the objective."""
        return self.for_objective(self.final(*self.at_points(pulses, offsets)))

    def penalty(self, pulses: Array) -> Array:
        """Return the objective's total penalty (batch,) for each pulse."""
        amplitudes = pulses[..., : self.problem.control_count]
        return self.objective.step_penalties(amplitudes, self.problem.time.dt).sum(axis=1)

    def score(self, pulses: Array, offsets: Array | None = None) -> Array:
        """Return the score (batch,) of each pulse: the information minus the penalties."""
        score = self.objective.information(self.problem, self.final_at_points(pulses, offsets))
        return score - self.penalty(pulses) if self._is_penalized else score

    def gradient(
        self, pulses: Array, offsets: Array | None = None, start: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Return the scores (batch,), and their exact gradients by the pulses and by `start`."""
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
        information, gradient, start_gradient = answer
        count = self.problem.control_count
        amplitudes = pulses[..., :count]
        dt = self.problem.time.dt
        gradient[..., :count] -= self.objective.penalty_gradient(amplitudes, dt)
        return information - self.penalty(pulses), gradient, start_gradient

    def _figure_of_merit_in_coordinates(self, states: Array) -> tuple[Array, Array]:
        """Return the information and its cotangent, for an objective that does not take kets."""
        values, cotangent = self.objective.information_and_cotangent(
            self.problem, coordinates_of(states)
        )
        cotangent = np.array(cotangent, float, order="C")  # The engine writes into it.
        return values, cotangent_of_kets(states, cotangent) if self._converts_kets else cotangent
