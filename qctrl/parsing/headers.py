"""Finds the names of the columns, their units and an instrument's settings above a table."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest

from qctrl.core.errors import InputError
from qctrl.parsing.cells import Row

# An instrument's preamble has only some dozens of words.
MAX_TITLE_CELLS = 20_000
# Longer text is not the name of a column.
_MAX_NAME_CHARACTERS = 200

# These patterns match names as `letters` spells them.
TIME_NAME = re.compile(
    r"ts?|times?|tlist|(t|time)(grid|points|axis)\d*|tau|τ|delay|duration|totaltime|"
    r"controlledvariable"
)
FREQUENCY_NAME = re.compile(r"f|freqs?|frequency|frequencies|w|omega|ω|nu|ν")
INDEX_NAME = re.compile(r"i|j|k|n|idx|index|step|sample|point|")

_COMMON_UNIT = r"(?:rad/|1/)?[mµμunp]?s|[kMG]?Hz|rad|deg|m?V|dB[mcV]?"
_BRACKETED = r"[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]]"
_NAME_AND_UNIT = re.compile(rf"(.*?) ?(?:{_BRACKETED}|(?:[_/ ]|\bin )({_COMMON_UNIT}))")
_UNIT_CELL = re.compile(
    rf"{_BRACKETED}|(?:{_COMMON_UNIT})|\S*[/^²√]\S*|a\.?u\.?|-|"
    r"(?i:seconds?|sec|volts?|amperes?|watts?|hertz|sequence|)"
)
# What stands in brackets in `u_x(t)`, `S(f)` or `u_x (a.u.)`.
_NO_UNIT = re.compile(r"(?i:|a\.? ?u\.?|arb.*|dimensionless|norm.*|sequence)|[tfwωτ1-]|omega|tau")
_SPELLINGS = {"s": "s", "sec": "s", "second": "s", "seconds": "s", "hz": "Hz", "volt": "V"}
# Names are parted by marks, by any space, by several spaces, or by a space after a unit.
# A sentence can be split in the last way too, so the first name must then be that of an axis.
_NAME_SEPARATORS = (r";;|\\t|[,;\t]", r"\s++(?![(\[])", r"\s{2,}+", r"(?<=[)\]])\s++(?![(\[])")
_LEAD_IN = re.compile(r"(columns?|column_headers|fields|format|data(?= \S+,))\s*[:= ]\s*", re.I)


def letters(name: str) -> str:
    """Return a name in lower case, without spaces or separators."""
    return re.sub(r"[\s_.:-]", "", name.lower())


def plain_unit(text: str) -> str:
    """Return a unit without its brackets and in its usual spelling, or "" if it says nothing."""
    match = re.fullmatch(_BRACKETED, text)
    unit = (match[1] if match else text).strip()
    return "" if _NO_UNIT.fullmatch(unit) else _SPELLINGS.get(unit.lower(), unit)


def split_unit(label: str) -> tuple[str, str]:
    """Return the name and the unit in a label such as `t (us)`, `t_us`, `t/us` or `t in us`."""
    match = _NAME_AND_UNIT.fullmatch(label) if len(label) < _MAX_NAME_CHARACTERS else None
    return (match[1], plain_unit(match[2] or match[3] or "")) if match else (label, "")


def find_header(
    titles: Sequence[Row], first: Row, is_known: Callable[[str], bool]
) -> tuple[Row, list[str]] | None:
    """Return the row that names the columns, and the units in any row of units below it.

    `first` is the first row of numbers. Of the rows that could be the header, the one with the
    most names that the caller knows wins, and then the last one.
    """
    if sum(len(row.cells) for row in titles) > MAX_TITLE_CELLS:
        raise InputError(
            f"it has too much above its numbers: the limit is {MAX_TITLE_CELLS:,} words"
        )
    width = len(first.cells)
    units: list[str] = []
    if titles and _is_row_of_units(titles[-1].cells[:width], is_known):
        units = [plain_unit(cell) for cell in titles[-1].cells[:width]]
        bare = replace(titles[-1], cells=[""] * width)
        titles = titles[:-1]
    candidates = []
    for row in titles:
        for cells in sorted(_ways_to_split(row), key=lambda cells: len(cells) != width):
            known = [is_known(cell) or _is_axis(cell) for cell in cells]
            if _is_header(replace(row, cells=cells), known, first, row is titles[-1]):
                candidates.append((sum(known), row.line, cells, row))
                break
    if not candidates:
        return (bare, units) if units else None
    *_, cells, row = max(candidates, key=lambda candidate: candidate[:2])
    return replace(row, cells=cells), units


def _is_axis(label: str) -> bool:
    name = letters(split_unit(label)[0])
    return any(pattern.fullmatch(name) for pattern in (TIME_NAME, FREQUENCY_NAME, INDEX_NAME))


def _is_row_of_units(cells: Sequence[str], is_known: Callable[[str], bool]) -> bool:
    """Return whether all cells are units. `t/us` is a name, and `s` may be that of a control."""
    if not any(cells) or max(map(len, cells)) > _MAX_NAME_CHARACTERS or all(map(is_known, cells)):
        return False
    is_named = bool(letters(split_unit(cells[0])[0])) and _is_axis(cells[0])
    return not is_named and all(map(_UNIT_CELL.fullmatch, cells))


def _ways_to_split(row: Row) -> Iterator[list[str]]:
    """Yield the row's cells, and then other splittings, since a name may hold spaces."""
    if lead_in := _LEAD_IN.match(row.text) if row.commented else None:
        text = row.text[lead_in.end() :].strip("'\"")
    else:
        text = row.text
        if row.separator != " ":
            yield row.cells
    if row.separator == " " or lead_in:
        is_axis_first = _is_axis(text.partition(" ")[0])
        for separator in _NAME_SEPARATORS[: None if is_axis_first else -1]:
            yield [cell.strip(" '\"") for cell in re.split(separator, text)]


