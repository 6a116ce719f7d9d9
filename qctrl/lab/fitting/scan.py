"""One measured curve: a sequence of pulses, and the signal against its duration."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.problem.sequences.patterns import CYCLES, TITLES, allows_count

SEQUENCES = ("rabi", *CYCLES)
SIGNALS = ("coherence", "difference", "fluorescence")
MIN_POINTS = 4
MAX_POINTS = 5000
MAX_PULSES = 4096


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Scan:
    """A measured curve, for `fit`.

    Args:
        sequence: "rabi", "ramsey", "hahn", "cpmg", "xy4", "xy8" or "xy16".
        times: the total time (points,) of each shot, from its first π/2 pulse to its last. N π
            pulses are centred at (k + 1/2)/N of it. For "rabi", it is the length of the pulse.
        values: the signal (points,).
        errors: one standard error of each value, or one for all. Default: from the scatter of the
            values around the fit.
        pulses: N, the number of single π pulses. XY8-4 has 32. Only "cpmg" and XY need it.
        signal: what the values are. "coherence" falls from 1 to 0. "difference" is proportional
            to that. "fluorescence" has an unknown offset too.
        pi_time: the length of a π pulse. Default: from a Rabi scan, or else from the bounds of the
            problem's pulse. With neither, or with 0, the pulses are instant.
        time_unit: the unit of `times` and `pi_time`, such as "s". Default: that of the problem.
        label: names the scan in messages and plots.

    Examples:
        >>> Scan(sequence="xy8", pulses=16, times=[1, 2, 3, 4], values=[0.9, 0.7, 0.4, 0.2])
        Scan(XY8, 16 pulses: 4 points from 1 to 4)
    """

    sequence: str
    times: Array
    values: Array
    errors: Array | None = None
    pulses: int | None = None
    signal: str = "coherence"
    pi_time: float | None = None
    time_unit: str | None = None
    label: str | None = None

    def __post_init__(self) -> None:
        for key, choices in (("sequence", SEQUENCES), ("signal", SIGNALS)):
            if not isinstance(value := getattr(self, key), str) or value not in choices:
                raise InputError(f"{key}={brief(value)} must be one of {', '.join(choices)}")
        object.__setattr__(self, "pulses", checked_pulse_count(self.sequence, self.pulses))
        times = _column("times", self.times, None)
        if not MIN_POINTS <= len(times) <= MAX_POINTS:
            raise InputError(
                f"times has {len(times):,} points, but a scan must have from {MIN_POINTS} to "
                f"{MAX_POINTS:,} points"
            )
        if times.min() < 0:
            raise InputError(f"times must not be negative, but has {times.min():g}")
        if not np.ptp(times):
            raise InputError(f"times must differ, but all are {times[0]:g}")
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "values", _column("values", self.values, len(times)))
        if self.errors is not None:
            given = [self.errors] * len(times) if np.isscalar(self.errors) else self.errors
            errors = _column("errors", given, len(times))
            if errors.min() <= 0:
                raise InputError(
                    f"errors must be greater than 0, but point {errors.argmin() + 1} has "
                    f"{errors.min():g}"
                )
            object.__setattr__(self, "errors", errors)
        if self.pi_time is not None:
            pi_time = float(_column("pi_time", [self.pi_time], 1)[0])
            if pi_time < 0:
                raise InputError(f"pi_time={pi_time:g} must not be negative")
            object.__setattr__(self, "pi_time", pi_time)

    @property
    def title(self) -> str:
        """The label, or else the sequence and its number of π pulses."""
        count = f", {self.pulses} pulses" if self.pulses and self.pulses > 1 else ""
        return self.label or TITLES.get(self.sequence, "Rabi") + count

    def __repr__(self) -> str:
        unit = f" {self.time_unit}" if self.time_unit else ""
        span = f"from {self.times.min():g} to {self.times.max():g}{unit}"
        return f"Scan({self.title}: {len(self.times)} points {span})"


def checked_pulse_count(sequence: str, pulses: Any) -> int:
    """Return the number of π pulses of a scan. Raises InputError if `sequence` cannot have it."""
    fixed = {"rabi": 0, "ramsey": 0, "hahn": 1}.get(sequence)
    if pulses is None and fixed is not None:
        return fixed
    if pulses is None:
        raise InputError(f"sequence={sequence} needs `pulses`, the number of its π pulses")
    if isinstance(pulses, bool) or not isinstance(pulses, int | np.integer):
        raise InputError(f"pulses={brief(pulses)} must be a whole number")
    if fixed is not None and pulses != fixed:
        raise InputError(f"pulses={pulses} must be {fixed} for sequence={sequence}")
    if fixed is None and not (allows_count(sequence, int(pulses)) and pulses <= MAX_PULSES):
        cycle = len(CYCLES[sequence])
        rule = f"a multiple of {cycle}, since it counts single π pulses," if cycle > 1 else "from 1"
        raise InputError(f"pulses={pulses} must be {rule} up to {MAX_PULSES:,} for {sequence}")
    return int(pulses)


def _column(key: str, given: Any, length: int | None) -> Array:
    """Return a read-only copy of `given` as finite numbers (length,), or raise InputError."""
    try:
        if np.iscomplexobj(given) or hasattr(given, "units"):
            raise TypeError
        column = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{key}={brief(given)} must be a list of plain real numbers") from None
    if column.ndim != 1 or (length is not None and len(column) != length):
        wanted = (
            "be a flat list" if length is None else f"have one number for each of {length} times"
        )
        raise InputError(f"{key} has the shape {column.shape}, but must {wanted}")
    if len(bad := np.flatnonzero(~np.isfinite(column))):
        shown = "NaN" if np.isnan(column[bad[0]]) else "infinity"
        raise InputError(f"{key} must be finite, but point {bad[0] + 1} is {shown}; leave it out")
    column.flags.writeable = False
    return column
