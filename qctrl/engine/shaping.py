"""Shapers, which cut pulses into segments of constant control and backpropagate gradients.

Pulses are (batch, steps, columns), and controls are (batch, segments, controls).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from operator import mul
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.filtering import Filter
from qctrl.model.dynamics import Dynamics
from qctrl.model.grids import Time
from qctrl.model.noise.ensemble import Ensemble
from qctrl.model.pulses import PulseShape
from qctrl.parsing.coefficients import TIME

# A function that backpropagates a gradient from the segments' controls to the pulses.
PullBack = Callable[[Array], Array]


class Steps:
    """Makes each step one segment, which is exact if no coefficient changes within a step."""

    keeps_steps = True
    """Whether each step is one segment."""
    memory = 0
    """The number of earlier steps that affect the controls of a step."""

    def __init__(self, time: Time) -> None:
        self._ends = np.arange(1, time.steps + 1)
        self._durations = np.full(time.steps, time.dt)

    def ends(self, pulses: Array, offsets: Array) -> Array:
        """Return the number of segments up to the end of each step."""
        steps = pulses.shape[1]
        return self._ends if steps == len(self._ends) else self._ends[:steps]

    def cut(self, pulses: Array, ends: Array) -> tuple[Array, Array, None]:
        """Return the segments' durations, their controls, and None, as no pull-back is needed."""
        durations = self._durations if ends is self._ends else self._durations[: len(ends)]
        return durations, pulses, None


class Substeps:
    """Cuts each step into as many segments as keep the error of the state within `tolerance`."""

    keeps_steps = False
    memory = 0

    def __init__(
        self,
        dynamics: Dynamics,
        shape: PulseShape,
        time: Time,
        tolerance: float,
        ensemble: Ensemble | None,
    ) -> None:
        self._shape = shape
        self._dt = time.dt
        # All angles are those of one step: by the drift, and by a unit of each other term.
        rates = dynamics.rates[: 1 + len(dynamics.unknowns)]
        self._drift_angle, *self._parameter_angles = (time.dt * rates).tolist()
        self._control_angles = time.dt * dynamics.control_rates
        # Errors of different steps add like a random walk.
        self._step_tolerance = tolerance / math.sqrt(time.steps)
        self._has_widths = shape.width_range() is not None
        # The sharpness says how fast a fixed envelope f changes, in radians a step. It is
        # (max |f⁗| / 12)^¼, which is 1/width for a Gaussian.
        samples = shape.envelope(np.linspace(0, 1, 513), np.ones(1))
        fourth_derivative = np.diff(samples, n=4) * 512**4
        self._sharpness = 0.0
        if not self._has_widths:
            self._sharpness = float(np.abs(fourth_derivative).max() / 12) ** 0.25
        if shape.line is not None:
            self._sharpness = max(self._sharpness, shape.line.speed * time.dt)
        self._is_shaped = not shape.constant or shape.line is not None
        # A signal counts as rotating the state by its own angle, and by one more radian over the
        # whole pulse for the derivative, which may be its only effect.
        self._signal_angle = self._drift_angle - time.dt * dynamics.drift.rate + 2 / time.steps
        self._signal_phase = dynamics.signals.frequency * time.dt
        self._noise_steps_per_step = 1
        self._noise_change = 0.0
        if ensemble is not None:
            self._drift_angle += time.dt * ensemble.rate
            self._noise_steps_per_step = ensemble.resolution.noise_steps_per_step
            self._noise_change = 2 * time.dt * ensemble.tilt * self._noise_steps_per_step

    def ends(self, pulses: Array, offsets: Array) -> Array:
        """Return the number of segments up to the end of each step, enough for all `pulses`."""
        drift = self._drift_angle + sum(map(mul, self._parameter_angles, _max_magnitudes(offsets)))
        offset_angle = drift - self._drift_angle
        change = (self._signal_angle + offset_angle) * self._signal_phase + self._noise_change
        return self._kernels.subdivide(
            pulses,
            self._control_angles,
            drift,
            self._dt,
            self._sharpness,
            self._is_shaped,
            change,
            self._signal_phase,
            self._noise_steps_per_step,
            self._step_tolerance,
        )

    def cut(self, pulses: Array, ends: Array) -> tuple[Array, Array, PullBack]:
        """Return the segments' durations, their controls, and the pull-back to the pulses."""
        kernels = self._kernels
        shape = self._shape
        count = len(self._control_angles)
        durations, points, widths = kernels.sample_points(pulses, count, ends, self._dt)
        envelope = _broadcast_like(widths, shape.envelope(points, widths))

        def pull_back(gradient: Array) -> Array:
            by_width = envelope
            if self._has_widths:
                by_width = _broadcast_like(widths, shape.width_derivative(points, widths, envelope))
            return kernels.pull_back_mix(pulses, ends, envelope, by_width, self._dt, gradient)

        return durations, kernels.mix(pulses, count, ends, envelope), pull_back

    @cached_property
    def _kernels(self) -> Any:
        from qctrl.engine.kernels import magnus  # numba is slow to load.

        return magnus


class FilteredSubsteps(Substeps):
    """`Substeps` whose controls pass through the response of the line."""

    def __init__(
        self,
        dynamics: Dynamics,
        shape: PulseShape,
        time: Time,
        tolerance: float,
        ensemble: Ensemble | None,
    ) -> None:
        super().__init__(dynamics, shape, time, tolerance, ensemble)
        assert shape.line is not None
        self._filter = Filter(shape.line, time.dt)
        self.memory = self._filter.memory

    def ends(self, pulses: Array, offsets: Array) -> Array:
        """Return the `ends` with equally many segments in each step, as the filter needs."""
        counts = np.diff(super().ends(pulses, offsets), prepend=0)
        return counts.max() * np.arange(1, len(counts) + 1)

    def cut(self, pulses: Array, ends: Array) -> tuple[Array, Array, PullBack]:
        durations, controls, pull_back_shape = super().cut(pulses, ends)

        def pull_back(gradient: Array) -> Array:
            return pull_back_shape(self._filter.apply(gradient, len(ends), adjoint=True))

        return durations, self._filter.apply(controls, len(ends)), pull_back


def shaper_for(
    dynamics: Dynamics, shape: PulseShape, time: Time, tolerance: float, ensemble: Ensemble | None
) -> Steps | Substeps:
    """Return `Steps` if every coefficient is constant within each step, and else `Substeps`."""
    if shape.line is not None:
        return FilteredSubsteps(dynamics, shape, time, tolerance, ensemble)
    is_static = TIME not in dynamics.signals.names and (ensemble is None or ensemble.is_static)
    if is_static and shape.constant:
        return Steps(time)
    return Substeps(dynamics, shape, time, tolerance, ensemble)


def _max_magnitudes(rows: Array) -> list[float]:
    """Return the largest absolute value in each column."""
    if len(rows) == 1:  # Python is quicker than NumPy for a few numbers.
        return [abs(value) for value in rows[0].tolist()]
    return np.abs(rows).max(axis=0).tolist()


def _broadcast_like(widths: Array, samples: Array) -> Array:
    """Return `samples` in the shape of `widths`. An envelope may ignore its widths or points."""
    return samples if np.shape(samples) == widths.shape else samples * np.ones_like(widths)
