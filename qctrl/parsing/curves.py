"""Curves that users give as tables: waveforms, spectra, responses and scans.

This module chooses the columns and holds the keys that settle what a file leaves open. Each kind
of curve converts its own values, since only it knows what they measure.
"""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.reading import read_bytes
from qctrl.core.settings import Real, Settings, Text, as_list
from qctrl.parsing.cells import is_number
from qctrl.parsing.headers import FREQUENCY_NAME, INDEX_NAME, TIME_NAME, letters, plain_unit
from qctrl.parsing.tables import MAX_BYTES, Column, Table, read_table, table_of

MAX_SAMPLES = 50_000
# A run with a curve of this many rows stays within the limit of its config.yaml.
MAX_CURVE_ROWS = 80_000

Axis = Literal["time", "frequency"]
_AXIS_NAMES = {"time": TIME_NAME, "frequency": FREQUENCY_NAME}
_ERROR_NAME = re.compile(r".*(err(or)?s?|std(ev)?|uncertainty|deviation)\d?|(sigma|σ|sem|sd|dy)\d?")
_INCREMENT = re.compile(r"increment|[tx]inc|sampleinterval")
_START = re.compile(r"start|t0|xorg")


class TableKeys(Settings):
    """A table, and the keys that settle what its header leaves open.

    Args:
        file: a text table, or a .npy, .npz or .mat file.
        rows: instead, the numbers themselves.
        column: the values to read, by their name or by their number among the columns of values.
        units: the unit of the axis, and then that of the values. They replace the header's.
        scale: multiplies the signal, as from volts to the problem's units.
        reference: the spectral density at 0 dB, as a number or with a unit.
        interpolation: how the rows are joined.
        kind: whether a response is that to an impulse or to a step.
    """

    file: Text | None = None
    rows: Any = None
    column: Text | None = None
    units: Annotated[tuple[Text | None, ...], BeforeValidator(as_list), Field(max_length=2)] = ()
    scale: Real | None = None
    reference: Any = None
    interpolation: Literal["linear", "cubic", "log"] | None = None
    kind: Literal["impulse", "step"] | None = None

    def advice(self, key: str) -> str:
        """Return the end of a message that shows how to add a `key`, such as "column: 1"."""
        source = f"file: {brief(self.file, 60)}" if self.file else "rows: …"
        return f"as in {{{source}, {key}}}"


@dataclass(frozen=True)
class Curve:
    """The values `y` against a rising `x`, in the units of the file."""

    x: Array
    y: Array
    axis: Column
    values: Column
    table: Table
    keys: TableKeys

    @property
    def has_header(self) -> bool:
        """Whether the file names its columns or units. If not, no default depends on its data."""
        return bool(self.table.header or self.table.axes or self.axis.unit)

    @property
    def name(self) -> str:
        """The curve's name in warnings."""
        return self.keys.file or "a table"


def read_curve(source: Any, across: Axis, **allowed: tuple[str, ...]) -> Curve:
    """Return the curve in a file, in rows, or in a mapping of `TableKeys`.

    `allowed` has the keys that this kind of curve takes beside `column` and `units`, each with its
    choices, if any. Raises ValueError with the broken rule.
    """
    with _as_rule("has keys of which "):
        keys = _keys_of(source, allowed)
    with _as_rule("cannot be read: "):
        table = open_curve(keys, across)
        x, axis, candidates = split_axis(table, across)
        index = choose_column(table, candidates, keys.column, keys.advice("column: 1"))
        y = real_numbers(table, index)
    if len(x) != len(y) or not 2 <= len(x) <= MAX_CURVE_ROWS:
        raise ValueError(
            f"must have a {across} for each value, in 2 to {MAX_CURVE_ROWS:,} rows, but has "
            f"{len(x):,} and {len(y):,}"
        )
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise ValueError("must hold finite, real numbers")
    if (np.diff(x) < 0).all():
        x, y = x[::-1], y[::-1]
    if len(falls := np.flatnonzero(np.diff(x) <= 0)):
        before, after = x[falls[0] : falls[0] + 2]
        raise ValueError(
            f"must be sorted by rising {across}, but row {falls[0] + 2} has {after:g} "
            f"after {before:g}"
        )
    columns = [axis, table.columns[index]]
    for position, unit in enumerate(keys.units):
        if unit is not None:
            columns[position] = replace(columns[position], unit=plain_unit(unit))
    return Curve(x, y, columns[0], columns[1], table, keys)


@contextlib.contextmanager
def _as_rule(start: str) -> Iterator[None]:
    """Turn an InputError into a ValueError that reads on from the name of a key."""
    try:
        yield
    except InputError as error:
        raise ValueError(start + re.sub(r"^cannot read .*?: ", "", str(error))) from None


