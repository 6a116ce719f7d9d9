"""Samplers that turn random numbers into paths of one classical noise.

A path is (noise time steps, 2): β = m₀ + m₁x in each step, for −1 ≤ x ≤ 1 (see `modes.py`). The
distribution of every noise here is symmetric, so the opposite of a path is as likely as the path.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from qctrl.core.arrays import Array

# A Lorentzian is followed to this many times the fastest rotation of the sensor.
_TAIL_OVER_SPEED = 100.0
# So many waiting times of a telegraph noise get evenly spread samples.
_LEADING_WAITS = 4
_MAX_FLIPS_AT_A_TIME = 2**20


class PathSampler(ABC):
    """Draws the paths of one noise. Its *leading coordinates* may be given evenly spread values."""

    steps = 1
    """The number of noise time steps in a path, which is 1 for static noise."""
    dimensions = 1
    """How many random numbers a path takes."""
    cost = 10.0
    """Roughly the nanoseconds that one path takes."""
    strengths = np.array([np.inf])
    """How much each leading coordinate matters, in falling order. Infinity puts it before all."""
    rare_probability = 1.0
    """The probability of rare paths that matter. They have a very negative first coordinate."""

    @abstractmethod
    def draw(self, leading: Array, random: np.random.Generator) -> Array:
        """Return paths (count, steps, 2).

        `leading` (count, coordinates) holds standard normal values for the first few of the leading
        coordinates, which include all those of infinite strength. `random` supplies the rest.
        """

    def aligned_with(self, gradients: Array) -> Self:
        """Return a sampler of the same noise, whose leading coordinates follow these gradients.

        `gradients` (count, steps, 2) are derivatives of a result by some paths.
        """
        return self


class StaticGaussianPaths(PathSampler):
    """Draws a constant β from a normal distribution with the standard deviation `sigma`."""

    def __init__(self, sigma: float) -> None:
        self._sigma = sigma

    def draw(self, leading: Array, random: np.random.Generator) -> Array:
        return constant_paths(self._sigma * leading[:, 0])


class LorentzianPaths(PathSampler):
    """Draws a constant β from a Lorentzian distribution.

    Args:
        width: its half-width.
        resonant: the β that turns the state as fast as the sensor's own fastest rotation does.
    """

    dimensions = 2
    strengths = np.full(2, np.inf)

    def __init__(self, width: float, resonant: float) -> None:
        self._width = width
        self._limit = _TAIL_OVER_SPEED * max(width, resonant)
        # A pulse fails on the part of the line that is detuned by more than its Rabi frequency.
        self.rare_probability = min(1.0, width / resonant) / 4

    def draw(self, leading: Array, random: np.random.Generator) -> Array:
        from scipy.special import ndtr

        sizes = self._width / np.tan(np.pi / 2 * ndtr(leading[:, 0]))
        # Beyond the limit, the controls have no effect and all coherence is lost, whatever β is.
        # That tail is spread evenly from one to two times the limit, which bounds the work.
        sizes = np.where(sizes > self._limit, self._limit * (2 - self._limit / sizes), sizes)
        return constant_paths(np.copysign(sizes, leading[:, 1]))


class TelegraphPaths(PathSampler):
    """Draws β = ±`amplitude`, with exponentially distributed waiting times between its flips.

    Args:
        amplitude: the size of β.
        flips_per_step: the mean number of flips in a noise time step.
        steps: the number of noise time steps.
    """

    dimensions = 1 + _LEADING_WAITS
    strengths = np.full(dimensions, np.inf)

    def __init__(self, amplitude: float, flips_per_step: float, steps: int) -> None:
        self._amplitude = amplitude
        self._flips_per_step = flips_per_step
        self.steps = steps
        self.rare_probability = min(1.0, flips_per_step * steps / 4)
        self.cost = steps * (10 + 60 * flips_per_step)

    def draw(self, leading: Array, random: np.random.Generator) -> Array:
        from scipy.special import log_ndtr

        count = len(leading)
        first_values = np.copysign(self._amplitude, leading[:, -1])
        # For each step, these are the sums over its flips of the jump times 1, x and x².
        moments = np.zeros((3, count * self.steps))
        waits = -log_ndtr(-leading[:, :-1])
        elapsed = np.zeros((count, 1))
        while True:
            times = elapsed + np.cumsum(waits, axis=1) / self._flips_per_step
            paths, flips = np.nonzero(times < self.steps)
            steps, fractions = np.divmod(times[paths, flips], 1)
            jumps = np.where(flips % 2, 2, -2) * first_values[paths]
            places = paths * self.steps + steps.astype(np.intp)
            for moment in moments:
                moment += np.bincount(places, jumps, len(moment))
                jumps = jumps * (2 * fractions - 1)
            elapsed = times[:, -1:]
            if elapsed.min() >= self.steps:
                break
            # The number of waits is even, so that the signs of the jumps go on alternating.
            expected = self._flips_per_step * (self.steps - elapsed.min())
            pairs = 2 + int(min(expected, _MAX_FLIPS_AT_A_TIME / count) / 2)
            waits = random.standard_exponential((count, 2 * pairs))
        # A jump Δ at x adds Δ(1 − x)/2 to m₀ and 3Δ(1 − x²)/4 to m₁, and Δ to each later m₀.
        total, by_x, by_square = moments.reshape(3, count, self.steps)
        means = first_values[:, None] + np.cumsum(total, axis=1) - (total + by_x) / 2
        return np.stack([means, 0.75 * (total - by_square)], axis=2)


def constant_paths(values: Array) -> Array:
    """Return the paths (count, 1, 2) in which β has these constant `values` (count,)."""
    return values[:, None, None] * np.array([1.0, 0.0])
