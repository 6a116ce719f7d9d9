"""How a problem's classical noise is sampled, and the names of its units."""

from __future__ import annotations

import math
from typing import Annotated

from pydantic import Field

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


class Sampling(Settings):
    group = "sampling"

    error: Annotated[Positive, Field(ge=1e-5, le=0.5)] = 0.002
    """The relative standard error that a result's F is sampled to."""
    members: Annotated[Count, Field(ge=4, le=65_536, multiple_of=2)] = 512
    """Of the ensemble that a gradient is taken over."""


class Units(Settings):
    """They label tables and plots, and change no number but the sensitivity in units."""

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
        """√((T + overhead)/F) in these units: per √Hz, if the time is in seconds or their parts."""
        if self.parameter is None or self.time is None:
            return None
        if self.time in _SECONDS_PER_UNIT:
            scale = self.parameter_scale * math.sqrt(_SECONDS_PER_UNIT[self.time])
            return value * scale, f"{self.parameter}/√Hz"
        return value * self.parameter_scale, f"{self.parameter}·√{self.time}"

    def of(self, symbol: str, unit: str | None) -> str:
        """An axis label."""
        return symbol if unit is None else f"{symbol} ({'µs' if unit == 'us' else unit})"
