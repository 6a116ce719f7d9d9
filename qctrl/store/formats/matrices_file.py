"""`matrices.safetensors`: what the text files of a run folder have set aside."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import Any

from qctrl.core.arrays import Array
from qctrl.core.reading import naming
from qctrl.store.formats.large_matrices import extract_matrices, restore_matrices
from qctrl.store.formats.tensor_file import load_tensors, save_tensors

FORMAT_VERSION = 1
MATRICES_FILE = "matrices.safetensors"


def save_large_matrices(path: Path, content: Any) -> Any:
    """What to write to `path`, once its large matrices are safe beside it."""
    content, matrices = extract_matrices(content)
    file = path.with_name(MATRICES_FILE)
    known = _read(file) if matrices and file.exists() else {}
    if matrices.keys() - known.keys():
        save_tensors(file, "set of matrices", FORMAT_VERSION, {}, known | matrices)
    return content


def load_large_matrices(path: Path, content: Any) -> Any:
    """What was read from `path`, whole again."""
    with naming(path):
        return restore_matrices(content, cache(lambda: _read(path.with_name(MATRICES_FILE))))


def _read(file: Path) -> dict[str, Array]:
    return load_tensors(file, "set of matrices", FORMAT_VERSION)[1]
