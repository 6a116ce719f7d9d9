"""Arrays in a safetensors file, with a versioned JSON header that says what they are."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.reading import MEGABYTE, prefixing_errors, translating_parser_errors
from qctrl.store.formats.files import check_version, parse_json, write_atomically
from qctrl.store.formats.large_matrices import MATRIX_PREFIX, extract_matrices, restore_matrices
from qctrl.store.formats.old_spellings import migrate_spellings

MAX_HEADER_BYTES = 16 * MEGABYTE


def save_tensors(
    path: Path, content: str, version: int, header: Mapping[str, Any], tensors: Mapping[str, Array]
) -> None:
    """Write arrays and a JSON header to a safetensors file, atomically.

    `content` names the kind of file, such as "policy", and `version` is its format version. Large
    matrices in the header are stored among the arrays.
    """
    header, matrices = extract_matrices(header)
    metadata = {"qctrl": json.dumps({"content": content, "format_version": version, **header})}
    arrays = {
        name: np.array(tensor, order="C")
        for name, tensor in {**tensors, **with_prefix(MATRIX_PREFIX, matrices)}.items()
    }
    write_atomically(path, safetensors.numpy.save(arrays, metadata))


def load_tensors(path: Path, content: str, version: int) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header and the arrays of a file from `save_tensors`.

    The file must be of the kind `content`, and its format must be no newer than `version`.
    """
    if not path.is_file():
        raise InputError(f"cannot read {path}: there is no such file")
    with prefixing_errors(path), translating_parser_errors("it is truncated or damaged"):
        _check_header_size(path)
        with safetensors.safe_open(path, "numpy") as file:
            text = (file.metadata() or {}).get("qctrl", "{}")
            tensors = {name: file.get_tensor(name) for name in list(file.keys())}
    header = parse_json(path, text)
    check_version(path, header, version)
    if header.get("content") != content:
        raise InputError(f"{path} holds a {header.get('content')}, not a {content}")
    with prefixing_errors(path):
        header = restore_matrices(header, lambda: without_prefix(MATRIX_PREFIX, tensors))
    arrays = {
        name: tensor for name, tensor in tensors.items() if not name.startswith(MATRIX_PREFIX)
    }
    return migrate_spellings(path, header), arrays


def check_no_counts_lost(
    path: Path, content: str, version: int, tensors: Mapping[str, Array]
) -> None:
    """Refuse to replace a file that holds measured counts which `tensors` lacks."""
    earlier = load_tensors(path, content, version)[1] if path.exists() else {}
    for name, counts in earlier.items():
        if name.startswith("counts.") and not np.array_equal(counts, tensors.get(name, ())):
            raise InputError(f"{path} holds counts that this {content} lacks; choose another file")


def _check_header_size(path: Path) -> None:
    """Refuse a file whose header, by the size in its first 8 bytes, is too large.

    The arrays need no limit, because they are no larger than the file.
    """
    with path.open("rb") as file:
        size = int.from_bytes(file.read(8), "little")
    if MAX_HEADER_BYTES < size <= path.stat().st_size:
        raise InputError(f"its header is too large: the limit is {MAX_HEADER_BYTES // MEGABYTE} MB")


def with_prefix(prefix: str, tensors: Mapping[str, Array]) -> dict[str, Array]:
    """Return the tensors with `prefix` added to each name."""
    return {prefix + name: tensor for name, tensor in tensors.items()}


def without_prefix(prefix: str, tensors: Mapping[str, Array]) -> dict[str, Array]:
    """Return the tensors whose names start with `prefix`, with that prefix removed."""
    return {name.removeprefix(prefix): t for name, t in tensors.items() if name.startswith(prefix)}
