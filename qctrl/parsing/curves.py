"""Sampled functions that users give: a waveform, a spectrum, an impulse response."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.reading import MEGABYTE, decode, read_bytes
from qctrl.parsing.array_files import read_arrays
from qctrl.parsing.cells import read_grid, split_rows, split_titles

MAX_BYTES = 16 * MEGABYTE
MAX_SAMPLES = 50_000


def read_curve(source: Any, across: str) -> Array:
    """Return the rows (x, y) of a file or a table, as (n, 2) with x rising.

    `across` names x in messages. Raises ValueError with the broken rule.
    """
    if isinstance(source, str | os.PathLike):
        source = _load(Path(source))
    try:
        table = np.asarray(source)
        table = np.real_if_close(table.astype(complex))
    except (TypeError, ValueError):
        table = np.zeros(0)
    if table.ndim == 2 and len(table) == 2 and table.shape[1] > 2:
        table = table.T
    if table.ndim != 2 or table.shape[1] != 2 or not 2 <= len(table) <= MAX_SAMPLES:
        raise ValueError(
            f"must be a file or a table of two columns, the {across} and the value, with 2 to "
            f"{MAX_SAMPLES:,} rows"
        )
    if np.iscomplexobj(table) or not np.isfinite(table).all():
        raise ValueError("must hold finite, real numbers")
    if len(falls := np.flatnonzero(np.diff(table[:, 0]) <= 0)):
        before, after = table[falls[0] : falls[0] + 2, 0]
        raise ValueError(
            f"must be sorted by rising {across}, but row {falls[0] + 2} has {after:g} "
            f"after {before:g}"
        )
    return table


def _load(path: Path) -> Any:
    """Return the one array in a binary file, or the numbers of a text table."""
    try:
        content = read_bytes(path, MAX_BYTES)
        if not (arrays := read_arrays(content, MAX_BYTES)):
            return read_grid(split_titles(split_rows(decode(content), MAX_BYTES))[1])
    except InputError as error:
        cause = str(error).removeprefix(f"cannot read {path}: ")
        raise ValueError(f"cannot be read: {cause}") from None
    if len(arrays) > 1:
        raise ValueError(f"holds the arrays {', '.join(arrays)}; save one of two columns")
    return next(iter(arrays.values()))
