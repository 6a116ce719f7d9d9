"""Interprets the names in a pulse file: column headers, title lines and names of arrays."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Sequence

from qctrl.core.errors import InputError, brief
from qctrl.parsing.cells import Row
from qctrl.problem.problem import Problem

TIMES = ("t", "t_start", "t_end")
# An instrument's preamble has only some dozens of words.
MAX_TITLE_CELLS = 20_000
# Longer text is not searched for a unit.
_MAX_NAME_CHARACTERS = 200

_TIME = re.compile(r"t|ts|times?|tlist|(t|time)(grid|points|axis)\d*")
_INDEX = re.compile(r"i|j|k|n|idx|index|step")
# The two parts of a complex drive, which are the controls x and y.
_QUADRATURES = {
    **dict.fromkeys(("i", "re", "real", "inphase"), "x"),
    **dict.fromkeys(("q", "im", "imag", "imaginary", "quadrature"), "y"),
}
# Names that say only "a control". Several are told apart by a number, or by the control's name.
_CONTROL = (
    "u|c|ch|channel|col|ctrl|controls?|a|amps?|amplitudes?|pulses?|drive|field|f|values?|data|"
    "waveform|envelope|omega|ω|eps|epsilon|sigma|σ|s|h|b|arr"
)
_STRENGTH = {"amplitude", "amp", "magnitude", "mag", "modulus", "abs", "rabi"}
_PHASE = {"phase", "phases", "phi", "φ", "angle", "arg", "detuning"}
_QUANTITIES = _STRENGTH | _PHASE | {"frequency", "freq", "theta", "delta", "x", "y", "z"}

_KNOWN_UNIT = r"(?:rad/|1/)?[mµμunp]?s|[kMG]?Hz|rad|deg|m?V|dBm"
_UNIT = re.compile(rf"(?<=\S) ?(?:[(\[]([^()\[\]]*)[)\]]|(?:[_/ ]| in )({_KNOWN_UNIT}))$")
_IN_HERTZ = re.compile(r"(?:\bin |\b[Uu]nits?:? |[(\[])([kMG]?Hz)\b")
# What stands in brackets in `u_x(t)` or `u_x (a.u.)`.
_NO_UNIT = re.compile(r"|t|1|-|a\.? ?u\.?|arb.*|dimensionless", re.I)


def is_time(name: str) -> bool:
    """Return whether the name of a column or an array says that it holds times."""
    return _TIME.fullmatch(_key(name)) is not None


def find_header(
    titles: Sequence[Row], first: Row, problem: Problem, is_complex: bool
) -> tuple[Row, dict[str, int]] | None:
    """Return the row that names the columns, commented out or not, and each column's index.

    Returns None if the columns are unnamed, and no title says that they differ from the problem's.
    `is_complex` says that the last column holds both controls, under whatever name.
    """
    if sum(len(row.cells) for row in titles) > MAX_TITLE_CELLS:
        raise InputError(
            f"it has too much above its numbers: the limit is {MAX_TITLE_CELLS:,} words"
        )
    titles = [_as_names(row) for row in titles]
    width = len(first.cells)
    headers = [(row, columns) for row in titles if (columns := _header(row, width, problem))]
    if is_complex and not any(set(columns) - set(TIMES) for _, columns in headers):
        for row in titles:
            if len(row.cells) == width:
                names = ("t", "u_x")[-width:]
                _check_units(_found(row), dict(zip(names, map(_unit, row.cells), strict=False)))
        return None
    if headers:
        header, columns = max(reversed(headers), key=lambda candidate: len(candidate[1]))
        check_names(_found(header), header.cells, columns, problem)
        for row in titles:
            if row.line > header.line and len(row.cells) == len(header.cells):
                _check_row_of_units(row, header, columns)
        return header, columns
    for row in titles:
        if _looks_like_header(row, first, row is titles[-1], problem) or _contradicts(
            " ".join(row.cells), problem
        ):
            check_names(_found(row), row.cells, {}, problem)
    return None


def columns_named(
    cells: Sequence[str], problem: Problem, *, loosely: bool = True
) -> dict[str, int]:
    """Return the index of each column of the problem, and of each time, that `cells` name."""
    known = {_letters(name): f"u_{name}" for name in problem.dynamics.control_terms}
    known |= {_letters(name): name for name in ("t_start", "t_end", *problem.columns)}
    exact = {name.lower(): name for name in problem.columns}
    keys = [_key(cell) for cell in cells]
    names = [
        exact.get(cell.lower())
        or known.get(_letters(cell))
        or known.get(key)
        or ("t" if _TIME.fullmatch(key) else None)
        for cell, key in zip(cells, keys, strict=True)
    ]
    for name, count in Counter(filter(None, names)).items():
        if count > 1:
            raise InputError(f"the column {name} twice")
    columns = {name: index for index, name in enumerate(names) if name}
    if loosely and set(columns) <= set(TIMES):
        others = {index: key for index, key in enumerate(keys) if key and not names[index]}
        columns |= _loosely_named(others, problem)
    return columns


def check_names(
    found: str, cells: Sequence[str], columns: dict[str, int], problem: Problem
) -> None:
    """Refuse names that lack a column of the problem, or have an extra one that could matter."""
    # The column u_s is that of a control named s, and not u in seconds.
    named = {name: cells[index] for name, index in columns.items()}
    _check_units(
        found, {n: _unit(c) for n, c in named.items() if not _letters(n).endswith(_letters(c))}
    )
    advice = "check `system.controls` and `pulse`"
    if missing := [name for name in problem.columns if name not in columns]:
        if _is_polar(_words(" ".join(cells))):
            advice = "convert an amplitude A and a phase φ to u_x = A cos φ and u_y = A sin φ"
        elif any(map(_unit, cells)):
            advice += ", and give plain numbers without units"
        raise InputError(f"{found}, without {', '.join(missing)}; {advice}")
    prefixed = _names_amplitudes(cells, columns)
    for index, cell in enumerate(cells):
        could_matter = re.match(r"u[\s_-]|u.$|width|t[\s_(-]|time|phase", cell, re.I) or not (
            prefixed or _INDEX.fullmatch(_key(cell))
        )
        if cell and index not in columns.values() and could_matter:
            raise InputError(
                f"{found}, but this problem has no {brief(cell)!r}, only t_start, t_end, "
                f"{', '.join(problem.columns)}; {advice}"
            )


def check_name_of_table(found: str, name: str, problem: Problem) -> None:
    """Refuse a table of all controls whose name has a unit, or says that it is something else."""
    _check_units(found, {problem.columns[0]: "" if name in problem.columns else _unit(name)})
    if _contradicts(name, problem):
        check_names(found, [name], {}, problem)


def _contradicts(title: str, problem: Problem) -> bool:
    """Return whether a title suggests other columns than the problem's, or another order."""
    controls = [name.lower() for name in problem.dynamics.control_terms]
    words = _words(title)
    mentioned = _mentioned(words, controls)
    ours = [name for name in mentioned if name in controls]
    is_partly_foreign = len(ours) < min(len(mentioned), len(controls)) and (
        len(mentioned) > 1 or len(words) == 1
    )
    return (
        ours != sorted(ours, key=controls.index)
        or is_partly_foreign
        or (
            len(ours) < len(controls)
            and (_is_polar(words) or (bool(words) and set(words) <= _PHASE))
        )
    )


