"""The engine for coefficients beyond the controls: signals, classical noise, a line's response.

Each row of a batch stands for all the noise realisations, whose states are averaged before any
figure of merit is computed. Without classical noise, there is one realisation. An *item* is one
realisation of one row, and the items of a row follow one another.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.batching import GROUP, map_pieces, realization_pieces
from qctrl.engine.engine import EVERY_STEP, MAX_STATE_BYTES, Engine
from qctrl.engine.filtering import GAUSS_POINTS, MIXING
from qctrl.engine.model import NoisyCoefficients, Segments
from qctrl.engine.propagators.base import FigureOfMerit, Propagator
from qctrl.engine.propagators.checkpointing import checkpointed_if_long
from qctrl.engine.threads import run_in_threads
from qctrl.model.dynamics import Dynamics
from qctrl.model.grids import Time
from qctrl.model.noise.ensemble import NOISELESS_REALIZATION, Ensemble, NoiseRealizations
from qctrl.model.pulses import PulseShape
from qctrl.quantum.states import cotangent_of_realizations, mean_of_realizations


class NoiseFreeCoefficients(NamedTuple):
    """The coefficients of some rows of a batch, before any noise is added."""

    durations: Array
    """The duration of each segment."""
    offsets: Array
    """The offsets of the parameters, as (rows, parameters)."""
    controls: Array
    """The controls, as (rows, segments, controls)."""
    signals: Array
    """The coefficients of the signals, as (rows, segments, signals' terms)."""
    slopes: Array
    """The derivatives by the parameters, as (rows, parameters, segments, varying terms)."""
    noise_steps: Array
    """The noise time step in which each segment lies."""
    tilts: Array
    """The position of each segment in its noise time step, from about −1 to 1."""


class DrivenEngine(Engine):
    """An `Engine` that adds signals and classical noise, and filters the controls."""

    def __init__(
        self,
        dynamics: Dynamics,
        shape: PulseShape,
        time: Time,
        tolerance: float,
        ensemble: Ensemble | None = None,
    ) -> None:
        super().__init__(dynamics, shape, time, tolerance, ensemble)
        self._signals = dynamics.signals
        self._time = time
        self._realizations = NOISELESS_REALIZATION
        self._is_sampled = ensemble is not None
        self._noise_steps_per_step = (
            1 if ensemble is None else ensemble.resolution.noise_steps_per_step
        )
        self._signal_cache: dict[bytes, tuple[Array, ...]] = {}

    def with_realizations(self, realizations: NoiseRealizations) -> Self:
        engine = copy.copy(self)
        engine._realizations = realizations
        engine._propagators = self._propagators  # All copies share them, so they are built once.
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
        by_row = states.reshape(-1, self.realizations, *states.shape[1:])
        return mean_of_realizations(np.moveaxis(by_row, 1, -3))

    def evolve(self, pulses: Array, offsets: Array, start: Array, steps: Array | slice) -> Array:
        ends = self._shaper.ends(pulses, offsets)
        save_after = ends[steps]

        def evolve_piece(piece: Array, offsets: Array, start: Array) -> Sequence[Array]:
            durations, controls, _ = self._shaper.cut(piece, ends)
            coefficients = self._coefficients(durations, offsets, controls, ends)
            return [self.mean(self._evolve_items(coefficients, start, save_after, pulses, ends))]

        state_bytes = len(save_after) * start[0].nbytes * self.realizations
        pulse_bytes = state_bytes + ends.item(-1) * self._coefficient_bytes
        # The pieces run one after another, since each shares its items among the threads.
        return map_pieces(
            evolve_piece, MAX_STATE_BYTES // pulse_bytes, True, pulses, offsets, start
        )[0]

    def evolve_in_chunks(self, pulses: Array, offsets: Array) -> Iterator[Array]:
        yield self.evolve(pulses, offsets, self.start, EVERY_STEP)

    def advance(self, played: Sequence[Array], offsets: Array, states: Array) -> Array:
        step = len(played) - 1
        recent = np.stack(played[max(0, step - self._shaper.memory) :], axis=1)
        ends = self._shaper.ends(recent, offsets)
        durations, controls, _ = self._shaper.cut(recent, ends)
        count = ends[-1] // len(ends)  # With a filter, all steps have equally many segments.
        step_end = np.array([count])
        controls = np.ascontiguousarray(controls[:, -count:])
        coefficients = self._coefficients(durations[-count:], offsets, controls, step_end, step)
        return self._evolve_items(coefficients, states, step_end, recent, ends)[:, 0]

    def gradient(
        self,
        pulses: Array,
        offsets: Array,
        start: Array,
        figure_of_merit: FigureOfMerit,
        points: int,
    ) -> tuple[Array, Array, Array]:
        ends = self._shaper.ends(pulses, offsets)
        propagator = self._choose_propagator(pulses, ends)
        cost = self._cost(propagator, pulses, ends)
        segment_bytes = self._coefficient_bytes + self._state_bytes * self.realizations
        pulse_bytes = points * ends.item(-1) * segment_bytes
        item_tape_bytes = ends.item(-1) * self._state_bytes * propagator.tape_pairs
        propagator = checkpointed_if_long(propagator, max(pulse_bytes, item_tape_bytes))
        differentiate = partial(self._differentiate_mean, propagator, cost, ends)
        piece_rows = MAX_STATE_BYTES // pulse_bytes
        return self._gradient_in_pieces(
            differentiate,
            ends,
            figure_of_merit,
            points,
            pulses,
            offsets,
            start,
            piece_rows,
            serial=True,
        )

    def cost(self, pulses: Array, offsets: Array) -> tuple[int, float]:
        segments, nanoseconds = super().cost(pulses, offsets)
        return segments, nanoseconds * self.realizations

    def _differentiate_mean(
        self,
        propagator: Propagator,
        item_cost: float,
        ends: Array,
        segments: Segments,
        start: Array,
        figure_of_merit: FigureOfMerit,
        points: int,
    ) -> tuple[Array, Array, Array]:
        """Do what `Propagator.differentiate` does, for the mean state of the noise realisations.

        `segments` holds only the controls. The gradient by them has a row for each of their rows,
        and the initial cotangents have one for each item. The figure of merit depends on the mean,
        so all the items go forward before any goes backward.
        """
        offsets = segments.steady
        if np.all(offsets == offsets[0]):
            offsets = offsets[:1].copy()
        coefficients = self._coefficients(segments.durations, offsets, segments.varying, ends)
        items = len(coefficients.controls) * self.realizations
        states = np.empty((items, *start.shape[1:]), start.dtype)
        pieces = realization_pieces(items, item_cost)
        tapes: dict[int, tuple[Segments, Any]] = {}

        def forward(piece: slice) -> None:
            piece_segments, piece_start = self._select_items(propagator, coefficients, start, piece)
            states[piece], tape = propagator.forward(piece_segments, piece_start)
            tapes[piece.start] = piece_segments, tape

        run_in_threads(forward, pieces, serial=propagator.uses_blas)
        values, cotangents = self._figure_of_mean(states, figure_of_merit, points)
        start_cotangents = states  # The states are no longer needed, so their memory is reused.
        piece_gradients: dict[int, Array] = {}

        def backward(piece: slice) -> None:
            gradient, start_cotangents[piece] = propagator.backward(
                *tapes.pop(piece.start), cotangents[piece]
            )
            piece_gradients[piece.start] = self._sum_items(
                propagator, coefficients, gradient, piece
            )

        run_in_threads(backward, pieces, serial=propagator.uses_blas)
        # The pieces are added in order, so that the sum does not depend on the threads.
        gradient = np.zeros(coefficients.controls.shape)
        for piece in pieces:
            part = piece_gradients[piece.start]
            first_row = piece.start // self.realizations
            gradient[first_row : first_row + len(part)] += part
        return values, gradient, start_cotangents

    def _figure_of_mean(
        self, states: Array, figure_of_merit: FigureOfMerit, points: int
    ) -> tuple[Array, Array]:
        """Return the figure of merit of the rows' mean states, and the cotangent of each item."""
        mean = self.mean(states)
        values, cotangents = figure_of_merit(mean.reshape(-1, points, *mean.shape[1:]))
        if self._is_sampled:
            by_row = states.reshape(len(mean), self.realizations, *states.shape[1:])
            cotangents = cotangent_of_realizations(by_row, cotangents.reshape(mean.shape))
        return values, cotangents.reshape(states.shape)

    def _sum_items(
        self,
        propagator: Propagator,
        coefficients: NoiseFreeCoefficients,
        gradient: Array,
        piece: slice,
    ) -> Array:
        """Return the gradient by the controls of the rows that the items in `piece` belong to."""
        from qctrl.engine.kernels.realizations import sum_over_realizations

        if self._adds_noise_itself(propagator):
            return gradient
        return sum_over_realizations(
            gradient,
            coefficients.controls.shape[2],
            self._realizations.gains,
            coefficients.noise_steps,
            coefficients.tilts,
            piece.start,
        )

    def _evolve_items(
        self,
        coefficients: NoiseFreeCoefficients,
        start: Array,
        save_after: Array,
        pulses: Array,
        ends: Array,
    ) -> Array:
        """Return the states (items, saves, 1 + parameters, size) of every noise realisation.

        `pulses` and `ends` serve only to choose the propagator and the pieces.
        """
        propagator = self._choose_propagator(pulses, ends)
        items = len(coefficients.controls) * self.realizations
        states = np.empty((items, len(save_after), *start.shape[1:]), start.dtype)
        cost = self._cost(propagator, pulses, ends) * save_after.item(-1) / ends.item(-1)

        def evolve(piece: slice) -> None:
            segments, piece_start = self._select_items(propagator, coefficients, start, piece)
            states[piece] = propagator.evolve(segments, piece_start, save_after)

        run_in_threads(evolve, realization_pieces(items, cost / 3), serial=propagator.uses_blas)
        return states

    def _coefficients(
        self, durations: Array, offsets: Array, controls: Array, ends: Array, first_step: int = 0
    ) -> NoiseFreeCoefficients:
        """Return `controls` together with the signals in their segments, from `first_step` on."""
        if len(offsets) > 1:
            sampled = self._sample_signals(ends, first_step, offsets)
            return NoiseFreeCoefficients(durations, offsets, controls, *sampled)
        # A search asks for the same signals again and again.
        key = np.append(ends, first_step).tobytes() + offsets.tobytes()
        if (cached := self._signal_cache.get(key)) is None:
            if len(self._signal_cache) * len(ends) > 4 * self._time.steps:
                self._signal_cache.clear()
            cached = self._signal_cache[key] = self._sample_signals(ends, first_step, offsets)
        return NoiseFreeCoefficients(durations, offsets, controls, *cached)

    def _sample_signals(self, ends: Array, first_step: int, offsets: Array) -> tuple[Array, ...]:
        """Return the `signals`, `slopes`, `noise_steps` and `tilts` of `NoiseFreeCoefficients`."""
        counts = np.diff(ends, prepend=0)
        steps = first_step + np.arange(len(ends)).repeat(counts)
        index_in_step = np.arange(ends[-1]) - (ends - counts).repeat(counts)
        keeps_steps = self._shaper.keeps_steps
        # A whole step is sampled at its middle, and a substep at its two Gauss points.
        time_in_step: Array | float = 0.5
        if not keeps_steps:
            substeps = index_in_step // 2 + GAUSS_POINTS[index_in_step % 2]
            time_in_step = substeps * 2 / counts.repeat(counts)

        def mixed(samples: Array) -> Array:
            """Return the segments' values from samples (..., segments, columns)."""
            if keeps_steps:
                return samples
            pairs = samples.reshape(*samples.shape[:-2], ends[-1] // 2, 2, samples.shape[-1])
            return (MIXING @ pairs).reshape(samples.shape)

        times = (steps + time_in_step) * self._time.dt
        signals, signal_slopes = map(mixed, self._signals.at(times, offsets))
        controls = len(self.model.varying) - signal_slopes.shape[3]
        control_slopes = np.zeros((*signal_slopes.shape[:3], controls))
        slopes = np.concatenate([control_slopes, signal_slopes], axis=3)
        noise_steps, fractions = np.divmod((steps + time_in_step) * self._noise_steps_per_step, 1)
        tilts = mixed(2 * fractions[:, None] - 1).ravel()
        return signals, slopes, noise_steps.astype(np.intp), tilts

    def _select_items(
        self,
        propagator: Propagator,
        coefficients: NoiseFreeCoefficients,
        start: Array,
        piece: slice,
    ) -> tuple[Segments, Array]:
        """Return the noisy segments of the items in `piece`, and their initial states."""
        from qctrl.engine.kernels.realizations import expand_coefficients

        noisy = NoisyCoefficients(
            coefficients.controls,
            coefficients.signals,
            *self._realizations,
            coefficients.noise_steps,
            coefficients.tilts,
            piece.start,
            piece.stop,
        )
        varying = noisy if self._adds_noise_itself(propagator) else expand_coefficients(*noisy)
        rows = np.arange(piece.start, piece.stop) // self.realizations

        def select(array: Array) -> Array:
            """Return the row of `array` for each item, or a single row if they all share it."""
            return array if len(array) == 1 else array[rows[:1] if rows[0] == rows[-1] else rows]

        slopes = coefficients.slopes
        slopes = select(slopes) if self.model.sloped else slopes[:1, :, :0].copy()
        slopes = slopes if slopes.shape[1] > 1 else slopes[:, 0]
        offsets = select(coefficients.offsets)
        segments = Segments(coefficients.durations, offsets, self._steady_slopes, varying, slopes)
        has_row_for_each_item = len(start) == len(coefficients.controls) * self.realizations
        return segments, start[piece] if has_row_for_each_item else select(start)

    def _adds_noise_itself(self, propagator: Propagator) -> bool:
        """Return whether `propagator` gets `NoisyCoefficients`, which takes whole groups."""
        return propagator.takes_noisy_coefficients and not self.realizations % GROUP

    @property
    def _coefficient_bytes(self) -> int:
        """The size of one segment's coefficients, for all the noise realisations of a row."""
        return 8 * len(self.model.varying) * (self.realizations + len(self.model.steady))


def engine_for(
    dynamics: Dynamics, shape: PulseShape, time: Time, tolerance: float, ensemble: Ensemble | None
) -> Engine:
    """Return a `DrivenEngine` if there are signals, noise or a filter, and else an `Engine`."""
    is_plain = not dynamics.signals.terms and ensemble is None and shape.line is None
    return (Engine if is_plain else DrivenEngine)(dynamics, shape, time, tolerance, ensemble)
