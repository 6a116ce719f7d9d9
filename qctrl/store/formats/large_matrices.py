"""Large packed matrices are kept apart from the text that names them, which stays short.

In their place stands `aside:<digest>`. A run folder has them in `matrices.safetensors`, and any
other safetensors file among its own arrays.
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

PREFIX = "aside:"
_LONGEST_IN_PLACE = 20_000


def set_aside(content: Any) -> tuple[Any, dict[str, Array]]:
    """`content` without its long texts, and those as bytes by their digests."""
    aside = {}

    def replace(text: str) -> str:
        if not is_packed(text) or len(text) <= _LONGEST_IN_PLACE:
            return text
        digest = hashlib.sha256(text.encode()).hexdigest()
        aside[digest] = np.frombuffer(text.encode(), np.uint8)
        return PREFIX + digest

    return _with_texts(content, replace), aside


def taken_back(content: Any, aside: Callable[[], Mapping[str, Array]]) -> Any:
    """`aside` is called only if `content` needs it."""

    def replace(text: str) -> str:
        if not (match := re.fullmatch(f"{PREFIX}([0-9a-f]{{64}})", text)):
            return text
        if match[1] not in aside():
            raise InputError(f"the matrix {text} is missing")
        return aside()[match[1]].tobytes().decode("ascii", "replace")

    return _with_texts(content, replace)


def _with_texts(node: Any, replace: Callable[[str], str]) -> Any:
    if isinstance(node, Mapping):
        return {key: _with_texts(value, replace) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_with_texts(item, replace) for item in node]
    return replace(node) if isinstance(node, str) else node
