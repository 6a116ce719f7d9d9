"""The line from the waveform generator to the sensor, which sees v = h ∗ u, with v(0) = 0."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.parsing.curves import read_curve

# After this many time constants, nothing is left of a first-order response.
_TIME_CONSTANTS = 30


class Response(NamedTuple):
    """The linear response of the line, described by its output for a step and for a ramp."""

    step_response: Callable[[Array], Array]
    """The step response: v(t) at t ≥ 0, for u = 1 from t = 0 on."""
    ramp_response: Callable[[Array], Array]
    """The ramp response: v(t) at t ≥ 0, for u = t."""
    duration: float
    """The time after which the impulse response is zero, or negligible."""
    speed: float
    """Roughly the highest angular frequency that passes."""

    @property
    def delay(self) -> float:
        """The time by which the line delays the centre of a pulse."""
        return float(self.duration - self.ramp_response(np.array(self.duration)))


def first_order_response(bandwidth: float) -> Response:
    """Return the response of the low-pass filter v̇ = bandwidth × (u − v)."""
    return Response(
        lambda t: -np.expm1(-bandwidth * t),
        lambda t: t + np.expm1(-bandwidth * t) / bandwidth,
        _TIME_CONSTANTS / bandwidth,
        bandwidth,
    )


def measured_response(table: Any) -> Response:
    """Return the response of a line whose impulse response h is a table of rows (t, h).

    h is linear between the rows and zero outside them, and is scaled to unit area.
    """
    from scipy.interpolate import PPoly

    times, values = np.array(table).T
    values = values / _area(times, values)
    slopes = np.diff(values) / np.diff(times)
    pieces = np.pad([slopes, values[:-1]], ((0, 0), (1, 1)))
    span = times[-1] - times[0]
    impulse = PPoly(pieces, np.concatenate([[-span], times, [times[-1] + span]]))
    speed = max(np.abs(values).max(), np.sqrt(np.abs(slopes).max()))
    return Response(impulse.antiderivative(), impulse.antiderivative(2), times[-1], 2 * speed)


def checked_impulse_response(source: Any) -> Any:
    """Return `pulse.response` as rows (t, h). Raises ValueError with the broken rule."""
    table = read_curve(source, "time")
    times, values = table.T
    if times[0] < 0:
        raise ValueError(f"starts at t = {times[0]:g}, but a response cannot come before its cause")
    if not abs(_area(times, values)) > 0.1 * _area(times, np.abs(values)):
        raise ValueError("must pass a constant control, but its area is next to zero")
    return table.tolist()


def _area(times: Array, values: Array) -> float:
    """Return the integral of `values` over `times`, by the trapezoid rule."""
    return float(np.diff(times) @ (values[1:] + values[:-1]) / 2)
