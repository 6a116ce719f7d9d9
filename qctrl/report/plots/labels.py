"""The labels of axes, each with its unit."""

from __future__ import annotations

from qctrl.parsing.units import ANGULAR_FREQUENCY, TIME
from qctrl.problem.problem import Problem
from qctrl.report.plots.style import unknown_symbol

# A problem without `units.time` is in whatever units its numbers were given in.
_NO_UNIT = "arb. u."


def with_unit(symbol: str, unit: str | None) -> str:
    """Return the label of a quantity that has a dimension, with its unit in brackets."""
    return f"{symbol} ({unit or _NO_UNIT})"


def time_label(problem: Problem, symbol: str = "t", power: str = "") -> str:
    """Return the label of a time, or of a `power` of one such as "²"."""
    unit = _time_unit(problem)
    return with_unit(symbol, unit and unit + power)


def frequency_label(problem: Problem, symbol: str) -> str:
    """Return the label of an angular frequency."""
    return with_unit(symbol, ANGULAR_FREQUENCY.unit_name(problem.units.time))


def spectrum_label(problem: Problem) -> str:
    """Return the label of the spectral density of a detuning."""
    rate = ANGULAR_FREQUENCY.unit_name(problem.units.time)
    return with_unit("S(ω)", rate and rate.replace("rad", "rad²"))


def unknown_label(problem: Problem, prefix: str = "") -> str:
    """Return the label of the first unknown, whose symbol may get a `prefix` such as "Δ"."""
    return with_unit(prefix + unknown_symbol(problem), problem.unit_of_unknown)


def information_label(problem: Problem, symbol: str, per_time: bool = True) -> str:
    """Return the label of a Fisher information, which has the unit of 1/θ², or of one per time."""
    time = _time_unit(problem)
    if time is None:
        return with_unit(symbol, None)
    if _is_frequency(problem):
        return with_unit(symbol, time if per_time else f"{time}²")
    squared = _squared_unknown(problem)
    return with_unit(symbol, f"1/({squared} {time})" if per_time else f"1/{squared}")


def variance_label(problem: Problem, symbol: str, times_time: bool = False) -> str:
    """Return the label of a variance of the unknown, or of one that is multiplied by a time."""
    time = _time_unit(problem)
    return with_unit(symbol, time and _squared_unknown(problem) + f" {time}" * times_time)


def _time_unit(problem: Problem) -> str | None:
    return TIME.unit_name(problem.units.time)


def _is_frequency(problem: Problem) -> bool:
    """Return whether the only unknown is a rate or an angular frequency."""
    is_single = len(problem.unknown_values) == 1
    return is_single and problem.unit_checks.dimension_of_unknown() is not None


def _squared_unknown(problem: Problem) -> str:
    """Return the square of the unknown's unit. [θ] stands for a unit that is not known."""
    if len(problem.unknown_values) > 1:
        return "[θ]²"
    unit = problem.unit_of_unknown or f"[{unknown_symbol(problem)}]"
    return f"({unit})²" if "/" in unit else f"{unit}²"
