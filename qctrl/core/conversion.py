"""The state that lets a key be converted to the units of the problem that is being built.

A key such as `total="8us"` cannot become a number until the problem's unit of time is known. A
`Problem` validates its parts inside `converting_to`. Outside, a validator that needs the unit
raises `UnitsUnknownError`, and `Settings` puts off the validation of that part.
"""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

from qctrl.core.errors import QctrlError


class UnitsUnknownError(QctrlError):
    """A quantity was met before the problem's units are known.

    It is not a ValueError, so that it passes through pydantic and through a reader's handlers.
    """


class ProblemUnits(NamedTuple):
    """The keys of `units` that a conversion depends on."""

    time: str | None
    parameter: str | None = None
    parameter_scale: float = 1.0


class Conversion(NamedTuple):
    """How one quantity became a number."""

    key: str
    given: str
    """The quantity as the user gave it, such as "5MHz"."""
    result: str
    """What it became, such as "2π × 5 MHz = 31.4159 rad/µs"."""
    time_unit: str | None
    """The problem's unit of time, or None if the result does not depend on it."""
    unit: str = ""
    """The unit that was given, if the key is a number or a list of them."""


_units: ContextVar[ProblemUnits | None] = ContextVar("units", default=None)
_conversions: ContextVar[list[Conversion] | None] = ContextVar("conversions", default=None)


@contextlib.contextmanager
def converting_to(units: ProblemUnits) -> Iterator[None]:
    """Convert the quantities of all settings that are validated in a block to these `units`."""
    token = _units.set(units)
    try:
        yield
    finally:
        _units.reset(token)


def problem_units() -> ProblemUnits:
    """Return the units of the problem that is being built, or raise UnitsUnknownError."""
    if (units := _units.get()) is None:
        raise UnitsUnknownError("a quantity can be converted only as part of a Problem")
    return units


@contextlib.contextmanager
def collecting_conversions() -> Iterator[list[Conversion]]:
    """Yield the list that receives the conversions that are recorded in a block."""
    found: list[Conversion] = []
    token = _conversions.set(found)
    try:
        yield found
    finally:
        _conversions.reset(token)


def record_conversion(field: str, given: str, result: str, unit: str = "") -> None:
    """Record that `given`, in a `field` of the settings being validated, became `result`."""
    if (found := _conversions.get()) is not None:
        units = _units.get()
        is_angle = result.endswith(" rad")
        time = None if units is None or is_angle else units.time
        found.append(Conversion(field, given, result, time, unit))


def is_pint_quantity(value: Any) -> bool:
    """Return whether `value` is a pint Quantity, without importing pint."""
    pint = sys.modules.get("pint")
    return pint is not None and isinstance(value, getattr(pint, "Quantity", ()))
