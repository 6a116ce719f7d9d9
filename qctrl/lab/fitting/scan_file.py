"""Reads a measured scan from a file: a plain table, or one that qudi saved."""

from __future__ import annotations

import math
import os
import re
import warnings
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.reading import prefixing_errors
from qctrl.lab.fitting.scan import SEQUENCES, Scan, checked_pulse_count
from qctrl.parsing.curves import (
    TableKeys,
    choose_column,
    is_error,
    open_curve,
    real_numbers,
    split_axis,
)
from qctrl.parsing.headers import unit_mentioned
from qctrl.parsing.tables import Table
from qctrl.parsing.units import TIME, read_unit, time_factor
from qctrl.problem.sequences.patterns import CYCLES

# The total time of a shot, for each π pulse and each unit of the file's first column.
_TOTAL_PER_PULSE = {"tau": 2, "spacing": 1}
_NUMBER = r"\d++\.?\d*+(?:[eE][+-]?\d{1,2})?"
# qudi writes these among its generation parameters.
_QUDI_ORDER = re.compile(r"\b(cpmg|xy4|xy8|xy16)[_ ]order\W{1,4}(\d{1,6})", re.I)
_QUDI_RABI_PERIOD = re.compile(rf"\brabi[_ ]period\W{{1,4}}(?:np\.float64\()?({_NUMBER})", re.I)
# A π time is usually rounded to the instrument's clock.
_PI_TIME_TOLERANCE = 0.05


def load_scan(
    file: str | os.PathLike[str],
    *,
    sequence: str,
    pulses: int | None = None,
    axis: str | None = None,
    column: str | int | None = None,
    time_unit: str | None = None,
    pi_time: float | str | None = None,
    signal: str | None = None,
    errors: Any = None,
    label: str | None = None,
) -> Scan:
    """Return the scan in a table of times, values and perhaps their standard errors.

    Args:
        file: a text table, one of qudi's .dat files, or a .npy, .npz or .mat file.
        sequence: "rabi", "ramsey", "hahn", "cpmg", "xy4", "xy8" or "xy16".
        pulses: N, the number of single π pulses. XY8-4 has 32. Only "cpmg" and XY need it.
        axis: what the file's times are. With "tau", π pulses are 2τ apart, and the total time is
            2Nτ. With "spacing" it is Nτ, and with "total" it is the time itself. Any scan with π
            pulses needs it.
        column: the values to read, by their name or by their number among the columns of values.
        time_unit: the unit of the times, if the file states none. Default: that of the problem.
        pi_time: the length of a π pulse, with a unit as in "30ns", or else in that of the times.
        signal: as for `Scan`. Default: "coherence". For qudi's files it is "fluorescence", or
            "difference" if they alternate.
        errors: one standard error of each value, or one for all, instead of the file's.
        label: names the scan in messages and plots.
    """
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"file={brief(file)} must be the path of a file")
    with prefixing_errors(brief(os.fspath(file), 300)), np.errstate(all="ignore"):
        if not isinstance(sequence, str) or sequence not in SEQUENCES:
            raise InputError(f"sequence={brief(sequence)} must be one of {', '.join(SEQUENCES)}")
        keys = TableKeys(file=os.fspath(file), column=column, units=[time_unit])
        table = open_curve(keys, "time")
        times, axis_column, candidates = split_axis(table, "time")
        values, own_errors, own_signal = _signal(table, candidates, keys.column)
        count = _pulse_count(table, sequence, pulses)
        unit = _time_unit(axis_column.unit, keys.units[0])
        if unit is None and (mentioned := unit_mentioned(table.titles)):
            warnings.warn(
                f"{file} speaks of {mentioned}, but its times have no unit; give `time_unit`",
                stacklevel=2,
            )
        scan = Scan(
            sequence=sequence,
            pulses=count,
            times=times * _total_per_time(axis, count),
            values=values,
            errors=own_errors if errors is None else errors,
            signal=own_signal if signal is None else signal,
            pi_time=_in_unit(pi_time, unit),
            time_unit=unit,
            label=label,
        )
        _check_pi_time(scan, table, file)
    return scan


