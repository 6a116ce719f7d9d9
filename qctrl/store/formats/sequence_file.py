"""Reads and writes `sequence.csv`, a table of rectangular pulses under a header of comments."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from qctrl.core.errors import InputError
from qctrl.core.reading import (
    MEGABYTE,
    decode,
    prefixing_errors,
    read_bytes,
    translating_parser_errors,
)
from qctrl.parsing.cells import read_numbers, split_rows
from qctrl.problem.problem import Problem
from qctrl.problem.sequences import SequenceTable
from qctrl.store.formats.files import check_version, write_atomically

SEQUENCE_FILE = "sequence.csv"
FORMAT_VERSION = 1
MAX_BYTES = 16 * MEGABYTE
_COLUMNS = ("start", "duration", "angle_deg", "phase_deg")
_AXES = ("amplitudes_at_0_deg", "amplitudes_at_90_deg")


def save_sequence(path: Path, problem: Problem, table: SequenceTable) -> None:
    """Write a row for each pulse. The header says which controls each phase stands for."""
    header = {
        "format_version": FORMAT_VERSION,
        "time_unit": problem.units.time or "none",
        "controls": " ".join(problem.columns),
        **{key: _joined(axis, " ") for key, axis in zip(_AXES, table.axes, strict=True)},
        "convention": f"the controls are cos(phase) * {_AXES[0]} + sin(phase) * {_AXES[1]}",
        "fills_whole_steps": str(table.fills_whole_steps(problem.time.dt)).lower(),
    }
    rows = np.column_stack(
        [table.start, table.duration, np.degrees(table.angle), np.degrees(table.phase).round(8)]
    )
    lines = [f"# {key}: {value}" for key, value in header.items()]
    lines += [",".join(_COLUMNS), *(_joined(row, ",") for row in rows)]
    write_atomically(path, "\n".join(lines) + "\n")


def load_sequence(path: Path, problem: Problem) -> SequenceTable:
    """Return the table in a file that `save_sequence` wrote for `problem`."""
    text = decode(read_bytes(path, MAX_BYTES))
    header = dict(re.findall(r"^# (\w+): ([^,\r\n]*)", text, re.MULTILINE))
    version = header.get("format_version", "")
    is_number = re.fullmatch("[0-9]{1,9}", version)
    check_version(path, {"format_version": is_number and int(version)}, FORMAT_VERSION)
    with prefixing_errors(f"{path} is truncated or damaged"):
        with translating_parser_errors("its header has no amplitudes for each control"):
            axes = np.array([header[key].split() for key in _AXES], float)
            axes = axes.reshape(2, problem.control_count)
        if ",".join(_COLUMNS) not in text.splitlines():
            raise InputError(f"its columns must be {','.join(_COLUMNS)}")
        rows = [row for row in split_rows(text, MAX_BYTES) if not row.commented]
        columns = {name: index for index, name in enumerate(_COLUMNS)}
        start, duration, angle, phase = (
            read_numbers(rows[1:], columns.items()).real.reshape(-1, 4).T
        )
    return SequenceTable(start, duration, np.radians(angle), np.radians(phase), axes)


def _joined(numbers: Iterable[float], separator: str) -> str:
    """Return the numbers as text, without the last digits, which are rounding errors."""
    return separator.join(f"{number + 0.0:.12g}" for number in numbers)
