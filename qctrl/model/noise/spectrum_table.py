"""Turns a measured spectrum, as an analyser or a script saved it, into rows (frequency, S)."""

from __future__ import annotations

import math
import re
import warnings
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.conversion import record_conversion
from qctrl.core.errors import brief
from qctrl.core.expressions import read_number
from qctrl.parsing.curve_units import axis_unit, density_factor
from qctrl.parsing.curves import Curve, read_curve
from qctrl.parsing.units import FREQUENCY, seconds_in, time_unit

# A power law is interpolated linearly between this many frequencies in each decade.
POINTS_PER_DECADE = 150
_MAX_DECADES = 100
# The interpolation matters if it changes the power between two rows by more than this fraction.
_POWER_TOLERANCE = 0.05
_AMPLITUDE_NAME = re.compile(r"asd|lsd|amplitude(spectral)?density|sqrt|√")


def read_spectrum(source: Any, one_sided_hz: bool, is_relative: bool) -> list[list[float]]:
    """Return rows (frequency, S) in the problem's units and the convention of `one_sided_hz`.

    `is_relative` says that β is a pure number. Raises ValueError with the broken rule.
    """
    curve = read_curve(source, "frequency", scale=(), reference=(), interpolation=("linear", "log"))
    if curve.x[0] < 0:
        raise ValueError(f"starts at the frequency {curve.x[0]:g}; give only those from 0 on")
    with np.errstate(all="ignore"):
        frequencies, density = _converted(curve, one_sided_hz, is_relative)
        if not (np.isfinite(frequencies).all() and np.isfinite(density).all()):
            raise ValueError("has numbers that are too large once they are converted")
        if _interpolation(curve, density) == "log":
            frequencies, density = _as_power_laws(frequencies, density)
    return np.column_stack([frequencies, density]).tolist()


def _converted(curve: Curve, one_sided_hz: bool, is_relative: bool) -> tuple[Array, Array]:
    """Return the frequencies and S. The header's convention takes the place of `one_sided_hz`."""
    values, text = _linear_values(curve)
    found = axis_unit(curve, FREQUENCY)
    power = 2 if _AMPLITUDE_NAME.match(curve.values.name) else 1
    in_cycles = one_sided_hz
    x_factor = 1.0
    y_factor = 1.0
    if found:
        unit, seconds = found
        x_factor = float(f"{unit.scale * seconds:.12g}")
        in_cycles = bool(unit.cycles) or (one_sided_hz and not unit.radians)
    elif text:
        seconds = seconds_in(time_unit())
        if "Hz" in text:
            raise ValueError(
                f"has values in {brief(text)}, but frequencies with no unit; give it with `units`, "
                + curve.keys.advice("units: Hz")
            )
    if text:
        y_factor, power = density_factor(curve, text, seconds, is_relative)
    elif x_factor != 1 and curve.keys.reference is None:
        raise ValueError(
            f"has frequencies in {curve.axis.unit}, but no unit for its values, which could be a "
            f"density for each {curve.axis.unit} or in the problem's units; give both with "
            "`units`, " + curve.keys.advice(f"units: [{curve.axis.unit}, Hz^2/Hz]")
        )
    y_factor *= 1.0 if curve.keys.scale is None else curve.keys.scale**2
    # A density per hertz is one-sided, as analysers give it, unless the header says otherwise.
    words = " ".join([curve.values.label, *curve.table.titles]).lower()
    stated = re.search(r"\b(one|single|two|double)[ _-]?sided", words.replace("_", " "))
    is_one_sided = stated[1] in ("one", "single") if stated and curve.has_header else in_cycles
    x_factor *= math.tau ** (in_cycles - one_sided_hz)
    y_factor *= 2.0 ** (one_sided_hz - is_one_sided)
    if found or (x_factor, y_factor, power) != (1, 1, 1):
        sides = "one-sided" if is_one_sided else "two-sided"
        x_name, y_name = ("f", "one-sided S(f)") if one_sided_hz else ("ω", "two-sided S(ω)")
        record_conversion(
            "table",
            f"a {sides} density in {text or 'no unit'} against {curve.axis.unit or 'no unit'}",
            f"{x_name} = {x_factor:g} × frequency, {y_name} = {y_factor:g} × value"
            + "²" * (power == 2),
        )
    return x_factor * curve.x, y_factor * values**power


