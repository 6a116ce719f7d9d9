"""`matrices.safetensors`: the large matrices that a run's JSON and YAML files refer to."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import Any

from qctrl.core.arrays import Array
from qctrl.core.reading import prefixing_errors
from qctrl.store.formats.large_matrices import extract_matrices, restore_matrices
from qctrl.store.formats.tensor_file import load_tensors, save_tensors

FORMAT_VERSION = 1
MATRICES_FILE = "matrices.safetensors"


def save_large_matrices(path: Path, content: Any) -> Any:
    """Store the large matrices of `content` beside `path`, and return what to write to `path`.

    The returned content has a reference in place of each large matrix.
    """
    content, matrices = extract_matrices(content)
    file = path.with_name(MATRICES_FILE)
    known = _read(file) if matrices and file.exists() else {}
    if matrices.keys() - known.keys():
        save_tensors(file, "set of matrices", FORMAT_VERSION, {}, known | matrices)
    return content


def load_large_matrices(path: Path, content: Any) -> Any:
    """Return the `content` of the file `path`, with each reference replaced by its matrix."""
    with prefixing_errors(path):
        return restore_matrices(content, cache(lambda: _read(path.with_name(MATRICES_FILE))))


def _read(file: Path) -> dict[str, Array]:
    return load_tensors(file, "set of matrices", FORMAT_VERSION)[1]
