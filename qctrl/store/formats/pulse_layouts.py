"""Reads a pulse from the layouts of tables and arrays in which people keep pulses.

An ambiguous layout is refused, because a wrong F from a misread file would look plausible.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.parsing.cells import (
    Row,
    column_count,
    is_complex_number,
    read_grid,
    read_numbers,
    split_titles,
)
from qctrl.problem.problem import Problem
from qctrl.store.formats.pulse_names import (
    TIMES,
    check_name_of_table,
    check_names,
    columns_named,
    find_header,
    is_time,
    warn_of_hertz,
)
from qctrl.store.formats.pulse_times import Times, check_times, find_time_column

# The times that may stand before bare columns, by their number.
_LEADING_TIMES = {0: (), 1: ("t",), 2: ("t_start", "t_end")}


def from_rows(rows: Sequence[Row], problem: Problem) -> Array:
    """Return the pulse in a text table, of shape (steps, columns)."""
    titles, body = split_titles(rows)
    is_complex = any(is_complex_number(row.cells[-1]) for row in body)
    found = find_header(titles, body[0], problem, is_complex and _has_quadratures(problem))
    warn_of_hertz(titles)
    if found is None:
        # A table that is too wide in both orientations is refused before its numbers are read.
        width = column_count(body)
        max_width = len(problem.columns) + max(_LEADING_TIMES)
        if width > max_width and (len(body) > max_width or width > problem.time.steps + 1):
            raise InputError(
                f"it has {len(body)} rows of {width} columns, but {_expected(problem)}"
            )
        return _from_bare(read_grid(body), body, problem)
    header, columns = found
    # Whatever stands between the header and the numbers is data that must be read or refused.
    body = [row for row in titles if row.line > header.line and not row.commented] + body
    for row in body:
        if len(row.cells) > len(header.cells):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, but the header has "
                f"{len(header.cells)}; are commas both the separator and the decimal mark?"
            )
    values = dict(zip(columns, _real(read_numbers(body, columns.items())).T, strict=True))
    times = {name: Times(values[name], body, columns[name]) for name in TIMES if name in columns}
    check_times(len(body), times, problem.time)
    pulse = np.column_stack([values[name] for name in problem.columns])
    if not times:
        _check_numbered(pulse, header.cells, problem)
    return pulse


def from_arrays(arrays: Mapping[str, Any], problem: Problem) -> Array:
    """Return the pulse among a binary file's arrays: one table, or a vector for each column."""
    arrays = {name: array for name, array in arrays.items() if not hasattr(array, "toarray")}
    time_arrays = {name: a for name, a in arrays.items() if _is_time_array(name, a, problem)}
    others = {name: array for name, array in arrays.items() if name not in time_arrays}
    # Beside the pulse, a workspace holds settings and results.
    sizes = {problem.time.steps, problem.time.steps + 1, *(a.size for a in time_arrays.values())}
    fitting = {name: array for name, array in others.items() if sizes.intersection(array.shape)}
    candidates = fitting or {name: a for name, a in others.items() if a.size > 1} or others
    found = f"it holds the arrays {brief(', '.join(arrays), 120)}"
    if not candidates:
        raise InputError(f"it holds no dense array of controls, but {_expected(problem)}")
    if len(candidates) > 1:
        table = _from_vectors(candidates, found, problem)
    else:
        ((name, table),) = candidates.items()
        check_name_of_table(found, name, problem)
        table = _as_table(table)
    for name, clock in time_arrays.items():
        kind = name if name in TIMES else "t"
        steps = clock.size if clock.size in table.shape else problem.time.steps
        check_times(steps, {kind: Times(_real(clock.ravel()))}, problem.time)
    if "dt" in others and others["dt"].size == 1:
        _check_step(others["dt"].item(), problem)
    return table if len(candidates) > 1 else _from_bare(table, (), problem)


def _is_time_array(name: str, array: Array, problem: Problem) -> bool:
    is_named = (name in TIMES or is_time(name)) and name not in problem.dynamics.control_terms
    return is_named and 1 < array.size == max(array.shape)


def _check_step(dt: complex, problem: Problem) -> None:
    if not math.isclose(dt.real, problem.time.dt, rel_tol=1e-4):
        raise InputError(f"it holds dt={brief(dt)}, but time.dt={brief(problem.time.dt)}")


def _from_vectors(vectors: Mapping[str, Array], found: str, problem: Problem) -> Array:
    """Return the pulse whose columns are these named vectors."""
    if any(array.size != max(array.shape, default=1) for array in vectors.values()):
        raise InputError(
            f"{found}, of which several could be the pulse; save only the one you mean"
        )
    names = sorted(vectors, key=lambda name: (len(name), name))
    try:
        columns = columns_named(names, problem)
    except InputError as error:
        raise InputError(f"{found}, with {error}") from None
    check_names(found, names, columns, problem)
    chosen = [_real(vectors[names[columns[name]]].ravel()) for name in problem.columns]
    for vector in chosen:
        check_times(len(vector), {}, problem.time)
    pulse = np.column_stack(chosen)
    _check_numbered(pulse, names, problem)
    return pulse


