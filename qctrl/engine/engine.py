"""The engine's entry point: states and gradients for batches of pulses.

Pulses are C-ordered float64 arrays (batch, steps, columns), and states are as in `quantum.states`.
`offsets` (batch, parameters) moves the parameters from their values. One row of offsets or of
initial states serves a whole batch.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.batching import map_pieces, rows_per_piece
from qctrl.engine.model import Model, Segments
from qctrl.engine.propagators import propagators_for
from qctrl.engine.propagators.base import FigureOfMerit, Propagator
from qctrl.engine.propagators.checkpointing import checkpointed_if_long
from qctrl.engine.propagators.multiparameter import MultiparameterPropagator
from qctrl.engine.shaping import shaper_for
from qctrl.model.dynamics import Dynamics
from qctrl.model.grids import Time
from qctrl.model.noise.ensemble import Ensemble
from qctrl.model.noise.realizations import NOISELESS_REALIZATION, NoiseRealizations
from qctrl.model.pulses import PulseShape
from qctrl.quantum.states import matrices_of

# The largest number of bytes of states that are held at once.
MAX_STATE_BYTES = 2**25
# Selections of the steps after which `evolve` returns the states.
EVERY_STEP = slice(None)
LAST_STEP = slice(-1, None)

# A function with the signature of `Propagator.differentiate`.
Differentiate = Callable[[Segments, Array, FigureOfMerit, int], tuple[Array, Array, Array]]


class Engine:
    """Evolves and differentiates a model whose only time-dependent coefficients are controls."""

    def __init__(
        self,
        dynamics: Dynamics,
        shape: PulseShape,
        time: Time,
        tolerance: float,
        ensemble: Ensemble | None = None,
    ) -> None:
        """Set up the engine. `tolerance` is the error allowed in the state for shaped pulses."""
        parameters = len(dynamics.unknowns)
        controls = len(dynamics.control_terms)
        # A qubit is quickest as a Bloch vector, even if it is pure.
        pure = dynamics.is_pure and dynamics.levels > 2
        steady = tuple(unknown.steady_term for unknown in dynamics.unknowns)
        signals = dynamics.signals
        varying = (*dynamics.control_terms.values(), *signals.terms)
        scaled = [each.source.places[0] for each in dynamics.unknowns if each.source is not None]
        sloped = tuple(controls + m for m in sorted(signals.sloped + scaled))
        self.model = Model(
            dynamics.drift, steady, varying, sloped, pure, dynamics.space.blocks, tolerance
        )
        self._coordinates_of_probes = dynamics.coordinates_of_probes
        self._shaper = shaper_for(dynamics, shape, time, tolerance, ensemble)
        self._drift_angle = time.dt * float(dynamics.rates[0])
        self._control_angles = time.dt * dynamics.control_rates
        # Each parameter is the coefficient of its own term, and no control depends on it.
        self._steady_slopes = np.eye(parameters)[None]
        self._control_slopes = np.zeros((1, parameters, 0, controls))
        if parameters == 1:
            self._steady_slopes = self._steady_slopes[:, 0]
            self._control_slopes = self._control_slopes[:, 0]
        self.start = self._with_zero_derivatives(dynamics.start(pure)[None])
        """The probe, as a batch of one state."""
        self._state_bytes = self.start.nbytes

    @property
    def is_exact(self) -> bool:
        """Whether each step is solved exactly, so that the tolerance plays no part."""
        return self._shaper.keeps_steps

    @property
    def realizations(self) -> int:
        """The number of noise realisations, which is 1 without classical noise."""
        return 1

    @property
    def drawn(self) -> NoiseRealizations:
        """The noise realisations over which the engine averages."""
        return NOISELESS_REALIZATION

    def with_realizations(self, count: int, draw: Callable[[], NoiseRealizations]) -> Self:
        """Return an engine that averages over the `count` noise realisations which `draw` returns.

        They are drawn when they are first needed.
        """
        return self

    def mean(self, states: Array) -> Array:
        """Return the mean state of each row, from the consecutive `states` of its realisations."""
        return states

    def advance(self, played: Sequence[Array], offsets: Array, states: Array) -> Array:
        """Return the `states` of every noise realisation after one more step.

        `played` holds the steps (batch, columns) so far, of which the last is the new one.
        """
        return self.evolve(np.ascontiguousarray(played[-1][:, None]), offsets, states, LAST_STEP)[
            :, 0
        ]

    def states_of(self, kets: Array) -> Array:
        """Return normalised `kets` (batch, probe levels) as initial states."""
        return self._with_zero_derivatives(
            kets
            if self.model.pure
            else self._coordinates_of_probes(matrices_of(kets[:, None])[:, 0])
        )

    def evolve(self, pulses: Array, offsets: Array, start: Array, steps: Array | slice) -> Array:
        """Return the states (batch, steps, 1 + parameters, size) after the increasing `steps`."""
        ends = self._shaper.ends(pulses, offsets)
        propagator = self._choose_propagator(pulses, ends)

        def evolve_piece(pulses: Array, offsets: Array, start: Array) -> Sequence[Array]:
            durations, controls, _ = self._shaper.cut(pulses, ends)
            segments = Segments(
                durations, offsets, self._steady_slopes, controls, self._control_slopes
            )
            return [propagator.evolve(segments, start, ends[steps])]

        # Evolving takes about a third as long as a gradient.
        cost = self._cost(propagator, pulses, ends) / 3
        piece_rows = rows_per_piece(len(pulses), cost, ends.item(-1) * 8 * pulses.shape[2])
        return map_pieces(evolve_piece, piece_rows, propagator.uses_blas, pulses, offsets, start)[0]

    def evolve_in_chunks(self, pulses: Array, offsets: Array) -> Iterator[Array]:
        """Yield the states after every step from the probe on, in chunks that fit in memory."""
        start = self.start
        length = max(1, MAX_STATE_BYTES // (len(pulses) * start.nbytes))
        for first in range(0, pulses.shape[1], length):
            states = self.evolve(
                pulses[:, first : first + length].copy(), offsets, start, EVERY_STEP
            )
            start = states[:, -1].copy()
            yield states

    def gradient(
        self,
        pulses: Array,
        offsets: Array,
        start: Array,
        figure_of_merit: FigureOfMerit,
        points: int,
    ) -> tuple[Array, Array, Array]:
        """Return each pulse's figure of merit, and its exact gradients by the pulse and by `start`.

        Each pulse is played at several `points` in the parameters. `offsets` has a row for each
        point of each pulse, or only for each point.
        """
        ends = self._shaper.ends(pulses, offsets)
        propagator = self._choose_propagator(pulses, ends)
        pulse_bytes = points * ends.item(-1) * self._state_bytes
        propagator = checkpointed_if_long(propagator, pulse_bytes * propagator.tape_pairs)
        differentiate = propagator.differentiate
        if len(pulses) == 1:
            return self._gradient_of_piece(
                differentiate, ends, figure_of_merit, points, pulses, offsets, start
            )
        cost = self._cost(propagator, pulses, ends) * points
        piece_rows = rows_per_piece(len(pulses), cost, pulse_bytes)
        return self._gradient_in_pieces(
            differentiate,
            ends,
            figure_of_merit,
            points,
            pulses,
            offsets,
            start,
            piece_rows,
            propagator.uses_blas,
        )

    def cost(self, pulses: Array, offsets: Array) -> tuple[int, float]:
        """Return the number of segments, and the estimated nanoseconds of one point's gradient."""
        ends = self._shaper.ends(pulses, offsets)
        return ends.item(-1), self._cost(self._choose_propagator(pulses, ends), pulses, ends)

    def _gradient_in_pieces(
        self,
        differentiate: Differentiate,
        ends: Array,
        figure_of_merit: FigureOfMerit,
        points: int,
        pulses: Array,
        offsets: Array,
        start: Array,
        piece_rows: int,
        serial: bool,
    ) -> tuple[Array, Array, Array]:
        """Return what `gradient` does, computed for `piece_rows` pulses at a time."""
        parameters = offsets.shape[1]

        def gradient_of(pulses: Array, offsets: Array, start: Array) -> Sequence[Array]:
            offsets = np.broadcast_to(offsets, (len(pulses), points, parameters))
            offsets = offsets.reshape(-1, parameters).copy()
            return self._gradient_of_piece(
                differentiate, ends, figure_of_merit, points, pulses, offsets, start
            )

        offsets_by_pulse = offsets.reshape(-1, points, parameters)
        values, gradient, start_gradient = map_pieces(
            gradient_of, piece_rows, serial, pulses, offsets_by_pulse, start
        )
        return values, gradient, start_gradient

    def _gradient_of_piece(
        self,
        differentiate: Differentiate,
        ends: Array,
        figure_of_merit: FigureOfMerit,
        points: int,
        pulses: Array,
        offsets: Array,
        start: Array,
    ) -> tuple[Array, Array, Array]:
        """Return what `gradient` does, given a row of `offsets` for each point of each pulse."""
        durations, controls, pull_back = self._shaper.cut(pulses, ends)
        if points > 1:
            controls = controls.repeat(points, axis=0)
            start = start.repeat(points, axis=0) if len(start) > 1 else start
        segments = Segments(durations, offsets, self._steady_slopes, controls, self._control_slopes)
        values, gradient, start_gradient = differentiate(segments, start, figure_of_merit, points)
        if len(start_gradient) > len(pulses):  # There are several points or noise realisations.
            gradient = _sum_for_each_pulse(gradient, len(pulses))
            start_gradient = _sum_for_each_pulse(start_gradient, len(pulses))
        return values, gradient if pull_back is None else pull_back(gradient), start_gradient

    def _choose_propagator(self, pulses: Array, ends: Array) -> Propagator:
        """Return the propagator that is cheapest for these pulses."""
        propagators = self._propagators
        if len(propagators) == 1:
            return propagators[0]
        angle = self._angle(pulses, ends)
        return min(propagators, key=lambda propagator: propagator.cost(angle))

    def _cost(self, propagator: Propagator, pulses: Array, ends: Array) -> float:
        """Estimate the nanoseconds of the gradient of one pulse, at one point and realisation."""
        # A qubit's cost hardly depends on the pulses, and inspecting them would add much to it.
        angle = 1.0 if self.model.levels == 2 else self._angle(pulses, ends)
        return propagator.cost(angle) * ends.item(-1)

    def _angle(self, pulses: Array, ends: Array) -> float:
        """Return the angle by which a typical segment may rotate the state."""
        angles = self._control_angles
        drives = np.abs(pulses[..., : len(angles)]).reshape(-1, len(angles)) @ angles
        return (self._drift_angle + float(drives.sum()) / len(drives)) * len(ends) / ends.item(-1)

    @cached_property
    def _propagators(self) -> list[Propagator]:
        """The propagators that can solve the model."""
        propagators = propagators_for(self.model)
        parameters = len(self.model.steady)
        if parameters > 1:
            return [MultiparameterPropagator(propagator, parameters) for propagator in propagators]
        return propagators

    def _with_zero_derivatives(self, probes: Array) -> Array:
        """Return `probes` (batch, size) as states. A probe does not depend on the parameters."""
        states = np.zeros((len(probes), 1 + len(self.model.steady), probes.shape[1]), probes.dtype)
        states[:, 0] = probes
        return states


def _sum_for_each_pulse(array: Array, pulses: int) -> Array:
    """Return the sums over the consecutive rows of `array` that belong to each of the `pulses`."""
    return array.reshape(pulses, -1, *array.shape[1:]).sum(axis=1)
