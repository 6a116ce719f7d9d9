"""Pulses (batch, steps, columns) as controls (batch, segments, controls), and gradients back."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from operator import mul
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.model.dynamics import Dynamics
from qctrl.model.grids import Time
from qctrl.model.noise.ensemble import Ensemble
from qctrl.model.pulses import PulseShape
from qctrl.parsing.coefficients import TIME

# The durations of the segments, their controls, and what turns a gradient by those into one by
# the pulses, if they differ.
Cut = tuple[Array, Array, Callable[[Array], Array] | None]


class Steps:
    """A square pulse is its own segments, if nothing else changes within a step."""

    keeps_steps = True

    def __init__(self, time: Time) -> None:
        self._ends, self._durations = np.arange(1, time.steps + 1), np.full(time.steps, time.dt)

    def ends(self, pulses: Array, offsets: Array) -> Array:
        """How many segments there are up to the end of each step, to serve all of `pulses`."""
        steps = pulses.shape[1]
        return self._ends if steps == len(self._ends) else self._ends[:steps]

    def cut(self, pulses: Array, ends: Array) -> Cut:
        return self._durations if ends is self._ends else self._durations[: len(ends)], pulses, None


class Substeps:
    """Otherwise a step gets as many segments as keep the error of the state within `tolerance`."""

    keeps_steps = False

    def __init__(
        self,
        dynamics: Dynamics,
        shape: PulseShape,
        time: Time,
        tolerance: float,
        ensemble: Ensemble | None,
    ) -> None:
        self._shape, self._dt = shape, time.dt
        self._drift, *steady = (time.dt * dynamics.rates[: 1 + len(dynamics.unknowns)]).tolist()
        self._steady, self._angles = steady, time.dt * dynamics.control_rates
        # Errors of different steps add like a random walk.
        self._allowed = tolerance / math.sqrt(time.steps)
        self._has_widths = shape.width_range() is not None
        # How fast a fixed envelope changes, in radians a step: (max |f⁗| / 12)^¼, which is
        # 1/width for a Gaussian.
        bends = np.diff(shape.envelope(np.linspace(0, 1, 513), np.ones(1)), n=4) * 512**4
        self._sharpness = 0.0 if self._has_widths else float(np.abs(bends).max() / 12) ** 0.25
        self._is_square, self._is_filtered = shape.constant, shape.line is not None
        if shape.line is not None:
            self._sharpness = max(self._sharpness, shape.line.speed * time.dt)
        # A signal counts as turning the state by its own angle, and by one more radian over the
        # whole pulse for the derivative, which may be all there is to it.
        angle = self._drift - time.dt * dynamics.drift.rate + 2 / time.steps
        self._wobble, self._wobble_turn = angle, dynamics.signals.frequency * time.dt
        self._multiple, self._tilt = 1, 0.0
        if ensemble is not None:
            self._drift += time.dt * ensemble.rate
            self._multiple = ensemble.resolution.noise_steps_per_step
            self._tilt = 2 * time.dt * ensemble.tilt * self._multiple

    def ends(self, pulses: Array, offsets: Array) -> Array:
        drift = self._drift + sum(map(mul, self._steady, _reach(offsets)))
        moved = drift - self._drift
        change = (self._wobble + moved) * self._wobble_turn + self._tilt
        ends = self._kernels.subdivide(
            pulses, self._angles, drift, self._dt, self._sharpness,
            not self._is_square or self._is_filtered, change, self._wobble_turn, self._multiple,
            self._allowed,
        )  # fmt: skip
        if not self._is_filtered:
            return ends
        return np.diff(ends, prepend=0).max() * np.arange(1, len(ends) + 1)

    def cut(self, pulses: Array, ends: Array) -> Cut:
        kernels, shape, count = self._kernels, self._shape, len(self._angles)
        durations, points, widths = kernels.sample_points(pulses, count, ends, self._dt)
        envelope = _like(widths, shape.envelope(points, widths))

        def pull_back(gradient: Array) -> Array:
            by_width = envelope
            if self._has_widths:
                by_width = _like(widths, shape.width_derivative(points, widths, envelope))
            return kernels.pull_back_mix(pulses, ends, envelope, by_width, self._dt, gradient)

        return durations, kernels.mix(pulses, count, ends, envelope), pull_back

    @cached_property
    def _kernels(self) -> Any:
        from qctrl.engine.kernels import magnus  # numba is slow to load.

        return magnus


def shaper_for(
    dynamics: Dynamics, shape: PulseShape, time: Time, tolerance: float, ensemble: Ensemble | None
) -> Steps | Substeps:
    """Return `Steps` if every coefficient is constant within each step, and else `Substeps`."""
    is_still = TIME not in dynamics.signals.names and (ensemble is None or ensemble.is_static)
    if is_still and shape.constant and shape.line is None:
        return Steps(time)
    return Substeps(dynamics, shape, time, tolerance, ensemble)


def _reach(rows: Array) -> list[float]:
    """The largest size in each column."""
    return (
        [abs(value) for value in rows[0].tolist()]
        if len(rows) == 1
        else np.abs(rows).max(axis=0).tolist()
    )


def _like(widths: Array, samples: Array) -> Array:
    """A shape need not use its widths, nor its points."""
    return samples if np.shape(samples) == widths.shape else samples * np.ones_like(widths)