def _is_header(row: Row, known: Sequence[bool], first: Row, is_last: bool) -> bool:
    """Return whether a row names the columns, and is not a title or a setting."""
    labels = row.cells
    names, units = zip(*map(split_unit, labels), strict=True)
    first_name = letters(names[0])
    is_axis_first = bool(TIME_NAME.fullmatch(first_name) or FREQUENCY_NAME.fullmatch(first_name))
    if len(labels) != len(first.cells):
        # Rigol appends settings to its header, and a last column may be empty. Any other
        # header of the wrong width is reported as a fault.
        is_wider = len(labels) > len(first.cells)
        has_units = is_axis_first and bool(units[0]) and row.separator != " "
        is_rigol = letters(labels[-1]) == "increment"
        is_plain = not row.commented and row.separator == first.separator
        return (is_wider and (all(known) or has_units or is_rigol)) or (is_plain and sum(known) > 1)
    if all(known):
        return True
    # A setting has a value, but Keysight names its channels 1, 2, ….
    is_setting = re.search(r"unit|^data$", first_name) or (
        first_name not in ("xaxis", "x") and re.match(r"[+-]?\d[\d.,:]*\b", labels[-1])
    )
    if len(labels) == 1 or (is_setting and len(labels) == 2):
        return False
    if is_last and (not row.commented or row.separator == first.separator != " "):
        return True
    are_symbols = all(re.fullmatch(r"[^\W\d]\w?|\w*[\d_]\w*", name) for name in names)
    return is_axis_first or are_symbols or all(units) or (is_last and any(units))


def read_settings(titles: Sequence[Row]) -> dict[str, str]:
    """Return the settings such as `x-Unit;Hz` or `alternating: True`, by the `letters` of a key."""
    settings: dict[str, str] = {}
    for row, below in zip_longest(titles, titles[1:]):
        if below and letters(row.cells[-1]) == "increment":  # Rigol puts each value below its key.
            settings |= dict(zip(map(letters, row.cells), below.cells, strict=False))
        pairs = [re.split(r"[:=]|(?<=UNIT) ", text, maxsplit=1) for text in (*row.cells, row.text)]
        for key, *values in (*pairs, row.cells if row.separator != " " else [""]):
            if values:
                settings[letters(key)] = values[0].strip(" ,;'\"")
    return settings


def unit_mentioned(titles: Sequence[str]) -> str:
    """Return a unit of time or frequency that a title speaks of, as in "all in MHz", or ""."""
    match = re.search(r"(?:\bin |\b[Uu]nits?:? |[(\[])([kMG]?Hz|[mµμunp]?s)\b", "\n".join(titles))
    return match[1] if match else ""
