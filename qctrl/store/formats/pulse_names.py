"""Matches the names in a pulse file with the problem's controls."""

from __future__ import annotations

import re
from collections.abc import Sequence

from qctrl.core.errors import InputError, brief
from qctrl.parsing.headers import INDEX_NAME, TIME_NAME, letters
from qctrl.parsing.tables import Column, Table
from qctrl.problem.problem import Problem

TIMES = ("t", "t_start", "t_end")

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


def role_of(column: Column, problem: Problem) -> str | None:
    """Return the problem's column, or the kind of time, that a file's column is named as."""
    known = {letters(name): f"u_{name}" for name in problem.dynamics.control_terms}
    known |= {letters(name): name for name in ("t_start", "t_end", *problem.columns)}
    if column.label in problem.columns:
        return column.label
    # The column u_s is that of a control named s, and not u in seconds.
    role = known.get(letters(column.label)) or known.get(column.name)
    is_time = TIME_NAME.fullmatch(column.name) and column.name not in ("duration", "delay")
    return role or ("t" if is_time else None)


def is_known(label: str, problem: Problem) -> bool:
    """Return whether a pulse may have a column of this label."""
    column = Column.of(label)
    return column.name in _QUADRATURES or role_of(column, problem) is not None


def named_columns(table: Table, problem: Problem) -> dict[str, int]:
    """Return the index of each of the problem's columns, and of any times, in a table's header.

    Raises InputError if one is missing, or if there is another that could matter.
    """
    found: dict[str, int] = {}
    for index, column in enumerate(table.columns):
        if (role := role_of(column, problem)) and found.setdefault(role, index) != index:
            raise InputError(f"{table.header}, with the column {role} twice")
    others = {i: c for i, c in enumerate(table.columns) if c.label and i not in found.values()}
    if set(found) <= set(TIMES):
        found |= _generic_columns({i: column.name for i, column in others.items()}, problem)
    if missing := [name for name in problem.columns if name not in found]:
        raise _missing(table.header, missing)
    # Beside controls that are spelt as u_x, a file may hold columns of its own.
    is_explicit = all(table.columns[found[n]].name == letters(n) for n in problem.columns)
    for index, column in others.items():
        could_matter = re.match(r"u[\s_-]|u.$|width|t[\s_(-]|time|phase", column.label, re.I)
        is_harmless = not could_matter and (is_explicit or INDEX_NAME.fullmatch(column.name))
        if index not in found.values() and not is_harmless:
            raise InputError(
                f"{table.header}, but this problem has no {brief(column.label)!r}, only t_start, "
                f"t_end, {', '.join(problem.columns)}; check `system.controls` and `pulse`"
            )
    return found


def _generic_columns(names: dict[int, str], problem: Problem) -> dict[str, int]:
    """Return the indices of controls that have generic names, or {} if the names do not fit.

    I and Q may be in any order. `sigma_x, sigma_y` or `ch1, ch2` must be in the problem's order.
    """
    if len(names) == len(problem.columns) + 1 and INDEX_NAME.fullmatch(names[min(names)]):
        names = dict(list(names.items())[1:])
    parts = {f"u_{_QUADRATURES.get(name)}": index for index, name in names.items()}
    if len(names) == 2 and set(parts) == set(problem.columns) == {"u_x", "u_y"}:
        return parts
    controls = [letters(name) for name in problem.dynamics.control_terms]
    numberings = [[str(n + start) for n in range(len(controls))] for start in (0, 1)]
    for endings in (controls, *numberings, [""]):
        if len(names) == len(endings) == len(problem.columns) and all(
            re.fullmatch(f"(?:{_CONTROL}){{1,2}}{re.escape(ending)}", name)
            for name, ending in zip(names.values(), endings, strict=True)
        ):
            return dict(zip(problem.columns, names, strict=True))
    return {}


def check_titles(titles: Sequence[str], problem: Problem) -> None:
    """Refuse unnamed columns if a title speaks of other controls, another order, or a phase."""
    controls = [name.lower() for name in problem.dynamics.control_terms]
    for title in titles:
        words = _words(title)
        mentioned = _mentioned(words, controls)
        ours = [name for name in mentioned if name in controls]
        is_foreign = len(ours) < len(mentioned) and (len(mentioned) > 1 or len(words) == 1)
        is_polar = _is_polar(words) or (bool(words) and set(words) <= _PHASE)
        is_reordered = ours != sorted(ours, key=controls.index)
        if is_reordered or (len(ours) < len(controls) and (is_foreign or is_polar)):
            raise _missing(f"it has the columns {brief(title, 120)}", problem.columns)


def _missing(found: str, names: Sequence[str]) -> InputError:
    """Return the error for a header or a title that does not name these columns."""
    advice = "check `system.controls` and `pulse`"
    if _is_polar(_words(found)):
        advice = "convert an amplitude A and a phase φ to u_x = A cos φ and u_y = A sin φ"
    return InputError(f"{found}, without {', '.join(names)}; {advice}")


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
