"""The forms in which people keep pulses.

What could be read in two ways is refused: a wrong F from a misread file would look plausible.
"""

from __future__ import annotations

import io
import re
from decimal import Decimal

import numpy as np

from qctrl.arrays import Array
from qctrl.errors import InputError, brief
from qctrl.physics.problem import Problem
from qctrl.tables import Row, is_number, read_numbers, split_rows


def from_npy(content: bytes, problem: Problem) -> Array:
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, MemoryError):
        raise InputError(
            "it must be a whole .npy file of numbers (pickles are not loaded)"
        ) from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"it holds {array.dtype} entries, but must hold real numbers")
    if array.ndim == 3 and len(array) > 1:
        raise InputError(f"it holds {len(array)} pulses, as {array.shape}; save the one you mean")
    array = np.atleast_2d(array[0] if array.ndim == 3 else array)
    shape = (problem.time.steps, len(problem.columns))
    if array.shape not in (shape, shape[::-1]):
        raise InputError(f"it has shape {array.shape}, but {_expected(problem)}")
    _check_orientation(array, problem)
    return array if array.shape == shape else array.T


def _check_orientation(array: Array, problem: Problem) -> None:
    if len(array) == array.shape[1] and not np.array_equal(array, array.T):
        raise InputError(
            f"its shape {array.shape} could be controls × steps or steps × controls; "
            f"save it as CSV with the header {','.join(problem.columns)}"
        )


def from_text(text: str, problem: Problem) -> Array:
    rows = split_rows(text)
    first = next((index for index, row in enumerate(rows) if row.numeric), None)
    if first is None:
        raise InputError("it holds no rows of numbers")
    body = [row for row in rows[first:] if not row.commented]
    headers = [(row, names) for row in rows[:first] if (names := _header(row, problem))]
    if not headers:
        for row in rows[:first]:
            _check_order(row, problem)
        return _from_bare_columns(rows[first - 1] if first else None, body, problem)

    header, columns = max(reversed(headers), key=lambda candidate: len(candidate[1]))
    _check_header(header, columns, problem)
    # Whatever stands between the header and the numbers is data that must be read or refused.
    body = [row for row in rows[:first] if row.line > header.line and not row.commented] + body
    for row in body:
        if len(row.cells) > len(header.cells):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, but the header has "
                f"{len(header.cells)}; are commas both the separator and the decimal mark?"
            )
    return _on_the_grid(read_numbers(body, columns), body, problem)


def _key(name: str) -> str:
    return re.sub(r"[\s_.-]", "", name.lower())


def _header(row: Row, problem: Problem) -> dict[str, int]:
    """The columns that `row` names. A comment that only mentions some is a title."""
    known = {"t": "t", "time": "t"} | {
        _key(name): f"u_{name}" for name in problem.dynamics.controls
    }
    known |= {_key(name): name for name in ("t_start", "t_end", *problem.columns)}
    exact = {name.lower(): name for name in problem.columns}
    names = [exact.get(cell.lower()) or known.get(_key(cell)) for cell in row.cells]
    for name in filter(None, names):
        if names.count(name) > 1:
            raise InputError(f"line {row.line} has the column {name} twice")
    columns = {name: index for index, name in enumerate(names) if name}
    return columns if not row.commented or all(names) or _names_amplitudes(row, columns) else {}


def _names_amplitudes(row: Row, columns: dict[str, int]) -> bool:
    """Whether the controls are spelled as u_x, which no title does, rather than as x."""
    amplitudes = [name for name in columns if name.startswith("u_")]
    return bool(amplitudes) and all(
        _key(row.cells[columns[name]]) == _key(name) for name in amplitudes
    )


def _check_header(header: Row, columns: dict[str, int], problem: Problem) -> None:
    found = f"line {header.line} has the columns {brief(', '.join(header.cells), 120)}"
    if missing := [name for name in problem.columns if name not in columns]:
        raise InputError(
            f"{found}, without {', '.join(missing)}; check `system.controls` and `pulse`"
        )
    prefixed = _names_amplitudes(header, columns)
    for index, cell in enumerate(header.cells):
        could_matter = re.match(r"u[\s_-]|u.$|width|t[\s_(-]|time", cell, re.I) or not prefixed
        if cell and index not in columns.values() and could_matter:
            raise InputError(
                f"{found}, but this problem has no {cell!r}, only t_start, t_end, "
                f"{', '.join(problem.columns)}; check `system.controls` and `pulse`"
            )


