"""Numbers with their standard errors, as text."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

# A Fisher information is a square, so rounding leaves far less than 1e-16 of one that is zero.
_ROUNDING = 1e-22


def with_error(value: float, error: float, digits: int = 7) -> str:
    """Return text such as "0.8898 ± 0.0012", or `value` to `digits` digits if it has no error."""
    if not error or not math.isfinite(value):
        return f"{value:.{digits}g}"
    return f"{_round_to_error(value, error)} ± {error:#.2g}".rstrip(".")


def with_concise_error(value: float, error: float, digits: int) -> str:
    """Return a value and its error in concise notation, as in "0.8898(12)".

    Where that notation does not apply, this returns what `with_error` does.
    """
    if not 0 < error < min(abs(value), 10) or "e" in (text := _round_to_error(value, error)):
        return with_error(value, error, digits)
    decimals = len(text.partition(".")[2])
    return f"{text}({max(1, round(error * 10**decimals))})"


def _round_to_error(value: float, error: float) -> str:
    """Return `value`, rounded at the second significant digit of its `error`."""
    digits = 2
    if 0 < error < abs(value):
        digits += math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
    return f"{value:#.{min(digits, 10)}g}".rstrip(".")


def without_rounding_error(information: float, largest: float) -> float:
    """Return a Fisher information, or 0 if it is only a rounding error of the `largest` one."""
    return 0.0 if abs(information) < _ROUNDING * largest else information


def information_with_error(value: float, error: float, largest: float, digits: int = 7) -> str:
    """Return `with_error` of a Fisher information, in which rounding errors are printed as 0."""
    value = without_rounding_error(value, largest)
    return with_error(value, without_rounding_error(error, largest), digits)


def scale_of(summary: Mapping[str, Any]) -> float:
    """Return the largest F(T)/T that a run's `result.json` shows to be possible, or 0."""
    largest = max(summary.get(key) or 0.0 for key in ("qfi", "qfi_bound", "qfi_no_control"))
    return float(largest and largest / summary["problem"]["time"]["total"])
