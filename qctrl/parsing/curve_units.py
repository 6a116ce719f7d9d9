"""Converts the columns of a curve to the units of the problem that is being built."""

from __future__ import annotations

import math
import re
import warnings

from qctrl.core.arrays import Array
from qctrl.core.conversion import record_conversion
from qctrl.core.errors import brief
from qctrl.parsing.curves import Curve
from qctrl.parsing.headers import unit_mentioned
from qctrl.parsing.units import (
    ANGULAR_FREQUENCY,
    TIME,
    Dimension,
    Unit,
    read_unit,
    seconds_in,
    time_unit,
)

# An oscilloscope's increment is in seconds, unless a sample would then last more units than this.
_MAX_INCREMENT = 100
# A density is a power per bandwidth, or an amplitude per root of bandwidth.
_DENSITY = re.compile(
    r"(.+?) ?(?:/|per) ?(?:(√|sqrt|rt|root) ?\(?)?([kMGm]?Hz)\)?(\^\(?(?:0\.5|1/2)\)?)?"
)


def checked_unit(curve: Curve, text: str, dimension: Dimension | None = None) -> Unit:
    """Return a unit of one of the curve's columns. Raises ValueError, which names `units`."""
    try:
        unit = read_unit(text)
        if dimension:
            dimension.check(unit)
    except ValueError as error:
        advice = curve.keys.advice("units: [axis, values]")
        raise ValueError(f"has a column that {error}; correct it with `units`, {advice}") from None
    return unit


def axis_unit(curve: Curve, dimension: Dimension) -> tuple[Unit, float] | None:
    """Return the unit of the axis and the seconds in the problem's unit of time, if it has one.

    A problem without `units.time` is taken to have the unit of the file.
    """
    if not curve.axis.unit:
        if not curve.keys.units and (mentioned := unit_mentioned(curve.table.titles)):
            warnings.warn(
                f"{curve.name} speaks of {mentioned}, but its columns have no units and are not "
                f"converted; give them with `units`, {curve.keys.advice(f'units: {mentioned}')}",
                stacklevel=1,
            )
        return None
    unit = checked_unit(curve, curve.axis.unit, dimension)
    if time_unit() is not None:
        return unit, seconds_in(time_unit())
    warnings.warn(
        f"{curve.name} is in {unit.text}, but units.time is not set, so the problem is taken to "
        "have the same unit of time",
        stacklevel=1,
    )
    return unit, unit.scale**unit.seconds


def converted_times(curve: Curve, field: str) -> Array:
    """Return the times of a curve in the problem's unit, and record that for the run to print."""
    if curve.axis.name == "increment" and not curve.axis.unit and time_unit() is not None:
        if curve.x[1] - curve.x[0] <= _MAX_INCREMENT * seconds_in(time_unit()):
            found: tuple[Unit, float] | None = read_unit("s"), seconds_in(time_unit())
        else:
            record_conversion(field, "an increment with no unit", f"taken in {time_unit()}")
            return curve.x
    else:
        found = axis_unit(curve, TIME)
    if found is None:
        return curve.x
    unit, seconds = found
    factor = float(f"{unit.scale / seconds:.12g}")
    record_conversion(field, f"times in {unit.text}", f"× {factor:g}")
    return curve.x * factor


def converted_signal(curve: Curve, field: str) -> Array:
    """Return the values of a waveform. A frequency becomes an angular one, and volts stay."""
    text = curve.values.unit
    check_linear(curve)
    if curve.keys.scale is not None or not text:
        return curve.y * (1.0 if curve.keys.scale is None else curve.keys.scale)
    try:
        unit = read_unit(text)
    except ValueError:
        unit = None
    if unit is None or not unit.is_frequency:
        record_conversion(field, f"values in {brief(text)}", "taken as they are")
        return curve.y
    factor = ANGULAR_FREQUENCY.factor(unit, time_unit() or curve.axis.unit or None)
    record_conversion(field, f"values in {text}", f"× {factor:g}")
    return curve.y * factor


def check_linear(curve: Curve) -> None:
    """Raise ValueError if a signal in time is given in decibels, which lose its sign."""
    if curve.values.unit.lower().startswith("db"):
        raise ValueError(f"is in {brief(curve.values.unit)}, but must be on a linear scale")


def density_factor(curve: Curve, text: str, seconds: float, is_relative: bool) -> tuple[float, int]:
    """Return (c, p), such that c × value^p is the density of β² for each cycle per unit of time.

    `text` is the unit of the values, and `seconds` the problem's unit of time. β is an angular
    frequency, or a pure number if it `is_relative`. `scale` takes the place of its conversion.
    """
    if match := _DENSITY.fullmatch(text):
        power = 2 if match[2] or match[4] else 1
        bandwidth = read_unit(match[3]).scale * seconds
        spelled = re.sub(r"[ _]?rms", "", match[1], flags=re.I)
        top = Unit("1", 1.0) if spelled == "1" else checked_unit(curve, spelled)
    else:
        # S(ω) is in rad²/s, which is (rad/s)² for each hertz.
        unit = checked_unit(curve, text)
        # A density for each rad/s may or may not include the 1/2π.
        if unit.cycles or unit.other or unit.seconds != -1 or "/(rad" in text:
            raise ValueError(
                f"has values in {unit.text}, which is no spectral density such as Hz^2/Hz, "
                "rad/us/sqrt(MHz) or rad^2/us; correct it with `units`, "
                + curve.keys.advice("units: [Hz, Hz^2/Hz]")
            )
        return unit.scale * seconds, 1
    if curve.keys.scale is not None:
        return 1 / bandwidth, power
    if top.other or top.seconds * power != (0 if is_relative else -2):
        raise ValueError(
            f"has values in {brief(text)}, which cannot be converted to those of β; give `scale`, "
            f"the β in the problem's units for a signal of 1, {curve.keys.advice('scale: 0.176')}"
        )
    square = (top.scale * math.tau**top.cycles / seconds**top.seconds) ** power
    return square / bandwidth, power
