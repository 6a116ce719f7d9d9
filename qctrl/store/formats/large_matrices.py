"""Replaces large packed matrices by references, to keep JSON and YAML text short.

A reference is the string `aside:<SHA-256 digest>`. A run folder keeps the matrices in
`matrices.safetensors`, and any other safetensors file keeps them among its own arrays.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.parsing.packing import is_packed

MATRIX_PREFIX = "aside:"
_MAX_INLINE_CHARACTERS = 20_000


def extract_matrices(content: Any) -> tuple[Any, dict[str, Array]]:
    """Return `content` with references for its large matrices, and their bytes by digest."""
    matrices = {}

    def replace(text: str) -> str:
        if not is_packed(text) or len(text) <= _MAX_INLINE_CHARACTERS:
            return text
        digest = hashlib.sha256(text.encode()).hexdigest()
        matrices[digest] = np.frombuffer(text.encode(), np.uint8)
        return MATRIX_PREFIX + digest

    return _map_strings(content, replace), matrices


def restore_matrices(content: Any, matrices: Callable[[], Mapping[str, Array]]) -> Any:
    """Return `content` with each reference replaced by its packed matrix.

    `matrices` returns the stored bytes by digest. It is called only if there is a reference.
    """

    def replace(text: str) -> str:
        if not (match := re.fullmatch(f"{MATRIX_PREFIX}([0-9a-f]{{64}})", text)):
            return text
        if match[1] not in matrices():
            raise InputError(f"the matrix {text} is missing")
        return matrices()[match[1]].tobytes().decode("ascii", "replace")

    return _map_strings(content, replace)


def _map_strings(node: Any, replace: Callable[[str], str]) -> Any:
    """Return a copy of nested mappings and lists, with `replace` applied to each string value."""
    if isinstance(node, Mapping):
        return {key: _map_strings(value, replace) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_map_strings(item, replace) for item in node]
    return replace(node) if isinstance(node, str) else node
