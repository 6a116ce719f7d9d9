"""From counts to what is known of the parameter, when the readout may be worse than was declared.

There are two models of the counts. In the first, outcome m has the declared probability p_m. In the
second, a share ε_m of all shots reads m whatever the state was:

    q_m = (1 − Σ ε) p_m + ε_m

For two outcomes this is any readout error at all, with ε_0 the chance that 1 is read as 0. The
first model gives the estimate until the counts speak against it, so a good readout loses nothing.
The interval holds under both, since an error too small to be seen can still move the estimate.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.lab.estimation.whole_pulse_rule import Likelihood, normalised

# The Dirichlet prior of the ε: their sum is typically a few percent, and seldom above a third.
_PRIOR_MISREAD, _PRIOR_RIGHT = 1.0, 10.0
# A sound readout gains this much log-likelihood from free ε about once in ten thousand fits.
_EVIDENCE = 8.0
# With more outcomes than this, the counts cannot tell their ε apart, so all are taken as equal.
_MOST_SEPARATE = 8
# Values of the parameter this far below the best, in log-likelihood, are not looked at closely.
_NEGLIGIBLE = 14.0
# Each closer look divides the spacing of the values by this.
_ZOOM = 16
# Newton's method stops when a step promises less log-likelihood than this, or after so many.
_SETTLED, _MOST_STEPS = 1e-2, 60
# Counts are unexplained if the best value in the window gives a worse fit less often than this.
_FALSE_ALARM = 1e-5
# Nor are they explained if more than this share is surely misread: a value outside the window, or a
# broken sensor, often looks just like a great loss of contrast.
_MOST_MISREAD = 0.2
# The probability of an interval. Where the declared model has failed, the other is only a stand-in
# for whatever is really wrong, and gets a margin.
LEVEL, _LEVEL_WITH_MARGIN = 0.95, 0.99
# An interval may be 15% longer for each percent of probability that it comes closer to its level.
_COST_OF_EXCESS = 15.0


@dataclass(frozen=True)
class Inference:
    """Values of the parameter are offsets from the centre of the window."""

    grid: Array
    posterior: Array
    interval: Array
    """Holds the truth with 95% probability, whatever readout errors the counts leave open."""
    misread: Array | None
    """ε for each outcome, if the counts show that the readout is not as declared."""
    explained: bool
    """Whether any value in the window fits the counts."""

    @property
    def mean(self) -> float:
        return float(self.posterior @ self.grid)

    @property
    def std(self) -> float:
        return float(np.sqrt(self.posterior @ (self.grid - self.mean) ** 2))


class _Fit(NamedTuple):
    """For each value of the parameter."""

    marginal: Array
    """The log-likelihood, with the ε integrated out."""
    best: Array
    """The log-likelihood at the most probable ε."""
    misread: Array
    least_misread: Array
    """Σ ε, less two of its standard deviations."""


def infer(
    grid: Array, declared: Array, likelihood: Likelihood, counts: Array, calibrated: bool
) -> Inference:
    """`counts` is (rounds, outcomes), and `declared` its log-likelihood on `grid` if ε = 0.

    A `calibrated` readout is one whose errors were declared. It is trusted until proven wrong.
    """
    looked_at, fit = _fit_where_it_matters(grid, likelihood, counts)
    free, peak = normalised(np.interp(grid, grid[looked_at], fit.marginal)), fit.marginal.argmax()
    if fit.best.max() > declared.max() + _EVIDENCE:
        misread = fit.misread[peak]
        chances = (
            likelihood(grid[looked_at[peak]]).reshape(counts.shape) * (1 - misread.sum()) + misread
        )
        explained = fits(counts, chances) and fit.least_misread[peak] < _MOST_MISREAD
        interval = _interval(grid, [free], _LEVEL_WITH_MARGIN)
        return Inference(grid, free, interval, misread, bool(explained))
    posterior = normalised(declared)
    interval = _interval(grid, [posterior] if calibrated else [posterior, free], LEVEL)
    return Inference(
        grid, posterior, interval, None, fits(counts, likelihood(grid[declared.argmax()]))
    )


def fits(counts: Array, chances: Array) -> bool:
    """Against free probabilities in each round. For rounds of few shots, G overstates the misfit,
    and for rare outcomes Pearson's χ² does, so both must be too large."""
    from scipy.special import chdtrc, xlogy

    is_played = counts.any(axis=1)
    played = counts[is_played]
    expected = played.sum(axis=1, keepdims=True) * chances.reshape(counts.shape)[is_played]
    misfit = min(
        2 * xlogy(played, played / expected).sum(), np.sum((played - expected) ** 2 / expected)
    )
    freedom = played.size - len(played)
    return not freedom or bool(chdtrc(freedom, max(misfit, 0)) > _FALSE_ALARM)


