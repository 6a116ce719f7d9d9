"""A noise's correlation or spectrum, in the forms that a `TogglingFrame` takes."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.registry import name_of
from qctrl.model.noise.base import ClassicalNoise

_NODES = 14
_MAX_PANELS = 20_000
# Each panel may add this error to the variance of a phase.
_PANEL_ERROR = 1e-8
# The frequency bands resolve the filter functions up to this harmonic.
_HARMONICS = 9
_COARSE_BANDS_PER_DECADE = 50
_MAX_BANDS = 8000
_MAX_ENTRIES = 1e7


def double_integral(noise: ClassicalNoise, longest: float) -> Callable[[Array], Array]:
    """Return the function G(s) = ∫₀ˢ (s − u) C(u) du of the correlation C, for s up to `longest`.

    C is a polynomial on each panel of lags. Panels are split until that is accurate.
    """
    from scipy.interpolate import PPoly

    nodes, to_chebyshev, to_powers = _chebyshev_basis()
    edges = np.append(0, longest * 2.0 ** np.arange(-24, 1))
    lefts = edges[:-1]
    widths = np.diff(edges)
    finished = []
    while len(lefts):
        if len(lefts) > _MAX_PANELS:
            raise InputError(f"noise={name_of(noise)} oscillates too fast over these scans")
        values = np.asarray(noise.correlation((lefts[:, None] + widths[:, None] * nodes).ravel()))
        series = values.reshape(-1, _NODES) @ to_chebyshev
        tails = np.abs(series[:, -2:]).sum(axis=1)
        allowed = _PANEL_ERROR / (widths * longest) + 1e-12 * np.abs(values).max()
        is_rough = tails > allowed
        finished.append(np.column_stack([lefts, widths, series @ to_powers])[~is_rough])
        widths = widths[is_rough].repeat(4) / 4
        lefts = lefts[is_rough].repeat(4) + widths * np.tile(np.arange(4), is_rough.sum())
    panels = np.vstack(finished)
    panels = panels[np.argsort(panels[:, 0])]
    # Lags are in units of `longest`, so that the powers of a panel's width cannot underflow.
    powers = panels[:, 2:] / (panels[:, 1:2] / longest) ** np.arange(_NODES)
    correlation = PPoly.construct_fast(
        np.ascontiguousarray(powers.T[::-1]), np.append(panels[:, 0] / longest, 1)
    )
    integral = correlation.antiderivative(2)
    return lambda lags: longest**2 * integral(lags / longest)


def band_edges(totals: Array, pulses: Array) -> Array:
    """Return the edges of frequency bands that resolve the filter functions of all the points.

    `totals` (points,) are their total times, and `pulses` their numbers of π pulses.
    """
    pulses = np.maximum(pulses, 1)[totals > 0]
    totals = totals[totals > 0]
    lowest = 1 / totals.max()
    highest = _HARMONICS * np.pi * np.max(pulses / totals)
    # A band is about 1/T wide at the highest harmonic of the longest sequence.
    count = np.log(highest / lowest) * _HARMONICS * np.pi * max(pulses.max(), 8) / 1.5
    fine = np.geomspace(lowest, highest, int(min(count, _MAX_BANDS, _MAX_ENTRIES / len(totals))))
    decades = np.logspace(0, 3, 3 * _COARSE_BANDS_PER_DECADE + 1)[1:]
    return np.concatenate([[0], lowest / decades[::-1], fine, highest * decades])


def band_variances(noise: ClassicalNoise, edges: Array) -> Array | None:
    """Return the variance of β in each band of |ω|, or None if the noise has no spectrum."""
    corners = np.asarray(noise.corners())
    frequencies = np.union1d(edges, corners[corners < edges[-1]])
    frequencies[0] = frequencies[1] / 1000  # A spectrum may be infinite at zero.
    if (spectrum := noise.spectrum(frequencies)) is None:
        return None
    areas = np.diff(frequencies) * (spectrum[1:] + spectrum[:-1]) / (2 * np.pi)
    return np.add.reduceat(areas, np.searchsorted(frequencies, edges[:-1]))


@cache
def _chebyshev_basis() -> tuple[Array, Array, Array]:
    """Return nodes on [0, 1], and the maps from values to Chebyshev series and on to powers."""
    points = np.polynomial.chebyshev.chebpts1(_NODES)
    to_chebyshev = np.linalg.inv(np.polynomial.chebyshev.chebvander(points, _NODES - 1)).T
    to_powers = np.zeros((_NODES, _NODES))
    for degree, row in enumerate(to_powers):
        basis = np.polynomial.Chebyshev.basis(degree, domain=[0, 1])
        row[: degree + 1] = basis.convert(kind=np.polynomial.Polynomial).coef
    return (points + 1) / 2, to_chebyshev, to_powers
