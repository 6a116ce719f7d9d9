"""Checks that the times in a pulse file are those of the problem's steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.model.grids import Time
from qctrl.parsing.cells import Row

# Where in its step, as a fraction of ΔT, each kind of time may lie.
_POSITIONS_IN_STEP = {"t_start": (0.0,), "t_end": (1.0,), "t": (0.0, 0.5, 1.0)}
# A time may be off by single precision or by its printed digits, but not by this much of a step.
_PRECISION = 1e-6
_MAX_OFFSET = 0.3
# How far the rises of a column of rounded times may differ from their mean.
_UNEVENNESS = 0.1


@dataclass(frozen=True)
class Times:
    """A column of times, whose `name` is t, t_start or t_end. A text file also has its `rows`."""

    name: str
    values: Array
    rounding: Array | float = 0.0
    rows: Sequence[Row] = ()

    def first_mismatch(self, name: str, time: Time) -> int | None:
        """Return the first step whose time is off by more than its rounding, or None."""
        starts = np.arange(len(self.values)) * time.dt
        allowed = np.maximum(1.002 * self.rounding, _PRECISION * (starts + time.dt))
        allowed = np.minimum(allowed, _MAX_OFFSET * time.dt)
        wrong = [
            ~(np.abs(self.values - starts - at * time.dt) <= allowed)
            for at in _POSITIONS_IN_STEP[name]
        ]
        return int(wrong[0].argmax()) if all(map(np.any, wrong)) else None


def is_grid(column: Array, time: Time) -> bool:
    """Return whether the column holds the times of the steps."""
    return Times("t", column).first_mismatch("t", time) is None


def check_times(steps: int, times: Sequence[Times], time: Time) -> None:
    """Refuse a pulse of `steps` steps, with these columns of times, that is not on the grid."""
    grid = f"time.dt={brief(time.dt)} time.total={brief(time.total)}"
    clock = times[0].values if times else np.zeros(0)
    dt = (clock[-1] - clock[0]) / (len(clock) - 1) if len(clock) > 1 else 0.0
    advice = f"; its times suggest time.dt={dt:.9g} time.total={dt * steps:.9g}" if dt > 0 else ""
    if (
        {column.name for column in times} == {"t"}
        and len(clock) == steps > 1
        and _spans(clock, time)
    ):
        raise InputError(
            f"it holds {steps} points, not steps: its times run from 0 to time.total, edges "
            f"included. Give one row for each of the {time.steps} steps of {grid}, such as the "
            "mean of the values at its two edges"
        )
    if steps != time.steps:
        if steps == time.steps + 1 and not times:
            advice = "; if its rows are points, not steps, give the mean of each two neighbours"
        raise InputError(f"it has {steps} steps, but {grid} has {time.steps}{advice}")
    for column in times:
        name = column.name
        # Beside the N steps, an archive may hold their N + 1 edges.
        if len(column.values) not in (steps, steps + 1):
            raise InputError(f"it has {len(column.values)} times for {steps} steps")
        kind = name if len(column.values) == steps else "t_start"
        if (step := column.first_mismatch(kind, time)) is not None:
            line = f"line {column.rows[step].line}: " if column.rows else ""
            raise InputError(
                f"{line}{name}={brief(column.values[step])} is not the time of step {step + 1} "
                f"of {grid}{advice}"
            )


def find_time_column(pulse: Array, time: Time) -> int | None:
    """Return the index of a column that is more likely a time or an index than a control.

    Such a column counts the steps or gives their times, or it comes first and rises evenly. Returns
    None if there is none.
    """
    if len(pulse) < 3:
        return None
    for index, column in enumerate(pulse.T):
        rises = np.diff(column)
        climbs = column[0] >= 0 and np.all(abs(rises - rises.mean()) < _UNEVENNESS * rises.mean())
        counts = column[0] in (0, 1) and np.all(rises == 1)
        leads = index == 0 and pulse.shape[1] > 1
        if (climbs and leads) or counts or is_grid(column, time):
            return index
    return None


def _spans(clock: Array, time: Time) -> bool:
    """Return whether the times run from 0 to the total time, both edges included."""
    spacing = time.total / len(clock)
    return bool(clock[0] == 0 and abs(clock[-1] - time.total) < _MAX_OFFSET * spacing)
