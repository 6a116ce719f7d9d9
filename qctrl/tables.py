"""Text tables as spreadsheets and scripts save them, with any separator and decimal mark."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal

from qctrl.errors import InputError, brief

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d{1,3})?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_COMMENT_MARKS = "#%"
_SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|[A-Z/0]+[!?])")


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]
    commented: bool

    @property
    def numeric(self) -> bool:
        filled = [cell for cell in self.cells if cell]
        return not self.commented and 2 * sum(map(is_number, filled)) > len(filled)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def split_rows(text: str) -> list[Row]:
    """The rows that are not blank, with their cells trimmed."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u200b", "")
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    if not lines:
        return []
    separator = Counter(_separator(line) for _, line in lines[::-1][:200]).most_common(1)[0][0]
    rows = []
    for number, line in lines:
        commented = line.lstrip()[0] in _COMMENT_MARKS and not _SPREADSHEET_ERROR.match(line)
        line = line.lstrip().lstrip(_COMMENT_MARKS) if commented else line
        own = _separator(line) if commented else separator
        cells = (
            line.split()
            if own == " "
            else next(csv.reader([line], delimiter=own, skipinitialspace=True))
        )
        cells = [cell.strip().strip("'\"").strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(number, cells, commented))
    return rows


def _separator(line: str) -> str:
    bare = re.sub(r'"[^"]*"', "q", line).strip(" ")
    for separator in ";|":
        if separator in bare:
            return separator
    words = bare.split()
    comma_is_decimal = len(words) > 1 and all(is_number(w) and not w.endswith(",") for w in words)
    if "\t" in bare.strip() and (comma_is_decimal or not re.search(r",\s|\s,", bare)):
        return "\t"
    return "," if "," in bare and not comma_is_decimal else " "


def read_numbers(rows: list[Row], columns: dict[str, int]) -> dict[str, list[Decimal]]:
    """The named columns. As decimals, the numbers still show how far they were rounded."""
    cells = [
        (row.line, name, row.cells[index] if index < len(row.cells) else "")
        for row in rows
        for name, index in columns.items()
    ]
    for line, name, cell in cells:
        if not is_number(cell):
            raise InputError(f"line {line}: {name}={brief(cell, 30)!r} must be a finite number")
    commas = [(line, cell) for line, _, cell in cells if "," in cell]
    if commas and (
        any("." in cell for *_, cell in cells) or all(_GROUPED.fullmatch(c) for _, c in commas)
    ):
        raise InputError(
            f"line {commas[0][0]}: the comma in {commas[0][1]!r} could mark decimals or thousands; "
            "save the file with decimal points and no thousands separators"
        )
    numbers: dict[str, list[Decimal]] = {name: [] for name in columns}
    for _, name, cell in cells:
        numbers[name].append(Decimal(cell.lower().replace(",", ".").replace("d", "e")))
    return numbers
