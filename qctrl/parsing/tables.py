"""The one reader of users' tables. It turns a text or binary file into columns with units."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.reading import MEGABYTE, decode
from qctrl.parsing.array_files import read_arrays
from qctrl.parsing.cells import (
    MAX_ROWS,
    Row,
    column_count,
    is_number,
    read_numbers,
    rounding_of,
    split_rows,
    split_titles,
)
from qctrl.parsing.headers import find_header, letters, plain_unit, read_settings, split_unit

MAX_BYTES = 16 * MEGABYTE

# The settings in which instruments state the unit of the first column, and that of the others.
_AXIS_UNIT = re.compile(r"(x|xaxis|horizontal|time|freq|frequency)units?")
_VALUE_UNIT = re.compile(r"(y|yaxis|vertical|data)units?")


@dataclass(frozen=True)
class Column:
    """A column's header as it was written, and the name and the unit in that."""

    label: str = ""
    name: str = ""
    unit: str = ""

    @classmethod
    def of(cls, label: str) -> Column:
        name, unit = split_unit(label)
        return cls(label, letters(name), unit)


@dataclass(frozen=True)
class Table:
    """The columns of a file, and what else it says about them.

    Attributes:
        data: the rows of a text file, which are parsed when they are needed, or else a vector
            for each column.
        header: says where the columns are named, for messages. It is empty if they are not.
        titles: the other text above the numbers, or the name of the array that holds them.
        settings: the instrument's settings, by the `letters` of their keys.
        axes: the vectors of a binary file that are named as its times or frequencies.
    """

    columns: Sequence[Column]
    data: Any
    header: str = ""
    titles: Sequence[str] = ()
    settings: Mapping[str, str] = field(default_factory=dict)
    axes: Sequence[tuple[Column, Array]] = ()

    @property
    def rows(self) -> Sequence[Row]:
        """The rows of a text file. Arrays have none."""
        return self.data if isinstance(self.data[0], Row) else ()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows or self.data[0]), len(self.columns)

    def numbers(self, indices: Sequence[int] | None = None) -> Array:
        """Return these columns, or all, as an array (rows, columns). It may be complex."""
        indices = range(len(self.columns)) if indices is None else indices
        if self.rows:
            named = [(self.columns[i].label or f"column {i + 1}", i) for i in indices]
            return read_numbers(self.rows, named)
        if len(lengths := {len(self.data[index]) for index in indices}) > 1:
            raise InputError(f"{self.header}, whose lengths differ: {brief(sorted(lengths))}")
        return 1.0 * np.array([self.data[index] for index in indices]).T

    def rounding(self, index: int) -> Array:
        """Return how far printing may have moved each number of a column."""
        return np.array([rounding_of(row.cells[index]) for row in self.rows] or 0.0)

    def transposed(self) -> Table:
        """Return a table without a header, with its rows as columns."""
        return replace(self, columns=[self.columns[0]] * self.shape[0], data=self.numbers())

    def setting(self, key: re.Pattern[str]) -> str:
        """Return the first setting whose key matches, or ""."""
        return next((value for name, value in self.settings.items() if key.fullmatch(name)), "")


def read_table(
    content: bytes,
    *,
    is_axis: Callable[[Column], bool],
    is_known: Callable[[str], bool] = lambda _: False,
    lengths: Collection[int] = (),
    limit: int = MAX_BYTES,
) -> Table:
    """Return the table in a text, .npy, .npz or .mat file. Raises InputError if it holds none.

    Args:
        content: the bytes of the file.
        is_axis: whether an array holds the times or the frequencies.
        is_known: whether the caller expects a column of this label, which helps to find the header.
        lengths: the expected numbers of rows, which tell the table from a workspace's other arrays.
        limit: the most bytes that the file may unpack to.
    """
    if arrays := read_arrays(content, limit):
        return _from_arrays(arrays, is_axis, lengths)
    return _from_rows(split_rows(decode(content), limit), is_known)


def table_of(array: Array, name: str = "") -> Table:
    """Return an array as a table without a header. A vector is one column."""
    if array.ndim == 3 and len(array) > 1:
        raise InputError(f"it holds {len(array)} pulses or curves, as {array.shape}; save only one")
    if array.ndim > 3 or array.dtype.kind == "b":
        raise InputError(f"it holds {array.dtype} entries in the shape {array.shape}, not a table")
    data = np.atleast_2d(array) if array.ndim < 2 else array.reshape(array.shape[-2:]).T
    if max(data.shape) > MAX_ROWS:
        raise InputError(f"it has too many rows: the limit is {MAX_ROWS:,}")
    return Table(
        [Column(unit=split_unit(name)[1])] * len(data), data, titles=[name] if name else []
    )


