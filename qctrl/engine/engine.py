"""The one way into the engine.

Pulses are C-ordered float64 arrays (batch, steps, columns), and states are as in `quantum.states`.
`offsets` (batch, parameters) moves the parameters from their values. One row of offsets or of
starting states serves a whole batch.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.model import Model, Segments
from qctrl.engine.propagators import propagators_for
from qctrl.engine.propagators.base import FigureOfMerit, Propagator
from qctrl.engine.propagators.multiparameter import CheckpointedPropagator, MultiparameterPropagator
from qctrl.engine.shaping import shaper_for
from qctrl.engine.threads import run_in_threads
from qctrl.model.dynamics import Dynamics
from qctrl.model.grids import Time
from qctrl.model.noise.ensemble import ALONE, Ensemble, NoiseRealizations
from qctrl.model.pulses import PulseShape
from qctrl.quantum.states import coordinates_of

# A batch is cut into pieces, whatever the number of threads, so that the result is the same. A
# piece is worth a thread at this many nanoseconds, and should fit the cache with this many bytes.
PIECE_COST, _PIECE_BYTES = 1e6, 2**23
# Rows that a kernel may work on at once.
GROUP = 4
# A longer tape is not kept whole.
TAPE_BYTES = 2**28
# The most bytes of states that are held at once, to work out a figure of each.
MOST_STATES = 2**25
# Steps whose states to give.
EVERY, LAST = slice(None), slice(-1, None)


class Engine:
    def __init__(
        self,
        dynamics: Dynamics,
        shape: PulseShape,
        time: Time,
        tolerance: float,
        ensemble: Ensemble | None = None,
    ) -> None:
        """`tolerance` is the error allowed in the state, if the pulses are not square."""
        parameters, controls = len(dynamics.unknowns), len(dynamics.control_terms)
        # A qubit is quickest as a Bloch vector, even if it is pure.
        pure = dynamics.is_pure and dynamics.levels > 2
        steady = tuple(unknown.term for unknown in dynamics.unknowns)
        signals = dynamics.signals
        varying = (*dynamics.control_terms.values(), *signals.terms)
        sloped = tuple(controls + m for m in signals.sloped)
        self.model = Model(dynamics.drift, steady, varying, sloped, pure)
        self._shaper = shaper_for(dynamics, shape, time, tolerance, ensemble)
        self._angles = time.dt * float(dynamics.rates[0]), time.dt * dynamics.control_rates
        # Each parameter is the coefficient of its own term.
        slopes = np.eye(parameters)[None], np.zeros((1, parameters, 0, controls))
        self._slopes = slopes if parameters > 1 else tuple(array[:, 0] for array in slopes)
        self.start = self._unmoved(dynamics.start(pure)[None])
        """The probe, as a batch of one state."""

    @property
    def is_exact(self) -> bool:
        """Whether each step is solved exactly, so that the tolerance plays no part."""
        return self._shaper.keeps_steps

    # Without classical noise, the ensemble has one member.

    @property
    def realizations(self) -> int:
        return 1

    @property
    def drawn(self) -> NoiseRealizations:
        return ALONE

    def with_realizations(self, realizations: NoiseRealizations) -> Self:
        return self

    def mean(self, states: Array) -> Array:
        """The state of each row, from those of its members, which follow one another."""
        return states

    def advance(self, played: Sequence[Array], offsets: Array, states: Array) -> Array:
        """The `states` of every member after the last of the steps (batch, columns) `played`."""
        return self.evolve(np.ascontiguousarray(played[-1][:, None]), offsets, states, LAST)[:, 0]

    def states_of(self, kets: Array) -> Array:
        """Starting states from normalised kets."""
        return self._unmoved(kets if self.model.pure else coordinates_of(kets[:, None])[:, 0])

    def evolve(self, pulses: Array, offsets: Array, start: Array, steps: Array | slice) -> Array:
        """The states (batch, steps, 1 + parameters, size) after each of the rising `steps`."""
        ends = self._shaper.ends(pulses, offsets)
        propagator = self._choose(pulses, ends)

        def evolve(piece: Sequence[Array]) -> Sequence[Array]:
            durations, controls, _ = self._shaper.cut(piece[0], ends)
            segments = Segments(durations, piece[1], self._slopes[0], controls, self._slopes[1])
            return [propagator.evolve(segments, piece[2], ends[steps])]

        cost, size = self._cost(propagator, pulses, ends), ends.item(-1) * 8 * pulses.shape[2]
        return _in_pieces(propagator, evolve, cost / 3, size, pulses, offsets, start)[0]

    def stretches(self, pulses: Array, offsets: Array) -> Iterator[Array]:
        """The states after each step from the probe on, for as many steps at a time as is wise."""
        start = self.start
        length = max(1, MOST_STATES // (len(pulses) * start.nbytes))
        for first in range(0, pulses.shape[1], length):
            states = self.evolve(pulses[:, first : first + length].copy(), offsets, start, EVERY)
            start = states[:, -1].copy()
            yield states

    def gradient(
        self, pulses: Array, offsets: Array, start: Array, figure: FigureOfMerit, points: int
    ) -> tuple[Array, Array, Array]:
        """The `figure` of each pulse, and its exact gradients by the pulse and the starting state.

        Each pulse is played at several `points`. `offsets` has a row for each point of each pulse,
        or only for each point.
        """
        ends = self._shaper.ends(pulses, offsets)
        propagator, size = self._choose(pulses, ends), points * ends.item(-1) * self.start.nbytes
        if size * propagator.tape > TAPE_BYTES:
            propagator = CheckpointedPropagator(propagator)
        if len(pulses) == 1:
            return self._gradient(propagator, ends, figure, points, pulses, offsets, start)

        def gradient(piece: Sequence[Array]) -> Sequence[Array]:
            moved = np.broadcast_to(piece[1], (len(piece[0]), *piece[1].shape[1:]))
            moved = moved.reshape(-1, offsets.shape[1]).copy()
            return self._gradient(propagator, ends, figure, points, piece[0], moved, piece[2])

        by_pulse, cost = (
            offsets.reshape(-1, points, offsets.shape[1]),
            self._cost(propagator, pulses, ends),
        )
        values, gradients, by_start = _in_pieces(
            propagator, gradient, cost * points, size, pulses, by_pulse, start
        )
        return values, gradients, by_start

    def cost(self, pulses: Array, offsets: Array) -> tuple[int, float]:
        """The segments of each pulse, and about the nanoseconds of its gradient at one point."""
        ends = self._shaper.ends(pulses, offsets)
        return ends.item(-1), self._cost(self._choose(pulses, ends), pulses, ends)

    def _gradient(
        self, propagator: Propagator, ends: Array, figure: FigureOfMerit, points: int,
        pulses: Array,
        offsets: Array, start: Array,
    ) -> tuple[Array, Array, Array]:  # fmt: skip
        durations, controls, pull_back = self._shaper.cut(pulses, ends)
        if points > 1:
            controls = controls.repeat(points, axis=0)
            start = start.repeat(points, axis=0) if len(start) > 1 else start
        segments = Segments(durations, offsets, self._slopes[0], controls, self._slopes[1])
        values, gradient, by_start = propagator.differentiate(segments, start, figure, points)
        if points > 1:
            gradient, by_start = (
                array.reshape(-1, points, *array.shape[1:]).sum(axis=1)
                for array in (gradient, by_start)
            )
        return values, gradient if pull_back is None else pull_back(gradient), by_start

    def _choose(self, pulses: Array, ends: Array) -> Propagator:
        propagators = self._propagators
        if len(propagators) == 1:
            return propagators[0]
        angle = self._angle(pulses, ends)
        return min(propagators, key=lambda propagator: propagator.cost(angle))

    def _cost(self, propagator: Propagator, pulses: Array, ends: Array) -> float:
        # A qubit's hardly depends on the pulses, and looking at them would add much to it.
        angle = 1.0 if self.model.levels == 2 else self._angle(pulses, ends)
        return propagator.cost(angle) * ends.item(-1)

    def _angle(self, pulses: Array, ends: Array) -> float:
        """By which a typical segment may turn the state."""
        drift, controls = self._angles
        drives = np.abs(pulses[..., : len(controls)]).reshape(-1, len(controls)) @ controls
        return (drift + float(drives.sum()) / len(drives)) * len(ends) / ends.item(-1)

    @cached_property
    def _propagators(self) -> list[Propagator]:
        propagators, parameters = propagators_for(self.model), len(self.model.steady)
        return (
            [MultiparameterPropagator(one, parameters) for one in propagators]
            if parameters > 1
            else propagators
        )

    def _unmoved(self, probes: Array) -> Array:
        """A probe does not depend on the parameters."""
        states = np.zeros((len(probes), 1 + len(self.model.steady), probes.shape[1]), probes.dtype)
        states[:, 0] = probes
        return states


def _in_pieces(
    propagator: Propagator, work: Callable[[Sequence[Array]], Sequence[Array]], cost: float,
    size: int,
    *batch: Array,
) -> Sequence[Array]:  # fmt: skip
    """What `work` gives for the arrays of a `batch`, whose rows each take `cost` and `size`."""
    rows = len(batch[0])
    most = max(GROUP, min(PIECE_COST / cost, _PIECE_BYTES / size))
    if rows <= most and rows * size <= TAPE_BYTES:
        return work(batch)
    # Equal pieces, of whole groups unless even one group would be too large.
    step = -(-rows // int(-(-rows // most)))
    step = max(1, min(step + -step % GROUP, TAPE_BYTES // size))
    answers: list[Array] = []
    first_to_finish = threading.Lock()

    def fill(first: int) -> None:
        piece = slice(first, first + step)
        parts = work([array if len(array) == 1 else array[piece] for array in batch])
        with first_to_finish:
            answers[:] = answers or [np.empty((rows, *one.shape[1:]), one.dtype) for one in parts]
        for answer, part in zip(answers, parts, strict=True):
            answer[piece] = part

    run_in_threads(fill, range(0, rows, step), alone=propagator.uses_blas)
    return answers
