"""The coefficients of each segment that all the noise realisations of a row have in common."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.filtering import GAUSS_POINTS, MIXING
from qctrl.model.dynamics import Dynamics
from qctrl.model.grids import Time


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
    scales: Array
    """The factor of the noise on each signal term, and its derivative by the unknown that sets it.

    The shape is (rows, 2, terms). It has no terms unless a noise's strength is an unknown.
    """


class SignalSampler:
    """Samples the signals, and the position in the noise's time grid, in each segment.

    Args:
        dynamics: has the signals and the unknowns.
        time: the grid of the pulse.
        keeps_steps: whether each step is one segment.
        noise_steps_per_step: the number of noise time steps in each step.
    """

    def __init__(
        self, dynamics: Dynamics, time: Time, keeps_steps: bool, noise_steps_per_step: int
    ) -> None:
        self._signals = dynamics.signals
        self._unknowns = dynamics.unknowns
        self._controls = len(dynamics.control_terms)
        self._time = time
        self._keeps_steps = keeps_steps
        self._noise_steps_per_step = noise_steps_per_step
        self._signal_cache: dict[bytes, tuple[Array, ...]] = {}
        self.scaled_terms = {
            index: unknown.source.places[0]
            for index, unknown in enumerate(dynamics.unknowns)
            if unknown.source is not None
        }
        """For each unknown that is the strength of a noise, the signal term of that noise."""

    def coefficients(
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
        """Return the fields of `NoiseFreeCoefficients` from `signals` on."""
        counts = np.diff(ends, prepend=0)
        steps = first_step + np.arange(len(ends)).repeat(counts)
        index_in_step = np.arange(ends[-1]) - (ends - counts).repeat(counts)
        keeps_steps = self._keeps_steps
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
        control_slopes = np.zeros((*signal_slopes.shape[:3], self._controls))
        slopes = np.concatenate([control_slopes, signal_slopes], axis=3)
        noise_steps, fractions = np.divmod((steps + time_in_step) * self._noise_steps_per_step, 1)
        tilts = mixed(2 * fractions[:, None] - 1).ravel()
        return signals, slopes, noise_steps.astype(np.intp), tilts, self._scales(offsets)

    def _scales(self, offsets: Array) -> Array:
        """Return the `scales` of `NoiseFreeCoefficients`."""
        if not self.scaled_terms:
            return np.zeros((1, 2, 0))
        scales = np.zeros((len(offsets), 2, len(self._signals.terms)))
        scales[:, 0] = 1
        for index, term in self.scaled_terms.items():
            unknown = self._unknowns[index]
            values = unknown.value + offsets[:, index]
            scales[:, 0, term] = (values / unknown.value) ** unknown.exponent
            scales[:, 1, term] = scales[:, 0, term] * unknown.exponent / values
        return scales
