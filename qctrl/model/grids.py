"""The grid in time, and the window of parameter values."""

from __future__ import annotations

import math
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.settings import Count, NonNegative, Positive, Settings
from qctrl.parsing.quantities import Quantity

MAX_STEPS = 100_000

# The range is wide enough for any unit of time, and F ~ T² and its square cannot overflow in it.
Duration = Annotated[Positive, Field(ge=1e-30, le=1e30), Quantity("time")]


class Time(Settings):
    """The grid of a pulse: T/ΔT equal steps, in any unit of time.

    Args:
        dt: ΔT, the length of a step.
        total: T, the sensing time. It must be a whole number of steps.
        overhead: the dead time of each shot, for preparation and readout.

    Examples:
        >>> Time(dt=0.5, total=10).steps
        20
    """

    group = "time"
    omit_if_default = ("overhead",)

    dt: Duration = 0.1
    total: Duration = 10.0
    overhead: Annotated[NonNegative, Field(le=1e30), Quantity("time")] = 0.0

    @model_validator(mode="after")
    def _check_steps(self) -> Self:
        total = brief(self.total)
        dt = brief(self.dt)
        ratio = self.total / self.dt
        if ratio > MAX_STEPS + 0.5:
            raise InputError(
                f"time.total={total} is {ratio:.3g} steps of time.dt={dt}; "
                f"the limit is {MAX_STEPS:,}"
            )
        if abs(ratio - round(ratio)) > 1e-9 * ratio:
            nearest = (brief(n * self.dt) for n in (math.floor(ratio), math.ceil(ratio)) if n)
            raise InputError(
                f"time.total={total} is not a whole number of steps of time.dt={dt}; "
                f"nearest: {', '.join(nearest)}"
            )
        return self

    @property
    def steps(self) -> int:
        """The number of steps, T/ΔT."""
        return round(self.total / self.dt)

    @property
    def edges(self) -> Array:
        """The start of each step and then T, as (steps + 1,)."""
        return np.arange(self.steps + 1) * self.total / self.steps


class Window(Settings):
    """The values of one parameter over which a pulse or policy is evaluated."""

    group = "window"

    half_width: Annotated[Positive, Quantity("parameter")] | None = None
    """How far the window reaches. Default: the offset that adds a phase of π by time T."""
    points: Annotated[Count, Field(ge=2, le=10_001)] = 41
    """The number of evenly spaced values in the window."""


def trapezoid_weights(points: int) -> Array:
    """Return the weights (points,) that give the trapezoid mean of evenly spaced values."""
    weights = np.full(points, 1 / (points - 1))
    weights[[0, -1]] /= 2
    return weights