def _linear_values(curve: Curve) -> tuple[Array, str]:
    """Return the values and their unit, with decibels turned into multiples of `reference`."""
    in_decibels = curve.values.unit.lower().startswith("db") or curve.values.name in ("db", "dbm")
    if (reference := curve.keys.reference) is None:
        if in_decibels:
            raise ValueError(
                "is in decibels, so it needs `reference`, the spectral density at 0 dB, "
                + curve.keys.advice("reference: 1e-3 Hz^2/Hz")
            )
        if curve.y.min() < 0:
            raise ValueError(
                f"must not be negative, but is {curve.y.min():g} at {curve.x[curve.y.argmin()]:g}; "
                "is it in decibels? Then give `reference`, the spectral density at 0 dB"
            )
        return curve.y, curve.values.unit
    if curve.values.unit and not in_decibels:
        raise ValueError(f"has a `reference`, but is in {brief(curve.values.unit)}, not decibels")
    number, _, unit = str(reference).strip().partition(" ")
    try:
        level = read_number(number)
    except ValueError:
        level = math.nan
    if not level > 0:
        raise ValueError(
            f"has reference={brief(reference)}, which must be a positive number, perhaps followed "
            "by a space and its unit"
        )
    is_amplitude = re.search(r"√|sqrt|rt|root|\^\(?(0\.5|1/2)", unit) or (
        not unit and _AMPLITUDE_NAME.match(curve.values.name)
    )
    return level * 10 ** (curve.y / (20 if is_amplitude else 10)), unit.strip()


def _interpolation(curve: Curve, density: Array) -> str:
    """Return how the rows are joined, and warn if no key says so although it matters.

    It matters on a logarithmic grid, where straight lines overstate the power of a steep spectrum.
    """
    if curve.keys.interpolation:
        return curve.keys.interpolation
    x = curve.x
    widths = np.diff(x)
    wide = (x[:-1] > 0) & (x[1:] >= 1.5 * x[:-1]) & (density[:-1] > 0) & (density[1:] > 0)
    if not wide.any() or (len(x) > 2 and widths[-1] < 1.9 * widths[0]):
        return "linear"
    # For S ∝ f^a, the power is Δln f times the logarithmic mean of f S at the two ends.
    logs = np.log(x * density)
    exponent = np.diff(logs) + 1e-12
    as_power_law = np.diff(np.log(x)) * (x * density)[:-1] * np.expm1(exponent) / exponent
    as_line = widths * (density[1:] + density[:-1]) / 2
    if np.abs(as_line / as_power_law - 1)[wide].max() <= _POWER_TOLERANCE:
        return "linear"
    ratios = np.diff(np.log(x[x > 0]))
    is_logarithmic = len(ratios) > 1 and ratios.max() < 2.5 * ratios.min()
    chosen = "log" if curve.has_header and is_logarithmic else "linear"
    if curve.keys.file:
        how = "power laws" if chosen == "log" else "straight lines"
        warnings.warn(
            f"{curve.name} has rows so far apart that the interpolation matters. They are joined "
            f"by {how}; choose log or linear, {curve.keys.advice(f'interpolation: {chosen}')}",
            stacklevel=1,
        )
    return chosen


def _as_power_laws(frequencies: Array, density: Array) -> tuple[Array, Array]:
    """Return finer rows, which follow a power law between each two positive rows."""
    positive = frequencies[frequencies > 0]
    decades = min(math.log10(positive[-1]) - math.log10(positive[0]), _MAX_DECADES)
    grid = np.geomspace(positive[0], positive[-1], 2 + int(POINTS_PER_DECADE * decades))[1:-1]
    above = np.searchsorted(frequencies, grid)
    # A new row must not all but repeat an old one.
    is_new = np.minimum(frequencies[above] / grid, grid / frequencies[above - 1]) > 1.001
    grid = grid[is_new & (density[above] > 0) & (density[above - 1] > 0)]
    logs = np.interp(np.log(grid), np.log(positive), np.log(density[frequencies > 0]))
    order = np.argsort(merged := np.concatenate([frequencies, grid]))
    return merged[order], np.concatenate([density, np.exp(logs)])[order]
