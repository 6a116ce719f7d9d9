"""How a problem's classical noise is sampled, and the names of its units."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager
from typing import Annotated

from pydantic import Field

from qctrl.core.conversion import ProblemUnits, converting_to
from qctrl.core.settings import Count, Positive, Settings
from qctrl.parsing.units import ANGULAR_FREQUENCY, SECONDS, TIME

UnitName = Annotated[str, Field(min_length=1, max_length=20)]


class Sampling(Settings):
    """The precision with which classical noise is sampled."""

    group = "sampling"

    error: Annotated[Positive, Field(ge=1e-5, le=0.5)] = 0.002
    """The relative standard error that a result's F is sampled to."""
    members: Annotated[Count, Field(ge=4, le=65_536, multiple_of=2)] = 512
    """The number of noise realisations that a gradient is averaged over."""


class Units(Settings):
    """The units that quantities are converted to, and that tables and plots show.

    They change no bare number.
    """

    group = "units"

    time: UnitName | None = None
    """The unit of time. With s, ms, us, ns or ps, keys may be quantities such as 8us or 5MHz."""
    control: UnitName | None = None
    """The name of the unit of the controls."""
    parameter: UnitName | None = None
    """The name of the unit of the parameter."""
    parameter_scale: Positive = 1.0
    """How many `parameter` units the value 1 is."""

    def converting(self) -> AbstractContextManager[None]:
        """Return a context in which the quantities in settings are converted to these units."""
        return converting_to(ProblemUnits(self.time, self.parameter, self.parameter_scale))

    def sensitivity(self, value: float) -> tuple[float, str] | None:
        """Return the sensitivity √((T + overhead)/F) in these units, and the name of its unit.

        It is per √Hz if the unit of time is a second or a part of one. Without the units of the
        time and the parameter, the result is None.
        """
        if self.parameter is None or self.time is None:
            return None
        if self.time in SECONDS:
            scale = self.parameter_scale * math.sqrt(SECONDS[self.time])
            return value * scale, f"{self.parameter}/√Hz"
        return value * self.parameter_scale, f"{self.parameter}·√{self.time}"

    @property
    def of_controls(self) -> str | None:
        """The name of the unit of the controls. Default: radians per unit of time."""
        return self.control or ANGULAR_FREQUENCY.unit_name(self.time)

    def with_time_unit(self, time: float) -> str:
        """Return a time as text, with its unit if there is one."""
        return f"{time:g} {TIME.unit_name(self.time) or ''}".rstrip()

    def of(self, symbol: str, unit: str | None) -> str:
        """Return an axis label: the `symbol`, with its `unit` in brackets if it has one."""
        return symbol if unit is None else f"{symbol} ({'µs' if unit == 'us' else unit})"