def _check_numbered(pulse: Array, names: Sequence[str], problem: Problem) -> None:
    """Refuse a first column with a generic name, such as `col1`, that holds the times."""
    is_named = problem.columns[0] in columns_named(names, problem, loosely=False)
    if not is_named and _is_grid(pulse[:, 0], problem) and len(pulse) > 2:
        raise _time_column_error(0, problem)


def _as_table(array: Array) -> Array:
    """Return an array as a two-dimensional table, and refuse one that holds several pulses."""
    if array.ndim == 3 and len(array) > 1:
        raise InputError(f"it holds {len(array)} pulses, as {array.shape}; save the one you mean")
    if array.ndim > 3 or array.dtype.kind == "b":
        raise InputError(f"it holds {array.dtype} entries in the shape {array.shape}, not a pulse")
    table = np.atleast_2d(array[0] if array.ndim == 3 else array)
    return table.T if array.ndim == 1 else table


def _from_bare(table: Array, rows: Sequence[Row], problem: Problem) -> Array:
    """Return the pulse in a table without a header, which may be transposed.

    The controls must be in the problem's order, and columns of times may come before them.
    """
    table = _split_complex(table, problem) if np.iscomplexobj(table) else table.astype(float)
    steps = problem.time.steps
    wanted = len(problem.columns)
    if _is_transposed(table, problem):
        table = table.T
        rows = ()
    names = _LEADING_TIMES.get(table.shape[1] - wanted)
    if names is None or (not rows and len(table) not in (steps, steps + 1)):
        size = "{} rows of {} columns".format(*table.shape) if rows else f"shape {table.shape}"
        raise InputError(f"it has {size}, but {_expected(problem)}")
    times = {name: Times(table[:, index], rows, index) for index, name in enumerate(names)}
    if not times and len(table) == steps + 1 and find_time_column(table, problem.time) == 0:
        times = {"t": Times(table[:, 0], rows)}
    check_times(len(table), times, problem.time)
    pulse = table[:, len(times) :]
    if not times and steps == wanted and not np.array_equal(pulse, pulse.T, equal_nan=True):
        raise InputError(
            f"its shape {pulse.shape} could be controls × steps or steps × controls; "
            f"save it as CSV with the header {','.join(problem.columns)}"
        )
    index = find_time_column(pulse, problem.time)
    # After one column of times, a second one could be their ends, or follow an index.
    if index is not None and (not times or (index == 0 and _is_grid(pulse[:, 0], problem))):
        raise _time_column_error(len(times) + index, problem)
    return pulse


def _time_column_error(index: int, problem: Problem) -> InputError:
    """Return the error for a column that holds times where a control was expected."""
    which = f"column {index + 1}" if index else "first column"
    return InputError(
        f"its {which} holds the times of the steps or an index, as it climbs evenly, which "
        f"leaves {len(problem.columns) - 1} columns, but {_expected(problem)}; if it really is a "
        f"control, save it as CSV with the header {','.join(problem.columns)}"
    )


def _is_grid(column: Array, problem: Problem) -> bool:
    """Return whether the column holds the times of the problem's steps."""
    return Times(column).first_mismatch("t", problem.time) is None


def _is_transposed(table: Array, problem: Problem) -> bool:
    """Return whether the steps run along the rows. If both ways fit, any times decide."""
    steps = problem.time.steps
    wanted = len(problem.columns)

    def fit(way: Array) -> tuple[bool, bool, bool]:
        extra = way.shape[1] - wanted
        fits = extra in _LEADING_TIMES and len(way) in (steps, steps + 1)
        exactly = fits and len(way) == steps
        return exactly and (extra == 0 or _is_grid(way[:, 0], problem)), exactly, fits

    return fit(table.T) > fit(table)


def _split_complex(table: Array, problem: Problem) -> Array:
    """Return a real table, in which one complex column u_x + i u_y has become two columns."""
    for way in (table, table.T) if _has_quadratures(problem) else ():
        is_timed = way.shape[1] == 2 and _is_grid(way[:, 0], problem)
        if len(way) >= problem.time.steps and (way.shape[1] == 1 or is_timed):
            parts = {"u_x": way[:, -1].real, "u_y": way[:, -1].imag}
            return np.column_stack([way[:, :-1].real, *map(parts.__getitem__, problem.columns)])
    if table.shape[1] == 1 and _has_quadratures(problem):
        check_times(len(table), {}, problem.time)
    return _real(table)


def _has_quadratures(problem: Problem) -> bool:
    return set(problem.columns) == {"u_x", "u_y"}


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