def _keys_of(source: Any, allowed: Mapping[str, tuple[str, ...]]) -> TableKeys:
    """Return `source` as checked keys."""
    if not isinstance(source, Mapping):
        source = {"file" if isinstance(source, str | os.PathLike) else "rows": source}
    known = ("file", "rows", "column", "units", *allowed)
    for key, value in source.items():
        if key not in known:
            raise InputError(f"{brief(key)} is not known here; known: {', '.join(known)}")
        if (choices := allowed.get(key)) and value not in (None, *choices):
            raise InputError(f"{key}={brief(value)} must be {' or '.join(choices)}")
    keys = TableKeys(**source)
    if (keys.file is None) == (keys.rows is None):
        raise InputError("exactly one must be `file` or `rows`")
    return keys


def open_curve(keys: TableKeys, across: Axis) -> Table:
    """Return the table of a curve. Two or three long rows without a header become its columns."""
    if keys.file is not None:
        table = read_table(
            read_bytes(Path(keys.file), MAX_BYTES),
            is_axis=lambda column: bool(_AXIS_NAMES[across].fullmatch(column.name)),
        )
    else:
        try:
            table = table_of(np.asarray(keys.rows).astype(complex))
        except (TypeError, ValueError):
            raise InputError(f"it must be a file, or rows of the {across} and the value") from None
    rows, columns = table.shape
    is_wide = rows <= 3 and columns > max(rows, 2)
    return table.transposed() if is_wide and not table.header else table


def split_axis(table: Table, across: Axis) -> tuple[Array, Column, list[int]]:
    """Return the times or frequencies, their column, and the indices of the other columns."""
    indices = list(range(len(table.columns)))
    if table.axes:
        (column, values), *more = table.axes
        if more or np.iscomplexobj(values):
            raise InputError(f"it must hold one real array that is named as the {across}")
        return values.astype(float), column, indices
    names = [column.name for column in table.columns]
    named = [index for index in indices if _AXIS_NAMES[across].fullmatch(names[index])]
    other = FREQUENCY_NAME if across == "time" else TIME_NAME
    # Arrays have no order, except those that NumPy numbers.
    is_unordered = not table.rows and names[0] not in ("x", "arr0")
    if not named and table.header and (other.fullmatch(names[0]) or is_unordered):
        raise InputError(f"{table.header}, of which none is named as the {across}")
    # A column that counts the rows, as pandas writes one, may come first.
    may_count = table.header and INDEX_NAME.fullmatch(names[0]) and not table.columns[0].unit
    if may_count and len(names) > 2 and _counts_rows(real_numbers(table, 0)):
        indices.remove(0)
    first = named[0] if named else indices[0]
    values = real_numbers(table, first)
    others = [index for index in indices if index != first and not _holds_remarks(table, index)]
    step = table.setting(_INCREMENT).removesuffix("s").strip()
    if across == "time" and is_number(step) and not named and (not others or _counts_rows(values)):
        start = table.setting(_START).removesuffix("s").strip() or "0"
        unit = "s" if table.setting(_INCREMENT).endswith("s") else table.columns[first].unit
        counts = values if others else np.arange(len(values))
        axis = Column("the increment", "increment", unit if others or unit == "s" else "")
        return _setting(start) + counts * _setting(step), axis, others or [first]
    if not others:
        raise InputError(f"it has one column, but needs two: the {across} and the value")
    if may_count and first == 0 and _counts_rows(values):
        raise InputError(f"{table.header}, of which the first counts samples; give their {across}")
    return values, table.columns[first], others


def _holds_remarks(table: Table, index: int) -> bool:
    """Return whether a column of a text table has no number in any row."""
    cells = (cell for row in table.rows for cell in row.cells[index : index + 1])
    return bool(table.rows) and not any(is_number(c) or c.lower() == "nan" for c in cells)


def _counts_rows(values: Array) -> bool:
    return bool(values[0] == round(values[0]) and (np.diff(values) == 1).all())


def _setting(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise InputError(f"its start or increment {brief(text)!r} must be a number") from None


def is_error(column: Column) -> bool:
    """Return whether a column is named as the standard errors of another."""
    return bool(_ERROR_NAME.fullmatch(column.name))


def choose_column(table: Table, candidates: list[int], wanted: str | None, advice: str) -> int:
    """Return the index of the column of values that is `wanted`, or of the only one."""
    values = [index for index in candidates if not is_error(table.columns[index])] or candidates
    if wanted is None and len(values) == 1:
        return values[0]
    for index in candidates:
        if wanted and letters(wanted) in (
            table.columns[index].name,
            letters(table.columns[index].label),
        ):
            return index
    if wanted in (numbers := [str(count + 1) for count in range(len(values))]):
        return values[numbers.index(wanted)]
    labels = [table.columns[index].label or n for index, n in zip(values, numbers, strict=True)]
    fault = "several channels" if wanted is None else f"no column {brief(wanted)}"
    raise InputError(
        f"it has {fault}: its columns of values are {brief(', '.join(labels), 120)}. Choose one "
        f"with `column`, by its name or its number among them, {advice}"
    )


def real_numbers(table: Table, index: int) -> Array:
    """Return one column. Raises InputError if it has an imaginary part."""
    values = np.real_if_close(table.numbers([index])[:, 0])
    if np.iscomplexobj(values):
        raise InputError("it must hold real numbers, not complex ones")
    return values.astype(float)