def _from_arrays(
    arrays: Mapping[str, Any], is_axis: Callable[[Column], bool], lengths: Collection[int]
) -> Table:
    """Return the table among a binary file's arrays: one matrix, or a vector for each column."""
    arrays = {name: array for name, array in arrays.items() if not hasattr(array, "toarray")}
    vectors = {name for name, array in arrays.items() if 1 < array.size == max(array.shape)}
    axes = {name: arrays[name].ravel() for name in sorted(vectors) if is_axis(Column.of(name))}
    others = {name: array for name, array in arrays.items() if name not in axes}
    # Beside the table, a workspace holds settings and results.
    sizes = {*lengths, *map(len, axes.values())}
    fitting = {name: array for name, array in others.items() if sizes.intersection(array.shape)}
    chosen = fitting or {name: array for name, array in others.items() if array.size > 1} or others
    found = f"it holds the arrays {brief(', '.join(arrays), 120)}"
    if not chosen:
        raise InputError("it holds no dense array of values")
    if len(chosen) == 1:
        ((name, array),) = chosen.items()
        table = table_of(array.ravel() if name in vectors else array, name)
    elif all(array.size == max(array.shape, default=1) for array in chosen.values()):
        names = sorted(chosen, key=lambda name: (len(name), name))
        table = Table([Column.of(n) for n in names], [chosen[n].ravel() for n in names], found)
    else:
        raise InputError(f"{found}, of which several could be the pulse or curve; save only one")
    scalars = {letters(n): f"{a.item().real:.12g}" for n, a in others.items() if a.size == 1}
    return replace(table, settings=scalars, axes=[(Column.of(n), a) for n, a in axes.items()])


def _from_rows(rows: Sequence[Row], is_known: Callable[[str], bool]) -> Table:
    """Return the table in the rows of a text file."""
    if rows and rows[0].cells[0] == "Record Length" and len(rows[0].cells) > 4:
        rows = _with_settings_on_top(rows)
    titles, body = split_titles(rows)
    found = find_header(titles, body[0], is_known)
    settings = read_settings(titles)
    if found is None:
        columns = [Column()] * column_count(body)
        if "xypoints" in settings and len(columns) == 2:  # A JCAMP-DX shape.
            columns = [Column.of("amplitude (%)"), Column.of("phase (deg)")]
        where = "it is a JCAMP-DX shape of amplitude and phase" if columns[0].label else ""
    else:
        header, units = found
        # A row right below the header is data, even if a word has taken the place of a number.
        below = [row for row in titles if row.line > header.line and not row.commented]
        if not units and len(below) == 1 and any(map(is_number, below[0].cells)):
            body = below + body
        columns = _columns(header, units, body)
        where = f"line {header.line} has the columns {brief(', '.join(header.cells), 120)}"
        titles = [row for row in titles if row.line != header.line]
    table = Table(columns, body, where, [row.text for row in titles], settings)
    axis_unit = plain_unit(table.setting(_AXIS_UNIT))
    value_unit = plain_unit(table.setting(_VALUE_UNIT))
    if table.titles and table.titles[0].startswith("LECROY"):
        axis_unit = "s"
    if axis_unit or value_unit:
        stated = [axis_unit if len(columns) > 1 else value_unit] + [value_unit] * len(columns)
        columns = [replace(c, unit=c.unit or u) for c, u in zip(columns, stated, strict=False)]
    return replace(table, columns=columns)


def _columns(header: Row, units: Sequence[str], body: Sequence[Row]) -> list[Column]:
    """Return the columns that a header and its row of `units` describe."""
    for row in body:
        if len(row.cells) > len(header.cells):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, but the header has "
                f"{len(header.cells)}; are commas both the separator and the decimal mark?"
            )
    columns = [Column.of(label) for label in header.cells[: max(len(row.cells) for row in body)]]
    for index, unit in enumerate(units[: len(columns)]):
        columns[index] = replace(columns[index], unit=unit or columns[index].unit)
    return columns


def _with_settings_on_top(rows: Sequence[Row]) -> list[Row]:
    """Return the rows of a Tektronix file, in which each channel has six columns.

    The first three hold settings, and the next two the times and the values.
    """
    settings = [
        replace(row, text=",".join(row.cells[:2]), cells=row.cells[:2], commented=True)
        for row in rows
        if row.cells[0]
    ]
    data = [replace(row, cells=row.cells[3:5] + row.cells[10::6]) for row in rows]
    # The times are in seconds unless a setting says otherwise.
    default = replace(settings[0], text="", cells=["Horizontal Units", "s"])
    return [default, *settings, *(row for row in data if row.cells)]
