"""Pulse shapes. Within a step, control k is $u_k(t) = A_k f(s)$, for s = (t − t_start)/ΔT.

A pulse is an array with a row for each step: the amplitudes A_k, then, if the shape has a free
width, the width of each control in time units.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.expressions import read_number
from qctrl.core.registry import register
from qctrl.core.settings import Name, Real, Settings, as_list
from qctrl.model.response import (
    Response,
    checked_impulse_response,
    first_order_response,
    measured_response,
)
from qctrl.parsing.quantities import PositiveAngularFrequency, Quantity

# The smallest width, in steps. A narrower pulse needs too many substeps; shorten the step instead.
MIN_WIDTH_IN_STEPS = 0.005


def _amplitude_limits(value: Any) -> float | tuple[float, ...]:
    """Return `pulse.max_amplitude` as one checked number, or as a tuple of them."""
    several = isinstance(value, list | tuple | np.ndarray)
    try:
        limits = tuple(float(read_number(limit)) for limit in (value if several else [value]))
    except (TypeError, ValueError):
        limits = ()
    if not limits or not all(0 <= limit < np.inf for limit in limits):
        raise ValueError("must be a finite number ≥ 0, or a list with one for each control")
    return limits if several else limits[0]


class PulseShape(Settings):
    """Base of all pulse shapes: within a step, u_k(t) = A_k f(s), for s from 0 to 1.

    A subclass gives its smooth `envelope` f. Every shape takes the hardware's limits.

    Args:
        max_amplitude: a bound on each |A_k|, or a list with one for each control.
        max_norm: a bound on √(Σ A_k²), which holds beside `max_amplitude`.
        norm_controls: the controls in that sum. Default: all.
        zero_ends: hold the first and the last step at zero.
        bandwidth: the system sees v, where v̇ = bandwidth × (u − v) and v(0) = 0.
        response: instead, a measured impulse response: a file or rows (t, h). It is scaled to
            unit area.
    """

    group = "pulse"
    constant: ClassVar[bool] = False

    omit_if_default = ("max_norm", "norm_controls", "zero_ends", "bandwidth", "response")

    max_amplitude: Annotated[
        Any, PlainValidator(_amplitude_limits), Quantity("angular frequency")
    ] = 4.0
    max_norm: PositiveAngularFrequency | None = None
    norm_controls: Annotated[tuple[Name, ...] | None, BeforeValidator(as_list)] = None
    zero_ends: bool = False
    bandwidth: PositiveAngularFrequency | None = None
    response: Annotated[Any, AfterValidator(checked_impulse_response)] | None = None

    @model_validator(mode="after")
    def _check_hardware(self) -> Self:
        if self.bandwidth is not None and self.response is not None:
            raise InputError(
                f"pulse.bandwidth={self.bandwidth:g} must be null if pulse.response is given"
            )
        if self.norm_controls is not None and self.max_norm is None:
            raise InputError(f"pulse.norm_controls={list(self.norm_controls)} needs pulse.max_norm")
        return self

    @cached_property
    def line(self) -> Response | None:
        """The response of the line that carries the controls to the sensor, or None if ideal."""
        if self.response is not None:
            return measured_response(self.response)
        return None if self.bandwidth is None else first_order_response(self.bandwidth)

    def limits(self, controls: Sequence[str]) -> Array:
        """Return the largest amplitude that each of the `controls` can have on its own."""
        if isinstance(self.max_amplitude, tuple) and len(self.max_amplitude) != len(controls):
            raise InputError(
                f"pulse.max_amplitude={brief(self.max_amplitude)} must be one number, or one for "
                f"each of the {len(controls)} controls {', '.join(controls)}"
            )
        by_norm = np.where(self.in_norm(controls), self.max_norm or np.inf, np.inf)
        return np.minimum(self.max_amplitude, by_norm)

    def in_norm(self, controls: Sequence[str]) -> Array:
        """Return for each of the `controls` whether it counts towards `max_norm`."""
        named = controls if self.norm_controls is None else self.norm_controls
        if not named or not set(named) <= set(controls):
            raise InputError(
                f"pulse.norm_controls={brief(named)} must name some of {', '.join(controls)}"
            )
        return np.isin(controls, named) & (self.max_norm is not None)

    def mean_envelope(self, widest: bool = False) -> float:
        """Return the mean of |f| over a step, at the middle width or else at the `widest`."""
        width = np.array([(np.max if widest else np.mean)(self.width_range() or 1.0)])
        return float(np.abs(self.envelope((np.arange(256) + 0.5) / 256, width)).mean())

    @abstractmethod
    def envelope(self, s: Array, width: Array) -> Array:
        """Return f(s) for 0 ≤ s ≤ 1, with |f| ≤ 1.

        `width` is in steps, and broadcasts against `s`.
        """

    def width_range(self) -> tuple[float, float] | None:
        """Return the bounds of a free width, in steps, or None if the shape has none."""
        return None

    def width_derivative(self, s: Array, width: Array, envelope: Array) -> Array:
        """Return ∂f/∂width, given the `envelope` f. A shape with a free width must define it."""
        raise NotImplementedError(f"{type(self).__name__} has a width but no width_derivative")


@register("square")
class Square(PulseShape):
    """Piecewise-constant controls: $u_k(t) = A_k$ in a step. A pulse is (steps, controls).

    Args:
        max_amplitude: a bound on each |A_k|, or a list with one for each control. `PulseShape`
            has the other limits.

    Examples:
        >>> Square(max_amplitude=[1, 0.5], bandwidth=20).max_amplitude
        (1.0, 0.5)
    """

    constant = True

    def envelope(self, s: Array, width: Array) -> Array:
        return np.ones_like(s)


@register("gaussian")
class Gaussian(PulseShape):
    r"""A Gaussian pulse at the centre $t_c$ of each step, which is cut at the step's ends:

    $$u_k(t) = A_k e^{-(t - t_c)^2/w_k^2}$$

    A pulse is (steps, 2 × controls): the amplitudes $A_k$, then the widths $w_k$ in units of time.

    Args:
        min_width: the smallest w, in steps.
        max_width: the largest w, in steps.
        max_amplitude: a bound on each |A_k|, or a list with one for each control. `PulseShape`
            has the other limits.
    """

    min_width: Annotated[Real, Field(ge=MIN_WIDTH_IN_STEPS)] = 0.1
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
    r"""A Blackman pulse in each step, over which $s$ runs from 0 to 1:

    $$u_k(t) = A_k (0.42 - 0.5 \cos 2\pi s + 0.08 \cos 4\pi s)$$

    It is zero at both ends of each step. A pulse is (steps, controls).

    Args:
        max_amplitude: a bound on each |A_k|, or a list with one for each control. `PulseShape`
            has the other limits.
    """

    def envelope(self, s: Array, width: Array) -> Array:
        return 0.42 - 0.5 * np.cos(2 * np.pi * s) + 0.08 * np.cos(4 * np.pi * s)