def _interval(grid: Array, posteriors: list[Array], level: float) -> Array:
    """A short interval that has at least `level` of each posterior, and of the first just that."""
    half_cell = (grid[1] - grid[0]) / 2
    edges = np.append(grid - half_cell, grid[-1] + half_cell)
    below = [np.append(0, np.cumsum(posterior)) for posterior in posteriors]
    # From the middle outward, so that of equally short ones it is the central interval.
    tails = (1 - level) * (0.5 + np.outer(np.arange(50) / 100, [-1, 1]).ravel())
    lows = np.min([np.interp(tails, mass, edges) for mass in below], axis=0)
    ends = [np.interp(np.interp(lows, edges, mass) + level, mass, edges) for mass in below]
    highs = np.max(ends, axis=0)
    held = np.interp(highs, edges, below[0]) - np.interp(lows, edges, below[0])
    best = np.round(np.log(highs - lows) + _COST_OF_EXCESS * held, 6).argmin()
    return np.array([lows[best], highs[best]])


def _fit_where_it_matters(grid: Array, likelihood: Likelihood, counts: Array) -> tuple[Array, _Fit]:
    """Indices into `grid`, close together only around the peaks, and the fit at each."""
    stride = -(-len(grid) // likelihood.resolving_points)
    indices = np.union1d(np.arange(0, len(grid), stride), [len(grid) - 1])
    fit = _fit(likelihood(grid[indices]), counts)
    while stride > 1:
        stride = -(-stride // _ZOOM)
        # Between its neighbours, a peak rises above a point by less than the point does above them.
        padded = np.pad(fit.marginal, 1, mode="reflect")
        reach = fit.marginal + np.maximum(fit.marginal - (padded[:-2] + padded[2:]) / 2, 0)
        kept = reach > fit.marginal.max() - _NEGLIGIBLE
        # Where the posterior is broad, the points that there are resolve it.
        steep = np.abs(np.diff(padded)) > 1
        steep = steep[:-1] | steep[1:]
        gaps = np.flatnonzero((kept & steep)[:-1] | (kept & steep)[1:])
        if not len(gaps):
            break
        fresh = np.concatenate([np.arange(indices[at], indices[at + 1], stride)[1:] for at in gaps])
        indices, order = np.unique(np.append(indices, fresh), return_index=True)
        more = _fit(likelihood(grid[fresh]), counts)
        fit = _Fit(*(np.concatenate(parts)[order] for parts in zip(fit, more, strict=True)))
    return indices, fit


def _fit(chances: Array, counts: Array) -> _Fit:
    """Newton's method on ε, in which the log-posterior is concave, then Laplace's integral.

    `chances` is (values, rounds × outcomes).
    """
    rounds, outcomes = counts.shape
    readings = np.eye(outcomes) if outcomes <= _MOST_SEPARATE else np.ones((1, outcomes)) / outcomes
    kinds, seen = len(readings), counts.ravel() > 0
    n, p = counts.ravel()[seen], chances[:, seen]
    by_share = np.tile(readings, rounds)[:, seen] - p[:, None]
    prior = np.append(np.full(kinds, _PRIOR_MISREAD / kinds), _PRIOR_RIGHT)
    # The shares of the shots: each ε, then that of those read as declared.
    shares = np.tile(prior / prior.sum(), (len(p), 1))
    for _ in range(_MOST_STEPS):
        q = p + (shares[:, None, :-1] @ by_share)[:, 0]
        ratios, pull = by_share / q[:, None], prior / shares
        slope = ratios @ n + pull[:, :-1] - pull[:, -1:]
        stiffness = (pull / shares)[:, :, None]
        curvature = (ratios * n) @ ratios.swapaxes(1, 2)
        curvature += np.eye(kinds) * stiffness[:, :-1] + stiffness[:, -1:]
        step = np.linalg.solve(curvature, slope[..., None])[..., 0]
        if np.all(np.sum(step * slope, axis=1) < 2 * _SETTLED):
            break
        step = np.column_stack([step, -step.sum(axis=1)])
        # No share loses more than nine tenths of itself at once.
        shares = shares + step / np.maximum((-step / shares).max(axis=1, keepdims=True) / 0.9, 1)
    best = np.log(q) @ n
    marginal = best + np.log(shares) @ (prior - 1) - np.linalg.slogdet(curvature)[1] / 2
    least = 1 - shares[:, -1] - 2 * np.sqrt(np.linalg.inv(curvature).sum(axis=(1, 2)))
    return _Fit(marginal, best, shares[:, :-1] @ readings, least)