def _check_order(title: Row, problem: Problem) -> None:
    """Bare columns are taken in the problem's order, so no title may suggest another."""
    controls = [name.lower() for name in problem.dynamics.controls]
    words = re.findall(r"[a-z0-9]+", " ".join(title.cells).lower())
    named = (
        re.sub(r"^(u|sigma|s|h|b)(?=.)", "", word) if word not in controls else word
        for word in words
    )
    mentioned = [name for name in dict.fromkeys(named) if name in controls]
    if mentioned != sorted(mentioned, key=controls.index):
        _check_header(title, {}, problem)


def _from_bare_columns(above: Row | None, body: list[Row], problem: Problem) -> Array:
    width, wanted = len(body[0].cells), len(problem.columns)
    if above is not None and not above.commented:
        if any(map(is_number, above.cells)) and len(above.cells) == width:
            body = [above, *body]  # A damaged row of data, which `read_numbers` will name.
        elif len(above.cells) == width > 1:
            _check_header(above, {}, problem)
    for row in body:
        if len(row.cells) != width:
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, but line {body[0].line} has {width}"
            )
    if (len(body), width) == (wanted, problem.time.steps) and width != wanted:
        numbers = read_numbers(body, {f"step {index + 1}": index for index in range(width)})
        return np.array(list(numbers.values()), dtype=float)
    times = {0: (), 1: ("t",), 2: ("t_start", "t_end")}.get(width - wanted)
    if times is None:
        raise InputError(f"it has {len(body)} rows of {width} columns, but {_expected(problem)}")
    numbers = read_numbers(body, {name: i for i, name in enumerate((*times, *problem.columns))})
    pulse = _on_the_grid(numbers, body, problem)
    if times:
        return pulse
    _check_orientation(pulse, problem)
    rises = np.diff(pulse[:, 0])
    is_clock = (
        len(body) > 2
        and pulse[0, 0] == 0
        and np.all(np.abs(rises - rises.mean()) < 0.1 * rises.mean())
    )
    if is_clock or (len(body) > 2 and _misfit("t", numbers[problem.columns[0]], problem) is None):
        raise InputError(
            f"its first column holds the times of the steps, which leaves {width - 1} columns, "
            f"but {_expected(problem)}; if it really is a control, add a header line"
        )
    return pulse


def _on_the_grid(numbers: dict[str, list[Decimal]], body: list[Row], problem: Problem) -> Array:
    times = {name: numbers[name] for name in ("t", "t_start", "t_end") if name in numbers}
    grid = f"time.dt={brief(problem.time.dt)} time.total={brief(problem.time.total)}"
    own = ""
    if len(body) > 1 and times:
        column = next(iter(times.values()))
        dt = float(column[-1] - column[0]) / (len(body) - 1)
        own = f"; its times suggest time.dt={dt:.9g} time.total={dt * len(body):.9g}" * (dt > 0)
    if len(body) != problem.time.steps:
        raise InputError(f"it has {len(body)} steps, but {grid} has {problem.time.steps}{own}")
    for name, column in times.items():
        if (step := _misfit(name, column, problem)) is not None:
            raise InputError(
                f"line {body[step].line}: {name}={column[step]} is not the time of step {step + 1} "
                f"of {grid}{own}"
            )
    return np.array([numbers[name] for name in problem.columns], dtype=float).T


def _misfit(name: str, column: list[Decimal], problem: Problem) -> int | None:
    """The first step whose time is off by more than its rounding explains, if any.

    A column `t` may hold the starts, the centres or the ends of the steps.
    """
    dt, starts = problem.time.dt, problem.time.edges[:-1]
    rounding = np.array([0.501 * 10.0 ** min(int(t.as_tuple().exponent), 99) for t in column])
    allowed = np.minimum(np.maximum(rounding, 1e-6 * (starts + dt)), 0.3 * dt)
    shifts = {"t_start": [0.0], "t_end": [dt], "t": [0.0, dt / 2, dt]}[name]
    wrong = [np.abs(np.array(column, float) - starts - shift) > allowed for shift in shifts]
    return int(wrong[0].argmax()) if all(map(np.any, wrong)) else None


def _expected(problem: Problem) -> str:
    return (
        f"the problem has {problem.time.steps} steps (time.total/time.dt) and the "
        f"{len(problem.columns)} columns {', '.join(problem.columns)}"
    )
