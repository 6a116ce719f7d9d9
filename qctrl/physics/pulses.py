"""Pulse shapes. Within a step, control k is u_k(t) = A_k f(s), for s = (t − t_start)/ΔT.

A pulse is an array with a row for each step: the amplitudes A_k, then, if the shape has a free
width, the width of each control in time units.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.expressions import read_number
from qctrl.core.registry import register
from qctrl.core.settings import Real, Settings

# The smallest width, in steps. A narrower pulse needs too many substeps; shorten the step instead.
NARROWEST = 0.005


def _amplitude_limits(value: Any) -> float | tuple[float, ...]:
    several = isinstance(value, list | tuple | np.ndarray)
    try:
        limits = tuple(float(read_number(limit)) for limit in (value if several else [value]))
    except (TypeError, ValueError):
        limits = ()
    if not limits or not all(0 <= limit < np.inf for limit in limits):
        raise ValueError("must be a finite number ≥ 0, or a list with one for each control")
    return limits if several else limits[0]


class PulseShape(Settings):
    """Base of all pulse shapes. A subclass gives its `envelope`, which must be smooth in a step."""

    group = "pulse"
    constant: ClassVar[bool] = False

    max_amplitude: Annotated[Any, PlainValidator(_amplitude_limits)] = 4.0

    @abstractmethod
    def envelope(self, s: Array, width: Array) -> Array:
        """f(s) for 0 ≤ s ≤ 1, with |f| ≤ 1. `width`, in steps, broadcasts against `s`."""

    def width_range(self) -> tuple[float, float] | None:
        """The bounds of a free width, in steps, or None if the shape has none."""
        return None

    def width_derivative(self, s: Array, width: Array, envelope: Array) -> Array:
        """∂f/∂width, which a shape with a free width must give. `envelope` is f."""
        raise NotImplementedError(f"{type(self).__name__} has a width but no width_derivative")


@register("square")
class Square(PulseShape):
    """f = 1: piecewise-constant controls."""

    constant = True

    def envelope(self, s: Array, width: Array) -> Array:
        return np.ones_like(s)


@register("gaussian")
class Gaussian(PulseShape):
    """f = exp(−((t − t_centre)/width)²), cut at the ends of its step. The bounds are in steps."""

    min_width: Annotated[Real, Field(ge=NARROWEST)] = 0.1
    max_width: Annotated[Real, Field(le=1000)] = 2.0

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.min_width > self.max_width:
            raise InputError(
                f"pulse.min_width={self.min_width:g} must not exceed "
                f"pulse.max_width={self.max_width:g}"
            )
        return self

    def envelope(self, s: Array, width: Array) -> Array:
        return np.exp(-np.square((s - 0.5) / width))

    def width_range(self) -> tuple[float, float]:
        return self.min_width, self.max_width

    def width_derivative(self, s: Array, width: Array, envelope: Array) -> Array:
        return envelope * (2 * np.square(s - 0.5)) / (width * width * width)


@register("blackman")
class Blackman(PulseShape):
    """f = 0.42 − 0.5 cos 2πs + 0.08 cos 4πs: zero at both ends of a step, and 1 at its centre."""

    def envelope(self, s: Array, width: Array) -> Array:
        return 0.42 - 0.5 * np.cos(2 * np.pi * s) + 0.08 * np.cos(4 * np.pi * s)
