"""One interface over both engines and all pulse shapes.

Pulses are C-ordered float64 arrays (batch, steps, columns), and states are (batch, 1 + parameters,
d² − 1). `offsets` (batch, parameters) moves the parameters from their values. One row of offsets
or of starting states serves a whole batch.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.shaping import Shaper
from qctrl.physics import bloch
from qctrl.problem.objectives.base import QFI
from qctrl.problem.problem import Problem

if TYPE_CHECKING:
    from qctrl.engine.chain import Chain

# The error allowed in the state for shaped pulses: in results, and while searching or learning.
EXACT, ROUGH = 1e-7, 1e-3
# A larger batch is worked through in pieces of about this many numbers.
_PIECE = 2**21


class Engine(Protocol):
    """Piecewise-constant evolution. Every array has a row for each pulse, and is flat beyond it.

    `wide` is True to work on eight pulses at once, or None for one at a time.
    """

    def propagate(
        self,
        wide: bool | None,
        model: Any,
        controls: Array,
        offsets: Array,
        duration: float,
        start: Array,
        stride: int,
    ) -> Array:
        """The state after every `stride` segments, each of length `duration`."""

    def pull_back(
        self,
        wide: bool | None,
        model: Any,
        controls: Array,
        offsets: Array,
        duration: float,
        start: Array,
        states: Array,
        cotangents: Array,
    ) -> Array:
        """The gradient by `controls`, in one reverse sweep over the `states` of every segment.

        `cotangents` comes in as that of the final state and leaves as that of `start`.
        """


class Gradient(NamedTuple):
    score: Array
    by_pulse: Array
    by_probe: Array


class Simulator:
    def __init__(self, problem: Problem, tolerance: float = EXACT, *, dense: bool = False) -> None:
        dynamics = problem.dynamics
        self.problem, self.objective = problem, problem.objective
        self.state_shape = (1 + len(dynamics.unknowns), dynamics.levels**2 - 1)
        # Imported here: numba is slow to load, and checking a config does not need it.
        if self.state_shape == (2, 3) and not dense:
            from qctrl.engine import qubit as engine
        else:
            from qctrl.engine import dense as engine  # type: ignore[no-redef]
        self._engine: Engine = engine
        self._model = engine.prepare(dynamics)
        self._dt, self._tolerance = problem.time.dt, tolerance
        self._shaper = None if problem.pulse.constant else Shaper(problem, tolerance)
        self.start = self.states_of(dynamics.probe[None])
        self.no_offset = np.zeros((1, len(dynamics.unknowns)))
        self.points = self.objective.offsets(problem)
        self.chain: Chain | None = None
        if self.state_shape == (2, 3) and not dense and self.objective == QFI():
            from qctrl.engine import chain

            self.chain = chain.Chain(problem, _flat(self.start), self._shaper)

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy builds its own kernels' arguments.
        return Problem.simulator_at, (self.problem, self._tolerance)

    def states_of(self, probes: Array) -> Array:
        """Starting states from density matrices, which do not depend on the parameters."""
        states = np.zeros((len(probes), *self.state_shape))
        states[:, 0] = bloch.coordinates(probes)
        return states

    def trajectory(self, pulses: Array, offsets: Array | None = None) -> Array:
        """The state after each step: (batch, steps, 1 + parameters, d² − 1)."""
        states = self._evolve(pulses, offsets, self.start, 1)
        return states.reshape(*pulses.shape[:2], *self.state_shape)

    def final(
        self, pulses: Array, offsets: Array | None = None, start: Array | None = None
    ) -> Array:
        """The state after all the steps of `pulses`, from `start` or else from the probe."""
        states = self._evolve(
            pulses, offsets, self.start if start is None else start, pulses.shape[1]
        )
        return states.reshape(-1, *self.state_shape)

    def final_at_points(
        self, pulses: Array, offsets: Array | None = None, start: Array | None = None
    ) -> Array:
        """Final states as the objective takes them: (batch, points, 1 + parameters, d² − 1)."""
        states = self.final(*self.at_points(pulses, offsets), self._for_each_point(start))
        return states.reshape(len(pulses), -1, *self.state_shape)

    def at_points(self, pulses: Array, offsets: Array | None) -> tuple[Array, Array]:
        """Each pulse once for each point that the objective looks at, with the offsets."""
        points = self.points
        if len(points) == 1:
            return pulses, points if offsets is None else offsets + points
        moved = (self.no_offset if offsets is None else offsets)[:, None] + points
        moved = np.broadcast_to(moved, (len(pulses), *points.shape))
        return pulses.repeat(len(points), axis=0), moved.reshape(-1, points.shape[1]).copy()

    def penalty(self, pulses: Array) -> Array:
        amplitudes = pulses[..., : self.problem.control_count]
        return self.objective.step_penalties(amplitudes, self._dt).sum(axis=1)

    def score(
        self, pulses: Array, offsets: Array | None = None, start: Array | None = None
    ) -> Array:
        """The objective's information minus its penalties."""
        score = self.objective.information(
            self.problem, self.final_at_points(pulses, offsets, start)
        )
        return score - self.penalty(pulses) if self.objective.penalised else score

    def gradient(
        self, pulses: Array, offsets: Array | None = None, start: Array | None = None
    ) -> Gradient:
        """The score, and its exact derivatives by the pulse and by the probe's coordinates."""
        substeps = self._substeps(pulses, offsets)
        size = len(self.points) * pulses.shape[1] * 2 * substeps * self.start.size
        if len(pulses) == 1 or len(pulses) * size <= _PIECE:
            return self._gradient(pulses, offsets, start, substeps)
        pieces = [
            self._gradient(*piece, substeps) for piece in _pieces(size, pulses, offsets, start)
        ]
        return Gradient(*map(np.concatenate, zip(*pieces, strict=True)))

    def gradient_of_one(self, pulse: Array) -> tuple[float, Array]:
        """The score of one pulse (steps, columns) and its gradient by the quickest way."""
        if self.chain is not None and not math.isnan((answer := self.chain.gradient(pulse))[0]):
            return answer
        scores, gradient, _ = self.gradient(pulse[None])
        return scores.item(), gradient[0]

    def _gradient(
        self, pulses: Array, offsets: Array | None, start: Array | None, substeps: int
    ) -> Gradient:
        batch, points = len(pulses), len(self.points)
        if self._shaper is None:
            controls, duration = pulses.reshape(batch, -1), self._dt
        else:
            controls, envelope = self._shaper.controls(pulses, substeps)
            duration = self._dt / (2 * substeps)
        start = self.start if start is None else self._for_each_point(start)
        path = (
            _wide(batch * points),
            self._model,
            *self.at_points(controls, offsets),
            duration,
            _flat(start),
        )

        states = self._engine.propagate(*path, 1)
        final = states[:, -self.start.size :].reshape(batch, points, *self.state_shape)
        score, cotangent = self.objective.information_and_cotangent(self.problem, final)
        cotangent = np.ascontiguousarray(cotangent).reshape(batch * points, -1)
        gradient = self._engine.pull_back(*path, states, cotangent)

        if points > 1:
            gradient = gradient.reshape(batch, points, -1).sum(axis=1)
            cotangent = cotangent.reshape(batch, points, -1).sum(axis=1)
        if self._shaper is None:
            gradient = gradient.reshape(pulses.shape)
        else:
            gradient = self._shaper.pull_back(pulses, envelope, gradient)
        if self.objective.penalised:
            count = self.problem.control_count
            score = score - self.penalty(pulses)
            gradient[..., :count] -= self.objective.penalty_gradient(pulses[..., :count], self._dt)
        return Gradient(score, gradient, cotangent[:, : self.state_shape[1]])

    def _evolve(self, pulses: Array, offsets: Array | None, start: Array, stride: int) -> Array:
        offsets = self.no_offset if offsets is None else offsets
        propagate, model, wide = self._engine.propagate, self._model, _wide(len(pulses))
        if self._shaper is None:
            return propagate(wide, model, _flat(pulses), offsets, self._dt, _flat(start), stride)
        substeps = self._substeps(pulses, offsets)
        split, states = 2 * substeps, []
        for piece, moved, begin in _pieces(pulses[0].size * split, pulses, offsets, _flat(start)):
            controls, _ = self._shaper.controls(piece, substeps)
            states.append(
                propagate(wide, model, controls, moved, self._dt / split, begin, stride * split)
            )
        return np.concatenate(states)

    def _substeps(self, pulses: Array, offsets: Array | None) -> int:
        if self._shaper is None:
            return 1
        reach = np.abs(self.points).max(axis=0, keepdims=True)
        return self._shaper.substeps(pulses, reach if offsets is None else np.abs(offsets) + reach)

    def _for_each_point(self, start: Any) -> Any:
        shared = start is None or len(start) == 1
        return start if shared else start.repeat(len(self.points), axis=0)


def _wide(batch: int) -> bool | None:
    return batch > 1 or None


def _flat(array: Array) -> Array:
    return np.ascontiguousarray(array).reshape(len(array), -1)


def _pieces(size: int, pulses: Array, *others: Array | None) -> Iterator[tuple[Any, Any, Any]]:
    """Slices of a batch in which each pulse takes `size` numbers."""
    rows = max(1, _PIECE // size)
    rows -= rows % 8 if rows > 8 else 0
    for first in range(0, len(pulses), rows):
        piece = slice(first, first + rows)
        offsets, start = (a if a is None or len(a) == 1 else a[piece] for a in others)
        yield pulses[piece], offsets, start
