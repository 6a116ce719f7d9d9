"""How a problem's classical noise is sampled, and the names of its units."""

from __future__ import annotations

import math
from typing import Annotated

from pydantic import Field

from qctrl.core.errors import InputError
from qctrl.core.settings import Count, Positive, Settings

_SECONDS_PER_UNIT = {
    "s": 1.0,
    "ms": 1e-3,
    "us": 1e-6,
    "µs": 1e-6,
    "μs": 1e-6,
    "ns": 1e-9,
    "ps": 1e-12,
}

UnitName = Annotated[str, Field(min_length=1, max_length=20)]


def time_factor(given: str, wanted: str) -> float:
    """Return how many units of time `wanted` make one `given`."""
    if given != wanted and not {given, wanted} <= set(_SECONDS_PER_UNIT):
        raise InputError(f"times in {given} cannot be converted to units.time={wanted}")
    return 1.0 if given == wanted else _SECONDS_PER_UNIT[given] / _SECONDS_PER_UNIT[wanted]


class Sampling(Settings):
    """The precision with which classical noise is sampled."""

    group = "sampling"

    error: Annotated[Positive, Field(ge=1e-5, le=0.5)] = 0.002
    """The relative standard error that a result's F is sampled to."""
    members: Annotated[Count, Field(ge=4, le=65_536, multiple_of=2)] = 512
    """The number of noise realisations that a gradient is averaged over."""


class Units(Settings):
    """The names of the units in tables and plots. They change no number but the sensitivity."""

    group = "units"

    time: UnitName | None = None
    """The name of the unit of time. s, ms, us, ns or ps gives the sensitivity per √Hz."""
    control: UnitName | None = None
    """The name of the unit of the controls."""
    parameter: UnitName | None = None
    """The name of the unit of the parameter."""
    parameter_scale: Positive = 1.0
    """How many `parameter` units the value 1 is."""

    def sensitivity(self, value: float) -> tuple[float, str] | None:
        """Return the sensitivity √((T + overhead)/F) in these units, and the name of its unit.

        It is per √Hz if the unit of time is a second or a part of one. Without the units of the
        time and the parameter, the result is None.
        """
        if self.parameter is None or self.time is None:
            return None
        if self.time in _SECONDS_PER_UNIT:
            scale = self.parameter_scale * math.sqrt(_SECONDS_PER_UNIT[self.time])
            return value * scale, f"{self.parameter}/√Hz"
        return value * self.parameter_scale, f"{self.parameter}·√{self.time}"

    def of(self, symbol: str, unit: str | None) -> str:
        """Return an axis label: the `symbol`, with its `unit` in brackets if it has one."""
        return symbol if unit is None else f"{symbol} ({'µs' if unit == 'us' else unit})"
