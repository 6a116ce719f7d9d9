"""Finds a pulse in a table, and converts it to the problem's units.

An ambiguous layout is refused, because a wrong F from a misread file would look plausible.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.parsing.cells import is_complex_number
from qctrl.parsing.headers import letters, split_unit, unit_mentioned
from qctrl.parsing.tables import Column, Table
from qctrl.parsing.units import ANGULAR_FREQUENCY, TIME, read_unit
from qctrl.problem.problem import Problem
from qctrl.store.formats.pulse_names import TIMES, check_titles, named_columns, role_of
from qctrl.store.formats.pulse_times import Times, check_times, find_time_column, is_grid

# The times that may stand before unnamed columns, by their number.
_LEADING_TIMES = {0: (), 1: ("t",), 2: ("t_start", "t_end")}


def pulse_in(table: Table, problem: Problem) -> Array:
    """Return the pulse in a table, of shape (steps, columns)."""
    if not table.header:
        check_titles(table.titles, problem)
        table = _oriented(table, problem)
    table = _with_quadratures(table, problem)
    found = named_columns(table, problem) if table.header else _unnamed_columns(table, problem)
    numbers = dict(zip(found, _real(table.numbers(list(found.values()))).T, strict=True))
    columns = {name: table.columns[index] for name, index in found.items()}
    clocks = [columns[name] for name in TIMES if name in found] + [c for c, _ in table.axes]
    # A problem without a unit of time has that of the file, which is then checked on the grid.
    unit = problem.units.time or next((column.unit for column in clocks), "")
    factors = {name: _factor(table, name, columns[name], problem, unit) for name in found}
    times = [
        Times(name, factor * numbers[name], factor * table.rounding(found[name]), table.rows)
        for name, factor in factors.items()
        if name in TIMES
    ]
    for column, values in table.axes:
        name = role_of(column, problem) or "t"
        times.append(Times(name, _factor(table, name, column, problem, unit) * _real(values)))
    pulse = np.column_stack([factors[name] * numbers[name] for name in problem.columns])
    check_times(len(pulse), times, problem.time)
    if not role_of(columns[problem.columns[0]], problem):
        _check_for_times(pulse, len(found) - len(problem.columns), bool(table.header), problem)
    dt = float(table.settings.get("dt", problem.time.dt)) if not table.rows else problem.time.dt
    if not math.isclose(dt, problem.time.dt, rel_tol=1e-4):
        raise InputError(f"it holds dt={brief(dt)}, but time.dt={brief(problem.time.dt)}")
    _report_units(table, columns, factors)
    return pulse


def _report_units(table: Table, columns: dict[str, Column], factors: dict[str, float]) -> None:
    """Say which columns were converted, or that only a title has a unit, which is not applied."""
    converted = [f"{n} in {columns[n].unit} × {f:g}" for n, f in factors.items() if f != 1]
    mentioned = unit_mentioned(table.titles)
    if converted:
        warnings.warn(f"the pulse file is converted: {', '.join(converted)}", stacklevel=1)
    elif mentioned.endswith("Hz") and not any(c.unit for n, c in columns.items() if n not in TIMES):
        warnings.warn(
            f"the pulse file speaks of {mentioned}, but units are not converted unless they follow "
            f"a column's name, as in u_x ({mentioned}); controls are read in radians per unit time",
            stacklevel=1,
        )


def _factor(table: Table, name: str, column: Column, problem: Problem, unit: str) -> float:
    """Return the factor that takes the column `name` to a problem whose unit of time is `unit`."""
    # What looks like a unit may be the end of a control's name, as in x_ms.
    is_name = split_unit(column.label)[1] and letters(name).endswith(letters(column.label))
    if not column.unit or is_name:
        return 1.0
    dimension = ANGULAR_FREQUENCY if name.startswith("u_") else TIME
    is_own = column.unit in ((unit,) if dimension is TIME else (f"rad/{unit}", f"1/{unit}"))
    try:
        return 1.0 if is_own else dimension.factor(read_unit(column.unit), problem.units.time)
    except ValueError as error:
        raise InputError(
            f"{table.header or 'it names a unit'}, but units such as {brief(column.unit)} cannot "
            f"be converted here: {name} {error}"
        ) from None


def _oriented(table: Table, problem: Problem) -> Table:
    """Return a table without a header with a row for each step. If both ways fit, times decide."""
    steps = problem.time.steps
    wanted = len(problem.columns)

    def fit(way: Table) -> tuple[bool, bool, bool]:
        rows, width = way.shape
        extra = width + _has_complex_drive(way, problem) - wanted
        fits = extra in _LEADING_TIMES and rows in (steps, steps + 1)
        exactly = fits and rows == steps
        is_timed = exactly and (extra == 0 or is_grid(way.numbers([0])[:, 0], problem.time))
        return is_timed, exactly, fits

    # The numbers of a table that cannot fit the other way round are not read.
    rows, width = table.shape
    if width not in (steps, steps + 1) or rows > wanted + max(_LEADING_TIMES):
        return table
    return max(table, table.transposed(), key=fit)


def _has_complex_drive(table: Table, problem: Problem) -> bool:
    """Return whether the last column is u_x + i u_y, alone or after the times."""
    if set(problem.columns) != {"u_x", "u_y"} or len(table.columns) > 2:
        return False
    if table.rows:
        is_complex = any(is_complex_number(row.cells[-1]) for row in table.rows)
    else:
        is_complex = np.iscomplexobj(table.data[-1])
    if not is_complex or role_of(table.columns[-1], problem):
        return False
    return (
        len(table.columns) == 1
        or is_grid(table.numbers([0])[:, 0], problem.time)
        or (role_of(table.columns[0], problem) in TIMES)
    )


def _with_quadratures(table: Table, problem: Problem) -> Table:
    """Return the table, in which one complex column u_x + i u_y has become two columns."""
    if not _has_complex_drive(table, problem):
        return table
    *times, drive = table.numbers().T
    columns = [replace(column, label="t", name="t") for column in table.columns[:-1]]
    columns += [replace(table.columns[-1], label=name, name=name) for name in ("x", "y")]
    data = [*times, drive.real, drive.imag]
    return replace(table, columns=columns, data=data, header="it has a complex column")


def _unnamed_columns(table: Table, problem: Problem) -> dict[str, int]:
    """Return the indices of unnamed columns: any times, and the controls in the problem's order."""
    rows, width = table.shape
    steps = problem.time.steps
    times = _LEADING_TIMES.get(width - len(problem.columns))
    if times is None or (not table.rows and rows not in (steps, steps + 1)):
        if width <= 2:
            _real(table.numbers())
        size = f"{rows} rows of {width} columns" if table.rows else f"shape {table.shape}"
        raise InputError(f"it has {size}, but {_expected(problem)}")
    if (
        not times
        and rows == steps + 1
        and find_time_column(table.numbers().real, problem.time) == 0
    ):
        check_times(rows, [Times("t", table.numbers([0])[:, 0].real)], problem.time)
    is_square = not times and rows == steps == width
    if is_square and not np.array_equal(numbers := table.numbers(), numbers.T, equal_nan=True):
        raise InputError(
            f"its shape {table.shape} could be controls × steps or steps × controls; "
            f"save it as CSV with the header {','.join(problem.columns)}"
        )
    return {name: index for index, name in enumerate((*times, *problem.columns))}


