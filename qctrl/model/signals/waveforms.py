"""A measured waveform: how its table is read, and how its rows are joined."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.parsing.curve_units import converted_signal, converted_times
from qctrl.parsing.curves import Curve, read_curve

# A spline stays within this fraction of the range of straight lines, if the rows resolve the curve.
_MAX_DEPARTURE = 0.1
# The spacings of an instrument's samples differ by less than this fraction, from rounding.
_UNEVENNESS = 0.1


def read_waveform(source: Any) -> Any:
    """Return a waveform as it is stored: rows (time, value), or a mapping with `interpolation`.

    Raises ValueError with the broken rule.
    """
    curve = read_curve(source, "time", scale=(), interpolation=("linear", "cubic"))
    with np.errstate(all="ignore"):
        times = converted_times(curve, "coefficient")
        rows = np.column_stack([times, converted_signal(curve, "coefficient")])
        if not np.isfinite(rows).all():
            raise ValueError("has numbers that are too large once they are converted")
        chosen = curve.keys.interpolation or _doubtful_interpolation(curve, rows)
    return rows.tolist() if chosen is None else {"rows": rows.tolist(), "interpolation": chosen}


def _doubtful_interpolation(curve: Curve, rows: Array) -> str | None:
    """Return None if a cubic spline follows the rows. Otherwise choose, and warn of the choice."""
    from scipy.interpolate import CubicSpline

    times, values = rows.T
    middles = CubicSpline(times, values)((times[1:] + times[:-1]) / 2)
    departure = np.abs(middles - (values[1:] + values[:-1]) / 2).max()
    if not departure > _MAX_DEPARTURE * np.ptp(values) + 1e-9 * np.abs(values).max():
        return None
    has_corners = not _is_even(times) or not np.diff(values).all()
    chosen = "linear" if curve.has_header and has_corners else "cubic"
    if curve.keys.file or departure > np.ptp(values):
        warnings.warn(
            f"{curve.name} has rows between which a cubic spline and straight lines differ by "
            f"{departure:.3g}. The interpolation is {chosen}; choose linear or cubic, "
            + curve.keys.advice(f"interpolation: {chosen}"),
            stacklevel=1,
        )
    return chosen if curve.keys.file else None


def _is_even(times: Array) -> bool:
    spacings = np.diff(times)
    return bool(np.ptp(spacings) <= _UNEVENNESS * spacings.mean())


def waveform_spline(stored: Any) -> Any:
    """Return the piecewise polynomial through the rows of a stored waveform.

    An instrument's record of a time T has no sample at T itself. So even samples are continued in
    a straight line for one more spacing at each end.
    """
    from scipy.interpolate import CubicSpline, PPoly

    is_mapping = isinstance(stored, Mapping)
    times, values = np.array(stored["rows"] if is_mapping else stored).T
    slopes = np.diff(values) / np.diff(times)
    if is_mapping and stored["interpolation"] == "linear":
        pieces = np.array([slopes, values[:-1]])
    else:
        pieces = CubicSpline(times, values).c
    if len(times) < 4 or not _is_even(times):
        return PPoly(pieces, times)
    spacing = np.diff(times).max()
    pieces = np.pad(pieces, ((0, 0), (1, 1)))
    pieces[-2:, 0] = slopes[0], values[0] - spacing * slopes[0]
    pieces[-2:, -1] = slopes[-1], values[-1]
    return PPoly(pieces, np.concatenate([[times[0] - spacing], times, [times[-1] + spacing]]))
