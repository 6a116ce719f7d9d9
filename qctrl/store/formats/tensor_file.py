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
from qctrl.core.reading import MEGABYTE, naming, parsing
from qctrl.store.formats.files import check_version, parse_json, write_atomically
from qctrl.store.formats.large_matrices import MATRIX_PREFIX, extract_matrices, restore_matrices
from qctrl.store.formats.old_spellings import respelt

MAX_HEADER_BYTES = 16 * MEGABYTE


def save_tensors(
    path: Path, content: str, version: int, header: Mapping[str, Any], tensors: Mapping[str, Array]
) -> None:
    header, matrices = extract_matrices(header)
    metadata = {"qctrl": json.dumps({"content": content, "format_version": version, **header})}
    arrays = {
        name: np.array(tensor, order="C")
        for name, tensor in {**tensors, **with_prefix(MATRIX_PREFIX, matrices)}.items()
    }
    write_atomically(path, safetensors.numpy.save(arrays, metadata))


def load_tensors(path: Path, content: str, version: int) -> tuple[dict[str, Any], dict[str, Array]]:
    if not path.is_file():
        raise InputError(f"cannot read {path}: there is no such file")
    with naming(path), parsing("it is truncated or damaged"):
        _check_header_size(path)
        with safetensors.safe_open(path, "numpy") as file:
            text = (file.metadata() or {}).get("qctrl", "{}")
            tensors = {name: file.get_tensor(name) for name in list(file.keys())}
    header = parse_json(path, text)
    check_version(path, header, version)
    if header.get("content") != content:
        raise InputError(f"{path} holds a {header.get('content')}, not a {content}")
    with naming(path):
        header = restore_matrices(header, lambda: without_prefix(MATRIX_PREFIX, tensors))
    own = {name: one for name, one in tensors.items() if not name.startswith(MATRIX_PREFIX)}
    return respelt(path, header), own


def check_no_counts_lost(
    path: Path, content: str, version: int, tensors: Mapping[str, Array]
) -> None:
    """Refuse to replace a file whose counts from the lab are not all among `tensors`."""
    earlier = load_tensors(path, content, version)[1] if path.exists() else {}
    for name, counts in earlier.items():
        if name.startswith("counts.") and not np.array_equal(counts, tensors.get(name, ())):
            raise InputError(f"{path} holds counts that this {content} lacks; choose another file")


def _check_header_size(path: Path) -> None:
    """The first 8 bytes give it. The arrays need no limit: they are no larger than the file."""
    with path.open("rb") as file:
        size = int.from_bytes(file.read(8), "little")
    if MAX_HEADER_BYTES < size <= path.stat().st_size:
        raise InputError(f"its header is too large: the limit is {MAX_HEADER_BYTES // MEGABYTE} MB")


def with_prefix(prefix: str, tensors: Mapping[str, Array]) -> dict[str, Array]:
    return {prefix + name: tensor for name, tensor in tensors.items()}


def without_prefix(prefix: str, tensors: Mapping[str, Array]) -> dict[str, Array]:
    """The tensors whose names have `prefix`, under the rest of their names."""
    return {name.removeprefix(prefix): t for name, t in tensors.items() if name.startswith(prefix)}
