"""Text tables as spreadsheets and scripts save them, with any separator and decimal mark."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.reading import plain_characters, translating_parser_errors

# This is twice the largest number of steps that a pulse can have.
MAX_ROWS = 200_000
# Numbers at full precision take three times this. More and shorter cells only cost memory.
_BYTES_PER_CELL = 8

_UNSIGNED = r"(?:\d++[.,]?\d*+|[.,]\d++)(?:[eEdD][+-]?\d{1,3})?"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}")
_COMPLEX = re.compile(rf"\(?(?:[+-]?{_UNSIGNED}(?=[+-]))?(?:\+-|[+-])?{_UNSIGNED}(?:[ij]|im)\)?")
# MATLAB and Julia print 0.5 + 0.8i.
_SPACED_SIGN = re.compile(rf"(?<=\d) ([+-]) (?={_UNSIGNED}[ij])")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf)", re.I | re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_COMMENT_MARKS = "#%!"
_SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|[A-Z/0]+[!?])")
# A letter starts a word, but not in nan, or in a mistyped number such as O.5.
_WORD = re.compile(r"(?!nan$|inf$)[^\W\d_](?![.,]\d)", re.I)
_STARTS_AS_DATA = re.compile(r"""[\s"'(,;|+.-]*+\d""")


@dataclass(frozen=True, slots=True)
class Row:
    """One line of a text table, without its comment mark. `line` counts from 1."""

    line: int
    text: str
    cells: list[str]
    commented: bool
    separator: str

    @property
    def numeric(self) -> bool:
        """Whether the row is no comment, and most of its filled cells are numbers."""
        filled = [cell for cell in self.cells if cell]
        return not self.commented and 2 * sum(map(is_number, filled)) > len(filled)

    @property
    def labelled(self) -> bool:
        """Whether the row starts with a word, as a header or an instrument's setting does."""
        return bool(_WORD.match(self.cells[0]))


def is_number(cell: str) -> bool:
    """Return whether `cell` spells a finite real or complex number."""
    return bool(_REAL.fullmatch(cell) or _COMPLEX.fullmatch(cell))


def is_complex_number(cell: str) -> bool:
    """Return whether `cell` spells a number with an imaginary part."""
    return cell.endswith(("i", "j", "m", ")")) and is_number(cell)