def _check_for_times(pulse: Array, times: int, has_header: bool, problem: Problem) -> None:
    """Refuse a column that is taken as a control for its place alone, but looks like the times."""
    index = find_time_column(pulse, problem.time)
    # Beside a header or other times, only the very times of the steps raise doubt.
    is_first_and_grid = index == 0 and is_grid(pulse[:, 0], problem.time)
    if index is None or (has_header and times) or ((has_header or times) and not is_first_and_grid):
        return
    which = f"column {times + index + 1}" if times + index else "first column"
    raise InputError(
        f"its {which} holds the times of the steps or an index, as it climbs evenly, which "
        f"leaves {len(problem.columns) - 1} columns, but {_expected(problem)}; if it really is a "
        f"control, save it as CSV with the header {','.join(problem.columns)}"
    )


def _real(values: Array) -> Array:
    """Return the values as real numbers, and refuse any with an imaginary part."""
    if values.imag.any():
        raise InputError(
            "it holds complex numbers, which are read only as one column of u_x + i u_y, for "
            "the controls x and y; save the real and imaginary parts as columns of their own"
        )
    return values.real.astype(float)


def _expected(problem: Problem) -> str:
    """Return the part of an error message that gives the problem's steps and columns."""
    return (
        f"the problem has {problem.time.steps} steps (time.total/time.dt) and the "
        f"{len(problem.columns)} columns {', '.join(problem.columns)}"
    )
