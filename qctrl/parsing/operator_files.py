"""Operators and states in files: .npy, .npz, .mat, or a text table."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from qctrl.core.errors import InputError, brief
from qctrl.core.reading import MEGABYTE, decode, read_bytes
from qctrl.parsing.array_files import NUMPY_MARKS, read_arrays
from qctrl.parsing.cells import column_count, read_grid, split_rows, split_titles
from qctrl.quantum.matrices import check_levels

# This leaves room for a dense, complex matrix of the largest system.
MAX_BYTES = 20 * MEGABYTE

_FILE_NAME = re.compile(r"(.*\.(?:npy|npz|mat|txt|csv|tsv|dat))(?::(\w+))?", re.I | re.S)


def split_file_name(text: str) -> tuple[str, str | None] | None:
    """Return the file and the array's name in `model.mat:H0`, or None if `text` names no file."""
    match = _FILE_NAME.fullmatch(text)
    return match and (match[1], match[2])


def load_operator(source: str) -> Any:
    """Return the array, perhaps sparse, that `source` names.

    Raises ValueError with the broken rule.
    """
    path, name = split_file_name(source) or (source, None)
    try:
        content = read_bytes(Path(path), MAX_BYTES)
        arrays = read_arrays(content, MAX_BYTES) or {"": _read_table(decode(content))}
        array = _choose_array(arrays, name, Path(path))
    except InputError as error:
        cause = str(error).removeprefix(f"cannot read {Path(path)}: ")
        raise ValueError(f"cannot be read: {cause}") from None
    # Only NumPy's files tell a plain vector from a matrix of one row.
    is_vector = isinstance(array, np.ndarray) and array.shape == (1, array.size)
    return array[0] if is_vector and not content.startswith(NUMPY_MARKS) else array


def _read_table(text: str) -> Any:
    """Return the numbers of a text table, without any titles above them."""
    _, rows = split_titles(split_rows(text, MAX_BYTES))
    check_levels(max(len(rows), column_count(rows)))
    return read_grid(rows)


def _choose_array(arrays: dict[str, Any], name: str | None, path: Path) -> Any:
    """Return the array called `name`, or the only one if no name is given."""
    if name is None and len(arrays) == 1:
        return next(iter(arrays.values()))
    if name in arrays:
        return arrays[name]
    if "" in arrays:
        raise InputError(f"it holds one array without a name; leave out :{name}")
    raise InputError(
        f"it holds the arrays {brief(', '.join(arrays), 120)}; "
        f"name one, as in {path.name}:{next(iter(arrays))}"
    )
