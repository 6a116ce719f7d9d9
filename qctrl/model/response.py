"""The line from the waveform generator to the sensor, which sees v = h ∗ u, with v(0) = 0."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.conversion import record_conversion
from qctrl.parsing.curve_units import check_linear, converted_times
from qctrl.parsing.curves import Curve, read_curve

# After this many time constants, nothing is left of a first-order response.
_TIME_CONSTANTS = 30
# Below this fraction of its peak, a measured response is its baseline.
_BASELINE = 0.05
# The slope of a step response is sampled at about this many times, if it has fewer rows.
_SLOPE_SAMPLES = 64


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
    curve = read_curve(source, "time", kind=("impulse", "step"))
    check_linear(curve)
    with np.errstate(all="ignore"):
        times = converted_times(curve, "response")
        values = curve.y
        if _is_step_response(curve):
            times, values = _slope(times, values)
            record_conversion("response", "a step response", "its slope")
        if times[0] < 0:
            times, values = _causal(times, values, curve.name)
        if not np.inf > abs(_area(times, values)) > 0.1 * _area(times, np.abs(values)):
            raise ValueError("must pass a constant control, but its area is next to zero")
    return np.column_stack([times, values]).tolist()


def _is_step_response(curve: Curve) -> bool:
    """Return whether the key or the header says so. A curve that only looks so is in doubt."""
    if curve.keys.kind:
        return curve.keys.kind == "step"
    if "impulse" in curve.values.name:
        return False
    sizes = np.abs(curve.y)
    stays_high = sizes[-1] > 0.5 * sizes.max() > sizes[0]
    if "step" in curve.values.name:
        return True
    doubt = (
        "rises and stays high, as the response to a step does; say which it is with `kind`, step "
        f"or impulse, {curve.keys.advice('kind: step')}"
    )
    if stays_high and curve.has_header:
        raise ValueError(doubt)
    if stays_high and curve.keys.file:
        warnings.warn(f"{curve.name} is read as an impulse response, but {doubt}", stacklevel=1)
    return False


def _slope(times: Array, values: Array) -> tuple[Array, Array]:
    """Return the impulse response, as the slope of a monotone cubic through a step response."""
    from scipy.interpolate import PchipInterpolator

    parts = max(2, _SLOPE_SAMPLES // len(times)) if len(times) < _SLOPE_SAMPLES**2 else 1
    rows = np.arange(len(times))
    finer = np.interp(np.linspace(0, rows[-1], parts * rows[-1] + 1), rows, times)
    return finer, np.gradient(PchipInterpolator(times, values)(finer), finer)


def _causal(times: Array, values: Array, name: str) -> tuple[Array, Array]:
    """Return a response that has times before 0 as one that starts at 0.

    A baseline before the trigger is cut off. A response that has begun before 0 is delayed.
    """
    onset = int(np.argmax(np.abs(values) > _BASELINE * np.abs(values).max()))
    start = times[max(onset - 1, 0)] if times[onset] < 0 else 0.0
    if start < 0:
        warnings.warn(
            f"{name} responds before t = 0, which no line can, so it is delayed by {-start:g}",
            stacklevel=1,
        )
    later = times > start
    first = np.interp(start, times, values)
    return np.append(0, times[later] - start), np.append(first, values[later])


def _area(times: Array, values: Array) -> float:
    """Return the integral of `values` over `times`, by the trapezoid rule."""
    return float(np.diff(times) @ (values[1:] + values[:-1]) / 2)