def _letters(cell: str) -> str:
    """Return a name in lower case, without spaces or separators."""
    return re.sub(r"[\s_.-]", "", cell.lower())


def _key(cell: str) -> str:
    """Return a name in lower case, without its unit, spaces or separators."""
    return _letters(_UNIT.sub("", cell) if len(cell) < _MAX_NAME_CHARACTERS else cell)


def _unit(cell: str) -> str:
    """Return the unit at the end of a name, or "" if it has none."""
    match = _UNIT.search(cell) if len(cell) < _MAX_NAME_CHARACTERS else None
    unit = (match[1] or match[2] or "").strip() if match else ""
    return "" if _NO_UNIT.fullmatch(unit) else unit


def _found(row: Row) -> str:
    """Return the start of an error message that quotes the row's column names."""
    return f"line {row.line} has the columns {brief(', '.join(row.cells), 120)}"


def _as_names(row: Row) -> Row:
    """Return the row without a lead-in such as `columns:`, and with `(us)` joined to its name."""
    cells: list[str] = []
    for cell in row.cells:
        if cells and row.separator == " " and re.fullmatch(r"[(\[].*[)\]]", cell):
            cells[-1] += f" {cell}"
        else:
            cells.append(cell)
    if row.commented and (lead_in := re.match(r"(columns?|fields|format): *", cells[0], re.I)):
        cells = list(filter(None, [cells[0][lead_in.end() :], *cells[1:]]))
    return Row(row.line, row.text, cells, row.commented, row.separator)


def _header(row: Row, width: int, problem: Problem) -> dict[str, int]:
    """Return the columns that `row` names, or {} for a comment that only mentions some."""
    try:
        columns = columns_named(row.cells, problem, loosely=len(row.cells) == width)
    except InputError as error:
        if row.commented and len(row.cells) != width:
            return {}
        raise InputError(f"line {row.line} has {error}") from None
    others = (cell for index, cell in enumerate(row.cells) if index not in columns.values())
    names_all = all(_INDEX.fullmatch(_key(cell)) for cell in others)
    starts_with_time = len(row.cells) == width and 0 in map(columns.get, TIMES)
    is_header = not row.commented or names_all or starts_with_time
    return columns if is_header or _names_amplitudes(row.cells, columns) else {}


def _names_amplitudes(cells: Sequence[str], columns: dict[str, int]) -> bool:
    """Return whether the controls are spelt as u_x, which no title does, rather than as x."""
    amplitudes = [name for name in columns if name.startswith("u_")]
    return bool(amplitudes) and all(_key(cells[columns[name]]) == _key(name) for name in amplitudes)


