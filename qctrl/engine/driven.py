"""The engine for coefficients beyond the controls: signals, classical noise, a line's response.

Each row of a batch stands for all the members of an ensemble, whose states are averaged before any
figure is taken of them. Without classical noise, there is one member.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.engine import EVERY, GROUP, MOST_STATES, PIECE_COST, TAPE_BYTES, Engine
from qctrl.engine.filtering import GAUSS_POINTS, MIXING, Filter
from qctrl.engine.model import NoisyCoefficients, Segments
from qctrl.engine.propagators.base import FigureOfMerit, Propagator
from qctrl.engine.propagators.multiparameter import CheckpointedPropagator
from qctrl.engine.threads import run_in_threads
from qctrl.model.dynamics import Dynamics
from qctrl.model.grids import Time
from qctrl.model.noise.ensemble import ALONE, Ensemble, NoiseRealizations
from qctrl.model.pulses import PulseShape
from qctrl.quantum.states import cotangent_of_realizations, mean_of_realizations


class Path(NamedTuple):
    """The coefficients of some rows, before any noise."""

    durations: Array
    offsets: Array
    controls: Array
    signals: Array
    slopes: Array
    """(rows, parameters, segments, varying terms)"""
    noise_steps: Array
    tilts: Array


class DrivenEngine(Engine):
    def __init__(
        self,
        dynamics: Dynamics,
        shape: PulseShape,
        time: Time,
        tolerance: float,
        ensemble: Ensemble | None = None,
    ) -> None:
        super().__init__(dynamics, shape, time, tolerance, ensemble)
        self._signals, self._time, self._realizations = dynamics.signals, time, ALONE
        self._is_sampled = ensemble is not None
        self._noise_steps = 1 if ensemble is None else ensemble.resolution.noise_steps_per_step
        self._filter = None if shape.line is None else Filter(shape.line, time.dt)
        self._signal_cache: dict[bytes, tuple[Array, ...]] = {}

    def with_realizations(self, realizations: NoiseRealizations) -> Self:
        engine = copy.copy(self)
        engine._realizations, engine._propagators = realizations, self._propagators
        return engine

    @property
    def realizations(self) -> int:
        return len(self._realizations.added)

    @property
    def drawn(self) -> NoiseRealizations:
        return self._realizations

    def mean(self, states: Array) -> Array:
        if not self._is_sampled:
            return states
        return mean_of_realizations(
            np.moveaxis(states.reshape(-1, self.realizations, *states.shape[1:]), 1, -3)
        )

    def evolve(self, pulses: Array, offsets: Array, start: Array, steps: Array | slice) -> Array:
        ends, parts = self._shaper.ends(pulses, offsets), []
        save_after = ends[steps]
        size = (
            len(save_after) * start[0].nbytes * self.realizations + ends.item(-1) * self._row_bytes
        )
        for rows in _slices(len(pulses), MOST_STATES // size):
            path, _ = self._path(pulses[rows], _of(offsets, rows), ends)
            parts.append(self.mean(self._evolve(path, _of(start, rows), save_after, pulses, ends)))
        return np.concatenate(parts)

    def stretches(self, pulses: Array, offsets: Array) -> Iterator[Array]:
        yield self.evolve(pulses, offsets, self.start, EVERY)

    def advance(self, played: Sequence[Array], offsets: Array, states: Array) -> Array:
        step = len(played) - 1
        first = step if self._filter is None else max(0, step - self._filter.memory)
        felt = np.stack(played[first:], axis=1)
        ends = self._shaper.ends(felt, offsets)
        durations, controls, _ = self._cut(felt, ends)
        own = np.array([ends[-1] // len(ends)])  # With a filter, all steps have equally many.
        controls = np.ascontiguousarray(controls[:, -own[0] :])
        path = Path(durations[-own[0] :], offsets, controls, *self._along(own, step, offsets))
        return self._evolve(path, states, own, felt, ends)[:, 0]

    def gradient(
        self, pulses: Array, offsets: Array, start: Array, figure: FigureOfMerit, points: int
    ) -> tuple[Array, Array, Array]:
        ends = self._shaper.ends(pulses, offsets)
        propagator = self._choose(pulses, ends)
        cost = self._cost(propagator, pulses, ends)
        size = ends.item(-1) * (self._row_bytes + self.start.nbytes * self.realizations) * points
        if size > TAPE_BYTES or ends.item(-1) * self.start.nbytes * propagator.tape > TAPE_BYTES:
            propagator = CheckpointedPropagator(propagator)
        offsets = np.broadcast_to(
            offsets.reshape(-1, points, offsets.shape[1]), (len(pulses), points, offsets.shape[1])
        )
        parts = [
            self._differentiate(
                propagator, cost, ends, figure, pulses[rows], offsets[rows], _of(start, rows)
            )
            for rows in _slices(len(pulses), MOST_STATES // size)
        ]
        values, gradients, by_start = map(np.concatenate, zip(*parts, strict=True))
        return values, gradients, by_start

    def cost(self, pulses: Array, offsets: Array) -> tuple[int, float]:
        segments, nanoseconds = super().cost(pulses, offsets)
        return segments, nanoseconds * self.realizations

    def _differentiate(
        self, propagator: Propagator, cost: float, ends: Array, figure: FigureOfMerit,
        pulses: Array,
        offsets: Array, start: Array,
    ) -> tuple[Array, Array, Array]:  # fmt: skip
        """Every member goes forward before any can come back, as the figure is of their mean."""
        from qctrl.engine.kernels.realizations import collect

        batch, points, _ = offsets.shape
        moved = offsets.reshape(batch * points, -1)
        path, pull_back = self._path(
            pulses, moved[:1].copy() if np.all(moved == moved[0]) else moved.copy(), ends
        )
        path = path._replace(controls=path.controls.repeat(points, axis=0))
        start = start.repeat(points, axis=0) if len(start) > 1 else start
        states = np.empty((batch * points * self.realizations, *start.shape[1:]), start.dtype)
        pieces, tapes = self._pieces(len(states), cost), {}

        def forward(index: int) -> None:
            segments, begin = self._segments(propagator, path, start, pieces[index])
            states[pieces[index]], tape = propagator.forward(segments, begin)
            tapes[index] = segments, tape

        run_in_threads(forward, range(len(pieces)), alone=propagator.uses_blas)
        mean = self.mean(states)
        values, cotangents = figure(mean.reshape(batch, points, *mean.shape[1:]))
        if self._is_sampled:
            each = states.reshape(len(mean), self.realizations, *states.shape[1:])
            cotangents = cotangent_of_realizations(each, cotangents.reshape(mean.shape))
        cotangents, sums = cotangents.reshape(states.shape), {}

        def backward(index: int) -> None:
            piece = pieces[index]
            gradient, states[piece] = propagator.backward(*tapes.pop(index), cotangents[piece])
            if not self._leaves_spreading_to(propagator):
                noise = self._realizations.gains, path.noise_steps, path.tilts
                gradient = collect(gradient, path.controls.shape[2], *noise, piece.start)
            sums[index] = gradient

        run_in_threads(backward, range(len(pieces)), alone=propagator.uses_blas)
        gradient = np.zeros(path.controls.shape)
        for index, piece in enumerate(pieces):
            gradient[piece.start // self.realizations :][: len(sums[index])] += sums[index]
        gradient = gradient.reshape(batch, points, *gradient.shape[1:]).sum(axis=1)
        return values, pull_back(gradient), states.reshape(batch, -1, *states.shape[1:]).sum(axis=1)

    def _evolve(
        self, path: Path, start: Array, save_after: Array, pulses: Array, ends: Array
    ) -> Array:
        """The states of every member."""
        propagator, items = self._choose(pulses, ends), len(path.controls) * self.realizations
        states = np.empty((items, len(save_after), *start.shape[1:]), start.dtype)
        cost = self._cost(propagator, pulses, ends) * save_after.item(-1) / ends.item(-1)
        pieces = self._pieces(items, cost / 3)

        def evolve(index: int) -> None:
            piece = pieces[index]
            states[piece] = propagator.evolve(
                *self._segments(propagator, path, start, piece), save_after
            )

        run_in_threads(evolve, range(len(pieces)), alone=propagator.uses_blas)
        return states

    def _cut(self, pulses: Array, ends: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
        durations, controls, unshape = self._shaper.cut(pulses, ends)
        line = self._filter

        def pull_back(gradient: Array) -> Array:
            gradient = gradient if line is None else line.apply(gradient, len(ends), adjoint=True)
            return gradient if unshape is None else unshape(gradient)

        return durations, controls if line is None else line.apply(controls, len(ends)), pull_back

    def _path(
        self, pulses: Array, offsets: Array, ends: Array
    ) -> tuple[Path, Callable[[Array], Array]]:
        durations, controls, pull_back = self._cut(pulses, ends)
        return Path(durations, offsets, controls, *self._along(ends, 0, offsets)), pull_back

    def _along(self, ends: Array, first_step: int, offsets: Array) -> Sequence[Array]:
        """The last four fields of a `Path`. A search asks for the same ones again and again."""
        if len(offsets) > 1:
            return self._work_out(ends, first_step, offsets)
        key = np.append(ends, first_step).tobytes() + offsets.tobytes()
        if (known := self._signal_cache.get(key)) is None:
            if len(self._signal_cache) * len(ends) > 4 * self._time.steps:
                self._signal_cache.clear()
            known = self._signal_cache[key] = self._work_out(ends, first_step, offsets)
        return known

    def _work_out(self, ends: Array, first_step: int, offsets: Array) -> tuple[Array, ...]:
        counts = np.diff(ends, prepend=0)
        steps, each = first_step + np.arange(len(ends)).repeat(counts), counts.repeat(counts)
        places = np.arange(ends[-1]) - (ends - counts).repeat(counts)
        is_whole = self._shaper.keeps_steps
        within = (places // 2 + GAUSS_POINTS[places % 2]) * 2 / each if not is_whole else 0.5

        def mixed(samples: Array) -> Array:
            """Along the last axis but one."""
            if is_whole:
                return samples
            pairs = samples.reshape(*samples.shape[:-2], ends[-1] // 2, 2, samples.shape[-1])
            return (MIXING @ pairs).reshape(samples.shape)

        times = (steps + within) * self._time.dt
        values, slopes = map(mixed, self._signals.at(times, offsets))
        controls = np.zeros((*slopes.shape[:3], len(self.model.varying) - slopes.shape[3]))
        noise_steps, fractions = np.divmod((steps + within) * self._noise_steps, 1)
        tilts = mixed(2 * fractions[:, None] - 1).ravel()
        return (
            values,
            np.concatenate([controls, slopes], axis=3),
            noise_steps.astype(np.intp),
            tilts,
        )

    def _segments(
        self, propagator: Propagator, path: Path, start: Array, piece: slice
    ) -> tuple[Segments, Array]:
        """Those of the items in `piece`, and their starting states."""
        from qctrl.engine.kernels.realizations import spread

        of_noise = *self._realizations, path.noise_steps, path.tilts
        realizations = NoisyCoefficients(
            path.controls, path.signals, *of_noise, piece.start, piece.stop
        )
        varying = realizations if self._leaves_spreading_to(propagator) else spread(*realizations)
        rows = np.arange(piece.start, piece.stop) // self.realizations

        def own(array: Array) -> Array:
            return array if len(array) == 1 else array[rows[:1] if rows[0] == rows[-1] else rows]

        slopes = own(path.slopes) if self.model.sloped else path.slopes[:1, :, :0].copy()
        slopes = slopes if slopes.shape[1] > 1 else slopes[:, 0]
        segments = Segments(path.durations, own(path.offsets), self._slopes[0], varying, slopes)
        is_of_realizations = len(start) == len(path.controls) * self.realizations
        return segments, start[piece] if is_of_realizations else own(start)

    def _leaves_spreading_to(self, propagator: Propagator) -> bool:
        return propagator.takes_noisy_coefficients and not self.realizations % GROUP

    def _pieces(self, items: int, cost: float) -> list[slice]:
        step = -(-items // max(1, int(items * cost / PIECE_COST)))
        return _slices(items, step + -step % GROUP)

    @property
    def _row_bytes(self) -> int:
        """Of the coefficients of one segment, for all the members of a row."""
        return 8 * len(self.model.varying) * (self.realizations + len(self.model.steady))


def _slices(count: int, step: int) -> list[slice]:
    step = max(step, 1)
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]


def _of(array: Array, rows: slice) -> Any:
    return array if len(array) == 1 else array[rows]


def engine_for(
    dynamics: Dynamics, shape: PulseShape, time: Time, tolerance: float, ensemble: Ensemble | None
) -> Engine:
    is_plain = not dynamics.signals.terms and ensemble is None and shape.line is None
    return (Engine if is_plain else DrivenEngine)(dynamics, shape, time, tolerance, ensemble)