def _signal(
    table: Table, candidates: list[int], wanted: str | None
) -> tuple[Array, Array | None, str]:
    """Return the values, their errors if the file has any, and the kind of signal."""
    alternating = table.settings.get("alternating")
    is_bare_triple = not table.header and len(candidates) == 2 and wanted is None
    errors = [i for i in candidates if is_error(table.columns[i])]
    if is_bare_triple:
        errors = candidates[1:]
    signals = [index for index in candidates if index not in errors] or candidates
    if alternating == "True" and wanted is None:
        if len(signals) != 2:
            raise InputError(f"it says `alternating: True`, but has {len(signals)} signals, not 2")
        chosen = signals
        values = real_numbers(table, signals[0]) - real_numbers(table, signals[1])
        kind = "difference"
    else:
        chosen = [choose_column(table, signals, wanted, "as in column=1")]
        values = real_numbers(table, chosen[0])
        kind = "coherence" if alternating is None else "fluorescence"
    if len(errors) != len(signals) or errors == signals:
        return values, None, kind
    parts = np.array([real_numbers(table, errors[signals.index(index)]) for index in chosen])
    if is_bare_triple and len(values) > 3 and (parts.min() < 0 or parts.min() > np.ptp(values)):
        raise InputError(
            "it has no header, and its third column does not look like standard errors; choose "
            "the values with `column`, as in column=1"
        )
    combined = parts[0] if len(parts) == 1 else np.hypot(*parts)
    # qudi fills the column with zeros if it has no estimate.
    return values, combined if combined.any() else None, kind


def _pulse_count(table: Table, sequence: str, pulses: Any) -> int:
    """Return the number of π pulses, which must agree with any order in qudi's header."""
    if match := _QUDI_ORDER.search("\n".join(table.titles)):
        name = match[1].lower()
        stated = int(match[2]) * len(CYCLES[name])
        if (
            name != sequence
            or checked_pulse_count(name, stated if pulses is None else pulses) != stated
        ):
            raise InputError(
                f"its header has {name}_order={match[2]}, which is sequence={name} with "
                f"pulses={stated}, but the arguments are sequence={sequence} and pulses={pulses}"
            )
        return stated
    return checked_pulse_count(sequence, pulses)


def _total_per_time(axis: Any, pulses: int) -> int:
    """Return the factor from the file's times to the total time of a shot."""
    if axis is None and pulses:
        raise InputError(
            "a scan with π pulses needs `axis`, which says what the file's times are: tau (the "
            "pulses are 2τ apart, so the total time is 2Nτ), spacing (Nτ) or total"
        )
    if not isinstance(axis, str | None) or axis not in (None, "total", *_TOTAL_PER_PULSE):
        raise InputError(f"axis={brief(axis)} must be tau, spacing or total")
    return _TOTAL_PER_PULSE[axis] * pulses if pulses and axis in _TOTAL_PER_PULSE else 1


def _time_unit(stated: str, given: str | None) -> str | None:
    """Return the unit of the times, on which the header and the argument must agree."""
    for subject, unit in (("its first column", stated), ("time_unit", given)):
        try:
            if unit:
                TIME.check(read_unit(unit))
        except ValueError as error:
            raise InputError(f"{subject} {error}") from None
    if stated and given and time_factor(stated, given) != 1:
        raise InputError(f"its header gives the times in {stated}, but time_unit={given}")
    return stated or given or None


def _in_unit(pi_time: Any, unit: str | None) -> Any:
    """Return a π time such as "30ns" as a number in `unit`, and any other value unchanged."""
    match = isinstance(pi_time, str) and re.fullmatch(rf"({_NUMBER}) ?([^\W\d]+)", pi_time.strip())
    if not match:
        return pi_time
    if unit is None:
        raise InputError(f"pi_time={brief(pi_time)} has a unit, so the times need `time_unit`")
    return float(match[1]) * time_factor(match[2], unit)


def _check_pi_time(scan: Scan, table: Table, file: object) -> None:
    """Refuse π pulses that do not fit in the scan, and warn if qudi's header has other ones."""
    if not scan.pi_time:
        return
    given = f"pi_time={scan.pi_time:g} {scan.time_unit or ''}".rstrip()
    if scan.pi_time * (scan.pulses or 0) > scan.times.max():
        raise InputError(
            f"{given} is too long for its {scan.pulses} π pulses to fit in {scan.times.max():g}; "
            "a bare number is in the unit of the file's times, so give its unit, as in 30ns"
        )
    period = _QUDI_RABI_PERIOD.search("\n".join(table.titles))
    if period and scan.time_unit:
        stated = float(period[1]) / 2 * time_factor("s", scan.time_unit)
        if not math.isclose(stated, scan.pi_time, rel_tol=_PI_TIME_TOLERANCE):
            warnings.warn(
                f"{file}: the Rabi period in its header gives a π time of {stated:g} "
                f"{scan.time_unit}, but {given} is used",
                stacklevel=3,
            )
