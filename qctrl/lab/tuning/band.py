"""The slope of the outcome probabilities p(θ), from their values at a few offsets of θ.

A parameter that turns or shrinks the state at a rate of at most r gives |∂ᵏp| ≤ (rT)ᵏ, whatever the
pulse. So p(θ) is a sum of waves whose frequencies are within the bandwidth rT. The weights of the
offsets are those of Gaussian-process regression with these waves. Unlike a finite difference, they
are nearly exact for every such p, and the little bias that remains has a known size.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.problem.problem import Problem

# The largest offset, in radians of the fastest fringe that the model can have.
_LARGEST_PHASE = 4.0
# A device may respond this much faster than its model. If its counts show that it is faster still,
# the bandwidth grows by this factor until it explains them.
_MARGIN = 1.25
_MAX_WIDENINGS = 8
# The frequencies of the waves, in units of the bandwidth. A pure fringe lies at the edge of the
# band, where these Chebyshev nodes are densest.
_FREQUENCIES = np.cos(np.pi * (np.arange(24) + 0.5) / 48)
# The weights treat a bias as this many times worse than a statistical error of the same size.
_BIAS_PENALTY = 3.0
# A pulse is measured at this many pairs of opposite offsets, and this many times at no offset.
_PAIRS = 8
_ZEROS = 4
_CANDIDATES = 24


@dataclass(frozen=True)
class Band:
    """The frequencies that p(θ) can contain, and the offsets of θ that may be asked for."""

    bandwidth: float
    largest_offset: float
    decays: bool
    """Whether θ is a noise's rate or strength, so that p(θ) also contains decaying exponentials."""

    @classmethod
    def of(cls, problem: Problem) -> Band:
        """Return the band of the model, with a margin for a device that responds faster."""
        unknown = problem.dynamics.unknowns[0]
        bandwidth = model_bandwidth(problem)
        largest_offset = _LARGEST_PHASE / bandwidth
        if unknown.is_noise:
            # A noise must stay positive, also on a device where it is lower than in the model.
            largest_offset = min(largest_offset, unknown.value / 2)
        return cls(_MARGIN * bandwidth, largest_offset, unknown.is_noise)

    def design(self, shots: float) -> Array:
        """Return the offsets that give the slope with the least error, from `shots` in all.

        Each offset gets an equal share of the shots, so the most useful ones occur several times.
        More shots call for a smaller bias, and so for more distinct offsets.
        """
        candidates = self.largest_offset * np.arange(1, _CANDIDATES + 1) / _CANDIDATES
        shots_each = np.full(2 * _PAIRS, shots / (2 * _PAIRS + _ZEROS))

        def squared_error(positive: Array) -> float:
            weights, bias = self.slope_weights(np.append(positive, -positive), shots_each)
            return float(weights**2 @ (1 / shots_each) + (_BIAS_PENALTY * bias) ** 2)

        # Coordinate exchange: move one pair at a time to the best of the candidates.
        positive = candidates[:: -_CANDIDATES // _PAIRS].copy()
        for index in np.tile(np.arange(_PAIRS), 2):
            trials = np.tile(positive, (_CANDIDATES, 1))
            trials[:, index] = candidates
            positive = min(trials, key=squared_error)
        return np.sort(np.concatenate([-positive, np.zeros(_ZEROS), positive]))

    def slope_weights(self, offsets: Array, shots: Array) -> tuple[Array, float]:
        """Return the weights w for which ∂p(0) = Σ w p(offsets), and the bias that they leave.

        `shots` are those at each offset. The bias is a root mean square over the waves, in units
        of the amplitude of p.
        """
        amplitudes, exponents = self._waves()
        target = _real_and_imaginary(amplitudes * exponents)
        return _regression(self._basis(offsets), target, _BIAS_PENALTY**2 * shots)

    def value_weights(self, offsets: Array, shots: Array, at: float) -> tuple[Array, float]:
        """Return the weights w for which p(`at`) = Σ w p(offsets), and the bias that they leave."""
        target = self._basis(np.array([at]))[0]
        return _regression(self._basis(offsets), target, _BIAS_PENALTY**2 * shots)

    def widened_for(self, offsets: Array, shots: Array, deviations: Array) -> Band:
        """Return this band, made wider if it cannot explain the measured `deviations`.

        These are the frequencies (offsets, outcomes) less their means, in units of the standard
        deviation of one shot.
        """
        band = self
        roots = np.sqrt(shots)[:, None]
        # With the right band, the misfit is at most a χ² with a degree of freedom for each offset.
        limit = len(offsets) + 6 * np.sqrt(2 * len(offsets))
        for _ in range(_MAX_WIDENINGS):
            directions, sizes, _ = np.linalg.svd(roots * band._basis(offsets), full_matrices=False)
            misfits = (1 / (1 + sizes**2)) @ (directions.T @ (roots * deviations)) ** 2
            if misfits.max() < limit:
                break
            band = band._wider()
        # A band that only just explains the counts needs its margin back.
        return self if band is self else band._wider()

    def _wider(self) -> Band:
        return replace(self, bandwidth=_MARGIN * self.bandwidth)

    def _waves(self) -> tuple[Array, Array]:
        """Return a and λ of the waves a exp(λθ), each of which is at most 1 in size."""
        exponents = 1j * self.bandwidth * np.append(_FREQUENCIES, 0)
        if self.decays:
            exponents = np.append(exponents, -self.bandwidth * _FREQUENCIES)
        amplitudes = np.exp(exponents.real * self.largest_offset) / np.sqrt(len(_FREQUENCIES))
        return amplitudes, exponents

    def _basis(self, offsets: Array) -> Array:
        """Return the real and imaginary part of each wave at the offsets, (offsets, 2 × waves)."""
        amplitudes, exponents = self._waves()
        return _real_and_imaginary(amplitudes * np.exp(np.outer(offsets, exponents)))


def model_bandwidth(problem: Problem) -> float:
    """Return the highest frequency of p(θ) near the value of θ, for any pulse."""
    dynamics = problem.dynamics
    bandwidth = float(problem.time.total * dynamics.rates[1])
    # Where θ enters H other than linearly, as the frequency of a signal does, ∂H/∂θ itself changes
    # with θ. That can be much faster than the fringe of a weak signal.
    if dynamics.unknowns[0].name in dynamics.signals.names:
        while not _is_nearly_linear(problem, _LARGEST_PHASE / bandwidth):
            bandwidth *= _MARGIN
    return bandwidth


def _is_nearly_linear(problem: Problem, largest_offset: float) -> bool:
    """Return whether ∂H/∂θ changes by less than its own size, up to this offset of θ."""
    signals = problem.dynamics.signals
    times = problem.time.total * np.random.default_rng(0).random(512)
    offsets = largest_offset * np.array([0, -1, -0.6, -0.3, 0.3, 0.6, 1])
    try:
        slopes = signals.at(times, offsets[:, None])[1][:, 0]
    except InputError:  # H is not defined so far out.
        return False
    spreads = np.array([term.spread for term in signals.terms])
    changes = (np.abs(slopes - slopes[0]) @ spreads).mean(axis=1)
    return bool(changes.max() <= problem.dynamics.rates[1])


def _regression(basis: Array, target: Array, precisions: Array) -> tuple[Array, float]:
    """Return the w that minimises |w·basis − target|² + Σ w²/precisions, and the first norm."""
    roots = np.sqrt(precisions)
    left, sizes, right = np.linalg.svd(roots[:, None] * basis, full_matrices=False)
    weights = roots * (left @ (sizes / (1 + sizes**2) * (right @ target)))
    return weights, float(np.linalg.norm(weights @ basis - target))


def _real_and_imaginary(waves: Array) -> Array:
    """Return the real parts and then the imaginary parts, joined along the last axis."""
    return np.concatenate([waves.real, waves.imag], axis=-1)
