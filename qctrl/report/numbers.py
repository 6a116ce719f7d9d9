"""Numbers with their standard errors, as text."""

from __future__ import annotations

import math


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
