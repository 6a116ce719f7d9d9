"""Replaces a Python function of time by samples, which can be stored, and joins them again."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.model.grids import Time
from qctrl.model.signals.resolution import jump_message
from qctrl.parsing.curves import MAX_SAMPLES

Function = Callable[[float], complex]

# The largest error of the spline through the samples, relative to the function's largest value.
_MAX_ERROR = 1e-8
# At a kink that error falls too slowly. The mean error then counts, relative to the mean value.
_MAX_MEAN_ERROR = 1e-7
# The spline is checked at this many times, which leave no gap of time.total / 100,000.
_VALIDATION_POINTS = 2**17


def sample_function(function: Function, time: Time) -> Array:
    """Return even samples (steps, samples) of each step, with both ends, that a spline can join.

    The function may jump where one step meets the next. Raises InputError if no samples will do.
    """
    times = _validation_times(function, time)
    expected = _values(function, times)
    if np.all(expected == expected[0]):
        warnings.warn(
            f"system has a function of t with one value at all {len(times):,} times that were "
            "tried, so any pulse between them is missed; give a constant as a number",
            stacklevel=1,
        )
    close_on_average = None
    count = 4
    while count == 4 or count * time.steps <= 4 * MAX_SAMPLES:
        fractions = np.clip(np.linspace(0, 1, count + 1), 1e-10, 1 - 1e-10)
        samples = _values(function, time.edges[:-1, None] + time.dt * fractions)
        errors = np.abs(join_samples(samples, time.total)(times) - expected)
        if errors.max() <= _MAX_ERROR * np.abs(expected).max():
            return samples
        if close_on_average is None and errors.mean() <= _MAX_MEAN_ERROR * np.abs(expected).mean():
            close_on_average = samples
        count *= 2
    if close_on_average is not None:
        return close_on_average
    raise InputError(_refusal_message(function, time, times, expected, errors))


def join_samples(samples: Array, total: float) -> Any:
    """Return the piecewise polynomial that joins each step's samples by a cubic spline."""
    from scipy.interpolate import CubicSpline, PPoly

    knots = np.linspace(0, total / len(samples), samples.shape[1])
    pieces = CubicSpline(knots, samples, axis=1).c.swapaxes(1, 2).reshape(4, -1)
    return PPoly(pieces, np.linspace(0, total, pieces.shape[1] + 1))


def _values(function: Function, times: Array) -> Array:
    """Return `function` at each of `times`. Raises InputError if it is not finite."""
    values = np.array([complex(function(t)) for t in times.ravel().tolist()])
    if not np.isfinite(values).all():
        when = times.ravel()[np.isfinite(values).argmin()]
        raise InputError(f"system has a function of t that is not finite at t = {when:.6g}")
    return values.reshape(times.shape)


def _validation_times(function: Function, time: Time) -> Array:
    """Return sorted times, spaced unevenly so that no periodic function can hide between them."""
    per_step = max(8, -(-_VALIDATION_POINTS // time.steps))
    index = np.arange(per_step * time.steps)
    times = (index + 0.4 + 0.25 * (index * 0.618034 % 1)) * time.dt / per_step
    if type(function).__name__ != "InterCoefficient":
        return times
    # QuTiP's interpolated array may be finer than that. Its state begins with its `tlist`.
    knots = np.asarray(function.__reduce__()[1][0])
    between = knots[:-1] + 0.618034 * np.diff(knots)
    return np.union1d(times, between[(between > 0) & (between < time.total)])


def _refusal_message(
    function: Function, time: Time, times: Array, values: Array, errors: Array
) -> str:
    """Return the reason why `function` cannot be sampled: it jumps, or it changes too fast.

    Bisection around the largest error of the spline tells which.
    """
    worst = int(errors.argmax())
    nearby = np.arange(max(worst - 8, 0), min(worst + 8, len(times) - 1))
    steepest = nearby[np.abs(values[nearby + 1] - values[nearby]).argmax()]
    low, high = times[steepest : steepest + 2].tolist()
    change = abs(function(high) - function(low))
    for _ in range(20):
        middle = (low + high) / 2
        if abs(function(middle) - function(low)) > abs(function(high) - function(middle)):
            high = middle
        else:
            low = middle
    if abs(function(high) - function(low)) > change / 2:
        return jump_message(high, time)
    return (
        f"system has a function or an array that changes too fast near t = {times[worst]:.4g} to "
        f"be stored as {4 * MAX_SAMPLES:,} samples; make it smoother, or give it as text, as in "
        '[H, "cos(100*t)"]'
    )
