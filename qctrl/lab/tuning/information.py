"""The classical Fisher information of a pulse, measured from its counts, and the gain of a pulse.

F = Σ (∂p)²/p is far from linear in the counts where p or ∂p is near zero, and so is a ratio of two
of them. Errors are therefore propagated by drawing the probabilities from their posterior.
"""

from __future__ import annotations

import math

import numpy as np

from qctrl.core.arrays import Array
from qctrl.lab.tuning.band import Band
from qctrl.metrology.classical_fisher import cfi

_DRAWS = 4000
# The quantiles of a normal distribution at −2, 0 and +2 standard deviations.
_QUANTILES = (0.02275, 0.5, 0.97725)
# The Dirichlet prior with which the posterior median is nearly the observed frequency.
_PRIOR_COUNT = 1 / 3
# An outcome with fewer counts in all is merged with its neighbour. Neighbouring numbers of photons
# say nearly the same, so little is lost by merging more of them.
_MIN_COUNTS = 10
_MIN_PHOTON_COUNTS = 100


def frequencies(counts: Array) -> Array:
    """Return the relative frequencies of counts (…, outcomes)."""
    return counts / counts.sum(axis=-1, keepdims=True)


class Fringe:
    """The outcome probabilities of one pulse against the offset of θ, as its counts show them.

    Args:
        band: the frequencies that the probabilities can contain.
        offsets: (rows,). They may repeat.
        counts: (rows, outcomes).
        counts_photons: whether the outcomes are numbers of photons.
    """

    def __init__(self, band: Band, offsets: Array, counts: Array, counts_photons: bool) -> None:
        self._offsets, index = np.unique(offsets, return_inverse=True)
        counts = np.equal.outer(np.arange(len(self._offsets)), index) @ counts
        counts = _merge_rare_outcomes(counts, _MIN_PHOTON_COUNTS if counts_photons else _MIN_COUNTS)
        self._shots = counts.sum(axis=1)
        self._posterior = counts + _PRIOR_COUNT
        self._mean = frequencies(self._posterior.sum(axis=0))
        self._deviations = frequencies(self._posterior) - self._mean
        self._band = band.widened_for(
            self._offsets, self._shots, self._deviations / np.sqrt(self._mean * (1 - self._mean))
        )

    def information(self, random: np.random.Generator) -> Array:
        """Return draws of F at no offset. They can be negative where F is within noise of 0."""
        band = self._band
        draws = frequencies(random.gamma(self._posterior, size=(_DRAWS, *self._posterior.shape)))
        weights, bias = band.slope_weights(self._offsets, self._shots)
        slopes = weights @ (draws - self._mean) + bias * self._unit_biases(random)
        probabilities = self._central_probabilities(draws, random)
        if not band.decays:
            # Bernstein's inequality for √p limits an outcome whose p is too small to measure.
            limits = band.bandwidth**2 * draws.max(axis=1)
            probabilities = np.maximum(probabilities, slopes**2 / limits)
        information = cfi(probabilities, slopes)
        # Noise in a slope adds to its square: once in the counts, and once more in the draws.
        floor = np.sum(slopes.var(axis=0) / self._mean)
        measured = cfi(np.median(probabilities, axis=0), slopes.mean(axis=0))
        return information - floor - min(floor, measured)

    def share_seen_by(self, signal: float) -> float:
        """Return the share of F that a finite difference between ±`signal` sees."""
        band = self._band
        slopes = band.slope_weights(self._offsets, self._shots)[0] @ self._deviations
        up, down = (
            band.value_weights(self._offsets, self._shots, offset)[0] @ self._deviations
            for offset in (signal, -signal)
        )
        differences = (up - down) / (2 * signal)
        return float(cfi(self._mean, differences) / cfi(self._mean, slopes))

    def _central_probabilities(self, draws: Array, random: np.random.Generator) -> Array:
        """Return p at no offset, as (draws, outcomes)."""
        if 0 in self._offsets:
            # Near a dark fringe, the brighter offsets around it would only add noise.
            return draws[:, np.searchsorted(self._offsets, 0)]
        # The batches in files of version 1 have no such row.
        weights, bias = self._band.value_weights(self._offsets, self._shots, 0.0)
        changes = weights @ (draws - self._mean) + bias * self._unit_biases(random)
        return np.maximum(self._mean + changes, _PRIOR_COUNT / self._shots.sum())

    def _unit_biases(self, random: np.random.Generator) -> Array:
        """Return draws with the covariance of one shot, which bounds the amplitude of p(θ)."""
        normal = np.sqrt(self._mean) * random.normal(size=(_DRAWS, len(self._mean)))
        return normal - self._mean * normal.sum(axis=1, keepdims=True)


def value_and_error(draws: Array) -> tuple[float, float]:
    """Return the median of the `draws` of a quantity that is not negative, and its standard error.

    Two errors reach the farther end of the central 95% interval, which may be skewed.
    """
    low, median, high = np.quantile(np.maximum(draws, 0), _QUANTILES, method="nearest").tolist()
    if math.isinf(high):
        return median, math.inf
    return median, max(high - median, median - low) / 2


def gain_and_error(after: Array, before: Array) -> tuple[float, float]:
    """Return the ratio of two Fisher informations and its standard error, from draws of each.

    If the error would exceed the ratio, return a lower limit at 97.7% confidence and infinity.
    """
    ratios = np.divide(after, before, out=np.full(len(after), np.inf), where=before > 0)
    ratios[after <= 0] = 0
    gain, error = value_and_error(ratios)
    if error < gain:
        return gain, error
    return float(np.quantile(ratios, _QUANTILES[0], method="nearest")), math.inf


def describe_gain(gain: float, error: float) -> str:
    """Return the text for a result of `gain_and_error`."""
    if error < gain:
        return f"{gain:.3g} ± {error:.2g}"
    if gain > 0:
        return f"at least {gain:.3g}; the shots give no useful upper limit"
    return "unknown; the shots are too few to measure it"


def _merge_rare_outcomes(counts: Array, min_counts: int) -> Array:
    """Return the counts (offsets, outcomes), with each rare outcome added to a neighbour."""
    while counts.shape[1] > 2 and (totals := counts.sum(axis=0)).min() < min_counts:
        rarest = int(totals.argmin())
        neighbours = [index for index in (rarest - 1, rarest + 1) if 0 <= index < len(totals)]
        counts = counts.copy()
        counts[:, min(neighbours, key=totals.__getitem__)] += counts[:, rarest]
        counts = np.delete(counts, rarest, axis=1)
    return counts
