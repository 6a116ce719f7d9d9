"""The engine for coefficients beyond the controls: signals, classical noise, a line's response.

Each row of a batch stands for all the noise realisations, whose states are averaged before any
figure of merit is computed. Without classical noise, there is one realisation. An *item* is one
realisation of one row, and the items of a row follow one another.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, Self

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.batching import GROUP, map_pieces, realization_pieces
from qctrl.engine.engine import EVERY_STEP, MAX_STATE_BYTES, Engine
from qctrl.engine.model import NoisyCoefficients, Segments
from qctrl.engine.propagators.base import FigureOfMerit, Propagator
from qctrl.engine.propagators.checkpointing import CheckpointedPropagator, checkpointed_if_long
from qctrl.engine.signal_sampling import NoiseFreeCoefficients, SignalSampler
from qctrl.engine.threads import run_in_threads
from qctrl.model.dynamics import Dynamics
from qctrl.model.grids import Time
from qctrl.model.noise.ensemble import Ensemble
from qctrl.model.noise.realizations import NOISELESS_REALIZATION, NoiseRealizations
from qctrl.model.pulses import PulseShape
from qctrl.quantum.states import cotangent_of_realizations, mean_of_realizations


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
        noise_steps = 1 if ensemble is None else ensemble.resolution.noise_steps_per_step
        self._signals = SignalSampler(dynamics, time, self._shaper.keeps_steps, noise_steps)
        self._has_noise = ensemble is not None
        self._count = 1
        self._draw = cache(lambda: NOISELESS_REALIZATION)

    def with_realizations(self, count: int, draw: Callable[[], NoiseRealizations]) -> Self:
        engine = copy.copy(self)
        engine._count = count
        engine._draw = cache(draw)
        engine._propagators = self._propagators  # All copies share them, so they are built once.
        return engine

    @property
    def realizations(self) -> int:
        return self._count

    @property
    def drawn(self) -> NoiseRealizations:
        return self._draw()

    def mean(self, states: Array) -> Array:
        if not self._has_noise:
            return states
        by_row = states.reshape(-1, self.realizations, *states.shape[1:])
        return mean_of_realizations(np.moveaxis(by_row, 1, -3), self.drawn.weights)

    def evolve(self, pulses: Array, offsets: Array, start: Array, steps: Array | slice) -> Array:
        ends = self._shaper.ends(pulses, offsets)
        save_after = ends[steps]

        def evolve_piece(piece: Array, offsets: Array, start: Array) -> Sequence[Array]:
            durations, controls, _ = self._shaper.cut(piece, ends)
            coefficients = self._signals.coefficients(durations, offsets, controls, ends)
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
        coefficients = self._signals.coefficients(
            durations[-count:], offsets, controls, step_end, step
        )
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
        propagator = self._propagator_for_gradient(pulses, ends, points)
        cost = self._cost(propagator, pulses, ends)
        differentiate = partial(self._differentiate_mean, propagator, cost, ends)
        segment_bytes = self._coefficient_bytes + self._state_bytes * self.realizations
        pulse_bytes = points * ends.item(-1) * segment_bytes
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

    def noise_gradients(self, pulse: Array, offsets: Array) -> NoiseRealizations:
        """Return how each realisation changes the size of the mean state and of its derivatives.

        These are derivatives by the entries of each realisation. `pulse` is (1, steps, columns).
        """
        ends = self._shaper.ends(pulse, offsets)
        durations, controls, _ = self._shaper.cut(pulse, ends)
        coefficients = self._signals.coefficients(durations, offsets, controls, ends)
        # The wrapper takes the coefficients of each item, and so returns the gradient of each.
        propagator = CheckpointedPropagator(self._choose_propagator(pulse, ends))
        first_segments = np.flatnonzero(np.diff(coefficients.noise_steps, prepend=-1))
        basis = np.stack([np.ones(len(durations)), coefficients.tilts], axis=1)[..., None]

        def log_of_sizes(states: Array) -> tuple[Array, Array]:
            squares = np.sum(states**2, axis=-1, keepdims=True) + 1e-300
            return np.log(squares).sum(axis=(1, 2, 3)) / 2, states / squares

        def by_noise_step(gradient: Array, piece: slice) -> Array:
            gradient[..., : controls.shape[2]] *= controls
            return np.add.reduceat(gradient[:, :, None] * basis, first_segments, axis=1)

        cost = self._cost(propagator, pulse, ends)
        _, parts, _ = self._differentiate_items(
            propagator, cost, coefficients, self.start, log_of_sizes, 1, by_noise_step
        )
        gains, added = np.split(np.concatenate(list(parts.values())), [controls.shape[2]], axis=3)
        return NoiseRealizations(added, gains)

    def _propagator_for_gradient(self, pulses: Array, ends: Array, points: int) -> Propagator:
        """Return the propagator for these pulses, with checkpointing if its tapes are too long."""
        propagator = self._choose_propagator(pulses, ends)
        tape_bytes = ends.item(-1) * self._state_bytes
        all_bytes = tape_bytes * points * self.realizations * propagator.keeps_tape
        return checkpointed_if_long(propagator, max(all_bytes, tape_bytes * propagator.tape_pairs))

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
        and the initial cotangents have one for each item.
        """
        from qctrl.engine.kernels.realizations import sum_over_realizations

        offsets = segments.steady
        if np.all(offsets == offsets[0]):
            offsets = offsets[:1].copy()
        coefficients = self._signals.coefficients(
            segments.durations, offsets, segments.varying, ends
        )

        def by_row(gradient: Array, piece: slice) -> Array:
            """Return the gradient by the controls of the rows that these items belong to."""
            if self._adds_noise_itself(propagator):
                return gradient
            return sum_over_realizations(
                gradient,
                coefficients.controls.shape[2],
                self.drawn.gains,
                coefficients.noise_steps,
                coefficients.tilts,
                piece.start,
            )

        values, parts, start_cotangents = self._differentiate_items(
            propagator, item_cost, coefficients, start, figure_of_merit, points, by_row
        )
        gradient = np.zeros(coefficients.controls.shape)
        for first_item, part in parts.items():
            first_row = first_item // self.realizations
            gradient[first_row : first_row + len(part)] += part
        return values, gradient, start_cotangents

    def _differentiate_items(
        self,
        propagator: Propagator,
        item_cost: float,
        coefficients: NoiseFreeCoefficients,
        start: Array,
        figure_of_merit: FigureOfMerit,
        points: int,
        reduce: Callable[[Array, slice], Array],
    ) -> tuple[Array, dict[int, Array], Array]:
        """Return the figure of merit, each piece's gradient, and each item's initial cotangent.

        A piece's gradient goes through `reduce`, and is listed under its first item. The pieces are
        in order, so that their sum does not depend on the threads. The figure of merit depends on
        the mean, so all the items go forward before any goes backward.
        """
        items = len(coefficients.controls) * self.realizations
        states = np.empty((items, *start.shape[1:]), start.dtype)
        pieces = realization_pieces(items, item_cost, self._adds_noise_itself(propagator))
        item_bytes = 8 * len(coefficients.durations) * len(self.model.varying)
        keeps_segments = items * item_bytes <= MAX_STATE_BYTES
        select = partial(self._select_items, self.drawn, propagator, coefficients, start)
        tapes: dict[int, tuple[Segments | None, Any]] = {}

        def forward(piece: slice) -> None:
            segments, piece_start = select(piece)
            states[piece], tape = propagator.forward(segments, piece_start)
            tapes[piece.start] = segments if keeps_segments else None, tape

        run_in_threads(forward, pieces, serial=propagator.uses_blas)
        values, cotangents = self._figure_of_mean(states, figure_of_merit, points)
        start_cotangents = states  # The states are no longer needed, so their memory is reused.
        parts = {piece.start: np.empty(0) for piece in pieces}

        def backward(piece: slice) -> None:
            segments, tape = tapes.pop(piece.start)
            gradient, start_cotangents[piece] = propagator.backward(
                segments or select(piece)[0], tape, cotangents[piece]
            )
            parts[piece.start] = reduce(gradient, piece)

        run_in_threads(backward, pieces, serial=propagator.uses_blas)
        return values, parts, start_cotangents

    def _figure_of_mean(
        self, states: Array, figure_of_merit: FigureOfMerit, points: int
    ) -> tuple[Array, Array]:
        """Return the figure of merit of the rows' mean states, and the cotangent of each item."""
        mean = self.mean(states)
        values, cotangents = figure_of_merit(mean.reshape(-1, points, *mean.shape[1:]))
        if self._has_noise:
            by_row = states.reshape(len(mean), self.realizations, *states.shape[1:])
            cotangents = cotangent_of_realizations(
                by_row, self.drawn.weights, cotangents.reshape(mean.shape)
            )
        return values, cotangents.reshape(states.shape)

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
        select = partial(self._select_items, self.drawn, propagator, coefficients, start)

        def evolve(piece: slice) -> None:
            segments, piece_start = select(piece)
            states[piece] = propagator.evolve(segments, piece_start, save_after)

        pieces = realization_pieces(items, cost / 3, self._adds_noise_itself(propagator))
        run_in_threads(evolve, pieces, serial=propagator.uses_blas)
        return states

    def _select_items(
        self,
        realizations: NoiseRealizations,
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
            realizations.added,
            realizations.gains,
            coefficients.scales,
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
        if self._signals.scaled_terms and not isinstance(varying, NoisyCoefficients):
            # The derivative by the strength of a noise is proportional to that noise.
            slopes = np.broadcast_to(slopes, (len(varying), *slopes.shape[1:])).copy()
            scales = select(coefficients.scales)
            for index, term in self._signals.scaled_terms.items():
                column = coefficients.controls.shape[2] + term
                ratios = scales[:, 1, term, None] / scales[:, 0, term, None]
                slopes[:, index, :, column] = ratios * varying[..., column]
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