def split_rows(text: str, limit: int) -> list[Row]:
    """Return the rows that are not blank, with their cells trimmed.

    `limit` is the most bytes that the file may have, which also limits the number of cells.
    """
    text = _SPACED_SIGN.sub(r"\1", plain_characters(text))
    max_cells = limit // _BYTES_PER_CELL
    if any(islice(re.finditer(r"[,;|\t\n]|[^\S\t\n]+", text), max_cells, None)):
        raise InputError(f"it has too many cells: the limit is {max_cells:,}")
    filled = ((number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip())
    lines = list(islice(filled, MAX_ROWS + 1))
    if len(lines) > MAX_ROWS:
        raise InputError(f"it has too many rows: the limit is {MAX_ROWS:,}")
    data = (line for _, line in reversed(lines) if _STARTS_AS_DATA.match(line))
    votes = Counter(map(_guess_separator, islice(data, 200)))
    separator = max(votes, key=votes.__getitem__, default=" ")
    with translating_parser_errors("it is not a table"):
        rows = [_split_row(number, line, separator) for number, line in lines]
    return [row for row in rows if row.cells]


def _split_row(number: int, line: str, separator: str) -> Row:
    """Return `line` as a row. A comment may have another separator than the data."""
    commented = line.lstrip()[0] in _COMMENT_MARKS and not _SPREADSHEET_ERROR.match(line)
    if commented:
        line = line.lstrip().lstrip(_COMMENT_MARKS)
        separator = _guess_separator(line)
    cells = (
        line.split()
        if separator == " "
        else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    )
    cells = [cell.strip().strip("'\"").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return Row(number, line.strip(), cells, commented, separator)


def _guess_separator(line: str) -> str:
    """Return the separator that `line` seems to use, where a space stands for any white space."""
    bare = re.sub(r'"[^"]*"', "q", line).strip(" ")
    for separator in ";|":
        if separator in bare:
            return separator
    words = bare.split()
    comma_is_decimal = len(words) > 1 and all(is_number(w) and not w.endswith(",") for w in words)
    if "\t" in bare.strip() and (comma_is_decimal or not re.search(r",\s|\s,", bare)):
        return "\t"
    return "," if "," in bare and not comma_is_decimal else " "


def split_titles(rows: Sequence[Row]) -> tuple[list[Row], list[Row]]:
    """Return the rows above the numbers, and the rows of data.

    A damaged first row counts as data, so that the error names it. Closing words are dropped.
    """
    numeric = [index for index, row in enumerate(rows) if row.numeric]
    if not numeric:
        raise InputError("it holds no rows of numbers")
    # `Points:,1000,1000` is a setting, unless every row of numbers has a label.
    first = next((index for index in numeric if not rows[index].labelled), numeric[0])
    while first and _is_damaged_data(rows[first - 1], rows[first]):
        first -= 1
    body = [row for row in rows[first:] if not row.commented]
    while body[-1].labelled and not any(map(is_number, body[-1].cells)):
        body.pop()
    return list(rows[:first]), body


def _is_damaged_data(row: Row, below: Row) -> bool:
    """Return whether `row` has the form of the data `below` it and holds a number."""
    is_alike = len(row.cells) == len(below.cells) and row.labelled <= below.labelled
    return is_alike and not row.commented and any(map(is_number, row.cells))


def column_count(rows: Sequence[Row]) -> int:
    """Return the number of cells in a row. Raises InputError unless all rows agree."""
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, but line {rows[0].line} has {width}"
            )
    return width


def read_numbers(
    rows: Sequence[Row], columns: Collection[tuple[str, int]], *, finite: bool = True
) -> Array:
    """Return the `columns`, given by name and index, as an array (rows, columns).

    The array is complex if any cell is written so. Unless `finite`, nan and inf are accepted.
    """
    cells = []
    for row in rows:
        for name, index in columns:
            cell = row.cells[index] if index < len(row.cells) else ""
            if not is_number(cell) and (finite or not _NOT_FINITE.fullmatch(cell)):
                raise InputError(
                    f"line {row.line}: {name}={brief(cell, 30)!r} must be a finite number"
                )
            cells.append(cell)
    _check_decimal_marks(rows)
    return np.array([_number(cell) for cell in cells]).reshape(len(rows), len(columns))


def _check_decimal_marks(rows: Sequence[Row]) -> None:
    """Raise InputError if a comma or a point in any column could mark thousands."""
    commas = [(row.line, c) for row in rows for c in row.cells if "," in c and is_number(c)]
    if commas and (
        any("." in cell and is_number(cell) for row in rows for cell in row.cells)
        or all(_GROUPED.fullmatch(cell) for _, cell in commas)
    ):
        line, cell = commas[0]
        raise InputError(
            f"line {line}: the comma in {brief(cell, 30)!r} could mark decimals or thousands; "
            "save the file with decimal points and no thousands separators"
        )


def read_grid(rows: Sequence[Row]) -> Array:
    """Return every cell of rows that have no header, as an array (rows, columns)."""
    return read_numbers(rows, [(f"column {i + 1}", i) for i in range(column_count(rows))])


def rounding_of(cell: str) -> float:
    """Return half a unit of the last digit, which is how far printing can move a real number."""
    if not _REAL.fullmatch(cell):
        return 0.0
    digits, _, exponent = _as_python(cell).partition("e")
    return 0.5 * 10.0 ** min(int(exponent or 0) - len(digits.partition(".")[2]), 99)


def _as_python(cell: str) -> str:
    """Return `cell` with Python's decimal point and exponent letter."""
    return cell.lower().replace(",", ".").replace("d", "e")


def _number(cell: str) -> float | complex:
    """Return the real or complex number in a cell of a table."""
    text = _as_python(cell).strip("()")
    if text[-1] not in "ijm":
        return float(text)
    return complex(text.rstrip("ijm").replace("+-", "-") + "j")
