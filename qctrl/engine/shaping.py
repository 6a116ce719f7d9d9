"""Shaped pulses as segments of constant control, accurate to fourth order.

The commutator-free Magnus scheme (Blanes and Moan, 2006) advances a substep h by
exp(h(β L_1 + α L_2)) exp(h(α L_1 + β L_2)), with L_1, L_2 the generator at the two Gauss points and
α, β = 1/4 ± √3/6. Since α + β = 1/2 and L is linear in u, each factor is half a substep under a
constant control: the engines need nothing new.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from qctrl.core.arrays import Array
from qctrl.problem.problem import Problem

GAUSS_POINTS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
MIXING = 0.5 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 3

# The constant of the error estimate in `substeps_for`, fitted against an ODE solver with a margin.
_ERROR_CONSTANT = 2e-4


def substeps_for(drive: float, drift: float, sharpness: float, allowed: float) -> int:
    """Enough substeps for a step in which the controls and the drift turn by these angles.

    `sharpness` is the step over the width. The leading error is a sum of nested commutators of L
    and its time derivatives, over n⁴; that holds once a substep resolves envelope and rotation.
    """
    sharpness, angle = max(sharpness, 1.0), drive + drift
    error = _ERROR_CONSTANT * drive * sharpness * (angle + sharpness) ** 2
    return math.ceil(max(math.sqrt(math.sqrt(error / allowed)), 0.7 * sharpness, angle / 3))


@lru_cache(maxsize=256)
def _nodes(substeps: int) -> Array:
    return ((np.arange(substeps)[:, None] + GAUSS_POINTS) / substeps).ravel()


def _mix(samples: Array) -> Array:
    return (samples.reshape(-1, 2) @ MIXING).reshape(samples.shape)


class Shaper:
    """Turns pulses (batch, steps, columns) into controls (batch, segments × controls), and back."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        # Errors of different steps add like a random walk.
        self.problem, self.allowed = problem, tolerance / math.sqrt(problem.time.steps)
        self.shape, self.dt, self.count = problem.pulse, problem.time.dt, problem.control_count
        self.has_widths = self.shape.width_range() is not None
        # How fast a fixed envelope changes, in radians a step: (max |f⁗| / 12)^¼, which is
        # 1/width for a Gaussian.
        s = np.linspace(0, 1, 513)
        bends = np.diff(self.shape.envelope(s, np.ones(1)), n=4) * 512**4
        self.fixed_sharpness = float(np.abs(bends).max() / 12) ** 0.25

    def substeps(self, pulses: Array, offsets: Array) -> int:
        """Enough substeps for the tolerance, from the widths and amplitudes in `pulses`."""
        dynamics = self.problem.dynamics
        drive = self.dt * (np.abs(pulses[..., : self.count]) @ dynamics.control_rates).max()
        shift = (np.abs(offsets) @ dynamics.rates[1 : 1 + offsets.shape[1]]).max()
        sharpness = (
            self.dt / pulses[..., self.count :].min() if self.has_widths else self.fixed_sharpness
        )
        return substeps_for(drive, self.dt * (dynamics.rates[0] + shift), sharpness, self.allowed)

    def controls(self, pulses: Array, substeps: int) -> tuple[Array, Array]:
        """The controls, and the envelope at the Gauss points for `pull_back`."""
        envelope = self.shape.envelope(_nodes(substeps), self._widths(pulses))
        controls = pulses[..., : self.count, None] * _mix(envelope)
        return np.ascontiguousarray(controls.swapaxes(2, 3)).reshape(len(pulses), -1), envelope

    def pull_back(self, pulses: Array, envelope: Array, gradient: Array) -> Array:
        """A gradient by the controls as a gradient by the amplitudes and widths."""
        gradient = gradient.reshape(*pulses.shape[:2], -1, self.count).swapaxes(2, 3)
        by_sample = _mix(gradient)
        by_amplitude = np.einsum("...i,...i", by_sample, envelope)
        if not self.has_widths:
            return by_amplitude
        nodes = _nodes(envelope.shape[-1] // 2)
        slope = self.shape.width_derivative(nodes, self._widths(pulses), envelope)
        by_width = np.einsum("...i,...i", by_sample, slope) * pulses[..., : self.count] / self.dt
        return np.concatenate([by_amplitude, by_width], axis=2)

    def _widths(self, pulses: Array) -> Array:
        return pulses[..., self.count :, None] / self.dt if self.has_widths else np.ones(1)
