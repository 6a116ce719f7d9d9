"""The covariance of the fitted numbers, and the frequencies that the scans have probed."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.lab.fitting.candidate import LINEAR_CHANGE, Candidate, Comparison, Coordinates, Jacobian
from qctrl.lab.fitting.correction import coherence_errors

# A number has no error bar if the standard error of its coordinate exceeds this.
_UNBOUNDED = 30.0
# Slopes below the first share of the largest are rounding errors. Numbers whose effects agree to
# the second share cannot be told apart.
_NO_EFFECT = 1e-8
_SAME_EFFECT = 2e-3
# A larger relative error is checked against χ² itself. So many errors away, χ² should have risen by
# their square. The error bar is given up if it has risen by less than one error would make it.
_LINEAR_ERROR = 0.1
_PROFILE_SIGMAS = 4.0
_MIN_RISE = 1.0
# A fit is poor if a right model would give so large a χ² less often than this.
_POOR_FIT_PROBABILITY = 0.002
# A point probes the frequencies at which its filter function has this share of its peak.
_PROBING_SHARE = 0.02
# Gaps of up to this ratio between probed frequencies count as probed.
_MAX_GAP = 1.1


class Uncertainty(NamedTuple):
    """The fitted numbers: first those of `Coordinates`, and then the levels."""

    values: Array
    covariance: Array
    """It has infinity on its diagonal, and zeros beside that, for an undetermined number."""
    chi2: float
    degrees_of_freedom: int
    is_poor: bool


def uncertainty_of(comparison: Comparison, candidate: Candidate, corrections: Array) -> Uncertainty:
    """Return the fitted numbers with their covariance, from the curvature of χ² at its minimum.

    The errors of the measurements are scaled to their scatter if they are unknown, or if the fit is
    poor. The scatter of the `corrections` (replicates, points) adds to the covariance.
    """
    from scipy.special import chdtrc

    data = comparison.data
    coordinates = Coordinates(candidate, comparison.model)
    origin = np.zeros(len(coordinates.labels))
    coherence = comparison.coherence(candidate)

    def coherence_at(point: Array) -> Array:
        try:
            return comparison.coherence(coordinates.candidate(point))
        except InputError:
            return np.full(len(coherence), np.nan)

    contrasts = np.ones(len(coherence))
    levels: list[float] = []
    level_units: list[float] = []
    level_columns = []
    for group in data.groups(candidate.levels):
        contrast, offset = map(float, data.best_levels(coherence, group))
        contrasts[group.points] = contrast
        in_group = np.isin(np.arange(len(coherence)), group.points)
        unit = abs(contrast) or 1.0
        levels += [contrast, offset][: len(group.names)]
        level_units += [unit] * len(group.names)
        level_columns += [unit * in_group * coherence, unit * in_group][: len(group.names)]
    by_coordinates = Jacobian(coherence_at, len(origin), LINEAR_CHANGE)(origin)
    columns = [*(contrasts * by_coordinates.T), *level_columns]
    slopes = np.reshape(columns, (-1, len(coherence))).T / data.errors[:, None]

    chi2 = float(np.sum(comparison.residuals(candidate) ** 2))
    freedom = len(coherence) - len(columns)
    is_poor = comparison.has_errors and bool(chdtrc(freedom, chi2) < _POOR_FIT_PROBABILITY)
    variance_scale = chi2 / freedom if is_poor or not comparison.has_errors else 1.0
    inverse, is_degenerate = _inverse_curvature(slopes)
    deviations = (corrections - corrections.mean(axis=0)) * contrasts / data.errors
    shifts = deviations @ slopes @ inverse
    replicates = len(corrections)
    covariance = variance_scale * inverse + shifts.T @ shifts / (replicates * (replicates - 1))

    is_undetermined = is_degenerate | (covariance.diagonal() > _UNBOUNDED**2)
    relative_errors = np.sqrt(covariance.diagonal())[: len(origin)]
    for index in np.flatnonzero(relative_errors > _LINEAR_ERROR).tolist():
        if not is_undetermined[index]:
            rise = _profile_rise(
                comparison, coordinates, index, _PROFILE_SIGMAS * relative_errors[index]
            )
            is_undetermined[index] = rise < _MIN_RISE * variance_scale
    units = np.append(coordinates.slopes(), level_units) * ~is_undetermined
    covariance = covariance * np.outer(units, units) + np.diag(np.where(is_undetermined, np.inf, 0))
    return Uncertainty(
        np.append(coordinates.values(origin), levels), covariance, chi2, freedom, is_poor
    )


def _profile_rise(
    comparison: Comparison, coordinates: Coordinates, index: int, step: float
) -> float:
    """Return the least rise of χ² if one coordinate moves by ±`step`, and the rest are fitted anew.

    The curvature cannot show that χ² is flat along a curved valley, as it is for σ²/τ of a slow
    bath. The result is infinite for a setting, since only the noise has such valleys.
    """
    place, key = coordinates.labels[index]
    rises = [np.inf]
    for sign in () if place is None else (1, -1):
        assert place is not None
        with contextlib.suppress(InputError):
            moved = coordinates.candidate(sign * step * np.eye(len(coordinates.labels))[index])
            component = moved.components[place]
            held = component._replace(keys=tuple(each for each in component.keys if each != key))
            refitted = comparison.fitted(moved.without(place).with_component(held, place))
            after, before = (comparison.residuals(each) for each in (refitted, coordinates.start))
            rises.append(after @ after - before @ before)
    return float(min(rises))


def _inverse_curvature(slopes: Array) -> tuple[Array, Array]:
    """Return the pseudo-inverse of JᵀJ for the `slopes` J, and which numbers it cannot bound.

    Those have no effect, or the same effect as a combination of others.
    """
    norms = np.linalg.norm(slopes, axis=0)
    scales = np.divide(
        1, norms, np.zeros(len(norms)), where=norms > _NO_EFFECT * norms.max(initial=1)
    )
    _, sizes, directions = np.linalg.svd(slopes * scales, full_matrices=False)
    is_bounded = sizes > _SAME_EFFECT
    root = directions[is_bounded] * scales / sizes[is_bounded, None]
    return root.T @ root, np.linalg.norm(directions[~is_bounded], axis=0) > 10 * _SAME_EFFECT


def probed_bands(comparison: Comparison, candidate: Candidate) -> list[tuple[float, float]]:
    """Return the intervals of angular frequency in which a noise along z would have been seen.

    A point counts if more noise could still have lowered its coherence by its error.
    """
    model = comparison.model
    has_signal = np.abs(comparison.coherence(candidate)) > coherence_errors(comparison, candidate)
    filters = model.filter_functions[has_signal & ~model.is_rabi & (model.times > 0)]
    is_probed = np.any(filters > _PROBING_SHARE * filters.max(axis=1, keepdims=True), axis=0)
    bands: list[tuple[float, float]] = []
    edges = model.band_edges.tolist()
    for index in np.flatnonzero(is_probed):
        joins_last = bool(bands) and edges[index] <= _MAX_GAP * bands[-1][1]
        bands.append((bands.pop()[0] if joins_last else edges[index], edges[index + 1]))
    return bands
