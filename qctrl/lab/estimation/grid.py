"""A probability density of one variable, on a grid that is fine only around its peaks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qctrl.core.arrays import Array

# A cell is left coarse if its log-density is surely this far below the peak.
_NEGLIGIBLE = 14.0
# The largest second difference of the log-density at the peak. A cell is then 0.7 σ wide.
_MAX_CURVATURE = 0.5
# Refinement cuts a cell into this many parts, and stops after so many passes or at so many points.
_PARTS = 4
_MAX_PASSES = 24
_MAX_POINTS = 2**17
# Integrals cut each cell into this many parts.
_QUADRATURE_PARTS = 8
# An interval may be 15% longer for each percent of probability that it comes closer to its level.
_COST_OF_EXCESS = 15.0


@dataclass(frozen=True, eq=False)
class GridDensity:
    """An unnormalised log-density at rising points. A cell lies between two adjacent points."""

    points: Array
    logs: Array

    def refined(self, log_density: Callable[[Array], Array]) -> GridDensity:
        """Return the density with enough new points to resolve every peak that matters."""
        density = self
        fractions = np.arange(1, _PARTS) / _PARTS
        for _ in range(_MAX_PASSES):
            cells = density._unresolved_cells()
            if not len(cells) or len(density.points) > _MAX_POINTS:
                break
            added = (density.points[cells, None] + density._widths[cells, None] * fractions).ravel()
            points, order = np.unique(np.append(density.points, added), return_index=True)
            density = GridDensity(points, np.append(density.logs, log_density(added))[order])
        return density

    def support(self, depth: float) -> Array:
        """Return the ends (cells, 2) of the cells that may come within `depth` of the peak."""
        cells = np.flatnonzero(self._upper_bounds > self.logs.max() - depth)
        return np.column_stack([self.points[cells], self.points[cells + 1]])

    @cached_property
    def spacings(self) -> Array:
        """The width that each point stands for in the trapezoidal rule."""
        # A point next to a region that was ruled out must not stand for half of that region.
        left = np.concatenate([[0], self._widths])
        right = np.concatenate([self._widths, [0]])
        limit = _PARTS * np.minimum(np.where(left, left, right), np.where(right, right, left))
        return (np.minimum(left, limit) + np.minimum(right, limit)) / 2

    @cached_property
    def weights(self) -> Array:
        """The probability of each point. These are cheaper and rougher than `mean` and `std`."""
        weights = self.spacings * np.exp(self.logs - self.logs.max())
        return weights / weights.sum()

    @property
    def log_integral(self) -> float:
        return float(self.logs.max() + np.log(self._quadrature[1].sum()))

    @cached_property
    def mean(self) -> float:
        edges, masses = self._quadrature
        return float(np.average((edges[:, 1:] + edges[:, :-1]) / 2, weights=masses))

    @property
    def std(self) -> float:
        edges, masses = self._quadrature
        deviations = (edges[:, 1:] + edges[:, :-1]) / 2 - self.mean
        return float(np.sqrt(np.average(deviations**2, weights=masses)))

    def count_peaks(self, depth: float) -> int:
        """Return the number of separate runs of points that are within `depth` of the peak."""
        is_high = self.logs > self.logs.max() - depth
        return int(is_high[0] + np.sum(is_high[1:] & ~is_high[:-1]))

    def cumulative(self) -> tuple[Array, Array]:
        """Return rising values, and the probability below each."""
        edges, masses = self._quadrature
        below = np.append(0, np.cumsum(masses)) / masses.sum()
        return np.append(edges[:, :-1], self.points[-1]), below

    @cached_property
    def _widths(self) -> Array:
        return self.points[1:] - self.points[:-1]

    @cached_property
    def _slopes(self) -> Array:
        return (self.logs[1:] - self.logs[:-1]) / self._widths

    @cached_property
    def _curvatures(self) -> Array:
        """−∂² log p × width² of each cell, from the second differences at its two ends."""
        widths = self._widths
        inner = 2 * (self._slopes[:-1] - self._slopes[1:]) / (widths[:-1] + widths[1:])
        at_points = np.concatenate([inner[:1], inner, inner[-1:]])
        return (at_points[:-1] + at_points[1:]) / 2 * widths**2

    @cached_property
    def _upper_bounds(self) -> Array:
        """A concave log-density stays below the lines that continue the two adjacent cells."""
        rise_from_left = np.concatenate([[np.inf], np.maximum(self._slopes[:-1], 0)])
        rise_from_right = np.concatenate([np.maximum(-self._slopes[1:], 0), [np.inf]])
        left = self.logs[:-1]
        right = self.logs[1:]
        bounds = np.minimum(
            left + rise_from_left * self._widths, right + rise_from_right * self._widths
        )
        return np.maximum(bounds, np.maximum(left, right))

    def _unresolved_cells(self) -> Array:
        """Return the cells that need refining. Those far below the peak may stay coarser."""
        depths = np.maximum(self.logs.max() - self._upper_bounds, 0)
        is_curved = np.abs(self._curvatures) > _MAX_CURVATURE * (1 + depths / 2)
        is_steep = np.abs(self._slopes) * self._widths > 1 + depths
        return np.flatnonzero((depths < _NEGLIGIBLE) & (is_curved | is_steep))

    @cached_property
    def _quadrature(self) -> tuple[Array, Array]:
        """The edges (cells, parts + 1) and masses (cells, parts), from a parabola in each cell."""
        fractions = np.linspace(0, 1, _QUADRATURE_PARTS + 1)
        middles = (fractions[1:] + fractions[:-1]) / 2
        logs = (self.logs[:-1] - self.logs.max())[:, None] + np.outer(np.diff(self.logs), middles)
        logs += np.outer(np.clip(self._curvatures, -2, 2), middles * (1 - middles) / 2)
        is_negligible = self._upper_bounds < self.logs.max() - _NEGLIGIBLE
        widths = np.where(is_negligible, 0, self._widths / _QUADRATURE_PARTS)
        edges = self.points[:-1, None] + np.outer(self._widths, fractions)
        return edges, widths[:, None] * np.exp(logs)


def credible_interval(*required: tuple[GridDensity, float]) -> Array:
    """Return a short interval that holds, of each density, at least the probability given with it.

    Of such intervals, it prefers one that holds hardly more than is required of the first density.
    """
    cumulatives = [density.cumulative() for density, _ in required]
    demands = [
        (*cumulative, level) for cumulative, (_, level) in zip(cumulatives, required, strict=True)
    ]
    # The lower tail's share of what is left out. It goes from a half outward, so that a tie gives
    # the central interval.
    shares = 0.5 + np.outer(np.arange(50) / 100, [-1, 1]).ravel()
    starts = [np.interp(shares * (1 - level), below, values) for values, below, level in demands]
    lows = np.min(starts, axis=0)
    ends = [
        np.interp(np.interp(lows, values, below) + level, below, values)
        for values, below, level in demands
    ]
    highs = np.max(ends, axis=0)
    held = np.interp(highs, *cumulatives[0]) - np.interp(lows, *cumulatives[0])
    best = np.round(np.log(highs - lows) + _COST_OF_EXCESS * held, 3).argmin()
    return np.array([lows[best], highs[best]])