def _loosely_named(keys: dict[int, str], problem: Problem) -> dict[str, int]:
    """Return the indices of controls that have generic names, or {} if the names do not fit.

    I and Q may be in any order. `sigma_x, sigma_y` or `ch1, ch2` must be in the problem's order.
    """
    if len(keys) == len(problem.columns) + 1 and _INDEX.fullmatch(keys[min(keys)]):
        keys = {index: key for index, key in keys.items() if index != min(keys)}
    parts = {f"u_{_QUADRATURES.get(key)}": index for index, key in keys.items()}
    if len(keys) == 2 and set(parts) == set(problem.columns) == {"u_x", "u_y"}:
        return parts
    controls = [_key(name) for name in problem.dynamics.control_terms]
    numberings = [[str(n + start) for n in range(len(controls))] for start in (0, 1)]
    for endings in (controls, *numberings, [""]):
        if len(keys) == len(endings) == len(problem.columns) and all(
            re.fullmatch(f"(?:{_CONTROL}){{1,2}}{ending}", key)
            for key, ending in zip(keys.values(), map(re.escape, endings), strict=True)
        ):
            return dict(zip(problem.columns, keys, strict=True))
    return {}


def _looks_like_header(row: Row, first: Row, is_last: bool, problem: Problem) -> bool:
    """Return whether a row that names no column of the problem is a header all the same."""
    if len(row.cells) != len(first.cells):
        return False
    if is_last and not row.commented and len(row.cells) > 1:
        return True
    keys = [_key(cell) for cell in row.cells]
    controls = [name.lower() for name in problem.dynamics.control_terms]
    if _mentioned(_words(" ".join(row.cells)), controls) == controls:
        return False
    names = [_UNIT.sub("", cell[:_MAX_NAME_CHARACTERS]) for cell in row.cells]
    return all(re.fullmatch(r"[^\W\d]\w*", name) for name in names) and (
        (is_last and row.separator == first.separator != " ")
        or any(map(_unit, row.cells))
        or (len(keys) > 1 and any(key in _QUANTITIES or key in _QUADRATURES for key in keys))
        or (len(keys) > 1 and all(len(name) <= 2 or re.search(r"[\d_]", name) for name in names))
    )


def _words(title: str) -> list[str]:
    """Return the words of a title in lower case."""
    # Neither of these speaks of the phase of a drive.
    title = re.sub(r"in[ _-]phase", "inphase", title.lower())
    title = re.sub(r"phase[ _-](estimation|sensing|noise)", "", title)
    return re.findall(r"[^\W_]+", title)


def _mentioned(words: Sequence[str], controls: Sequence[str]) -> list[str]:
    """Return the controls and the axes that `words` name, in the order of their first mention."""
    is_complex = {_QUADRATURES.get(word) for word in words} >= {"x", "y"}
    names = []
    for word in words:
        if word not in controls and word not in ("hz", "by"):
            word = _QUADRATURES.get(word, word) if is_complex else word
            word = re.sub(r"^(u|sigma|σ|omega|ω|s|h|b)(?=.)", "", word)
        if word in controls or word in ("x", "y", "z"):
            names.append(word)
    return list(dict.fromkeys(names))


def _is_polar(words: Sequence[str]) -> bool:
    """Return whether the words name both an amplitude and a phase."""
    return bool(_STRENGTH.intersection(words) and _PHASE.intersection(words))


def _check_units(found: str, units: dict[str, str]) -> None:
    """Refuse any unit but that of the times, or radians per that unit for a control.

    The times are checked against the grid, so their unit is the problem's.
    """
    clock = next((units[name] for name in TIMES if name in units), "")
    for name, unit in units.items():
        fitting = (f"rad/{clock}", f"1/{clock}") if name.startswith("u_") else (clock,)
        if unit and unit not in fitting:
            raise InputError(
                f"{found}, but units such as {brief(unit)} are not converted: give times in the "
                "unit of time.dt and controls in radians per that unit (2π × a frequency), and "
                "take the units out of the header"
            )


def _check_row_of_units(row: Row, header: Row, columns: dict[str, int]) -> None:
    """Check the units in a row below the header, if it holds nothing but units."""
    units = [cell.strip("()[]") for cell in row.cells]
    if all(re.fullmatch(_KNOWN_UNIT, unit) for unit in units):
        found = f"line {row.line} gives the units of line {header.line}"
        _check_units(found, {name: units[index] for name, index in columns.items()})


def warn_of_hertz(titles: Sequence[Row]) -> None:
    """Warn if a title mentions hertz, because units are not converted."""
    for row in titles:
        if unit := _IN_HERTZ.search(" ".join(row.cells)):
            warnings.warn(
                f"line {row.line} of the pulse file speaks of {unit[1]}, but units are not "
                "converted: controls are read as radians per unit of time",
                stacklevel=1,
            )
