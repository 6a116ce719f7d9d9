"""How large a config becomes once its `${…}` are resolved, found without resolving them."""

from __future__ import annotations

import re
from typing import Any

from qctrl.core.reading import check_extent
from qctrl.parsing.yaml_text import CHARACTERS_IN_A_VALUE

# Following a reference takes OmegaConf about as long as making this many values.
_VALUES_PER_REFERENCE = 5
_REFERENCE = re.compile(
    r"""\$\{\s*+(?:oc\.(?:select|deprecated|dict\.\w+)\s*:[\s'"]*+)?(\.*+)([\w.\[\]-]++)(?!\s*:)"""
)

_Path = tuple[str, ...]


def check_interpolations(config: Any, limit: int) -> None:
    """Refuses plain data whose references, each counted with its target, exceed `limit` values."""
    sizes: dict[_Path, int] = {}

    def size(path: _Path, node: Any, references: int) -> int:
        if path not in sizes:
            sizes[path] = 1  # A circle, which OmegaConf itself reports.
            total = 1 + sum(size((*path, k), v, references) for k, v in _children(node).items())
            if isinstance(node, str):
                total += len(node) // CHARACTERS_IN_A_VALUE
                for dots, key in _REFERENCE.findall(node):
                    check_extent(references + 1, total, limit)
                    start = path[: -len(dots)] if dots else ()
                    target = _find(config, (*start, *re.findall(r"[\w-]+", key)))
                    total += _VALUES_PER_REFERENCE + size(*target, references + 1)
            check_extent(references, total, limit)
            sizes[path] = total
        return sizes[path]

    size((), config, 0)


def _children(node: Any) -> dict[str, Any]:
    if isinstance(node, dict):
        return {str(key): value for key, value in node.items()}
    return {str(index): v for index, v in enumerate(node)} if isinstance(node, list) else {}


def _find(node: Any, path: _Path) -> tuple[_Path, Any]:
    """The node at `path` or, if the path leads through a further reference, that reference."""
    for depth, key in enumerate(path):
        if isinstance(node, str):
            return path[:depth], node
        if isinstance(node, list):
            node = node[int(key)] if key.isdecimal() and int(key) < len(node) else None
        elif isinstance(node, dict):
            node = node.get(key, node.get(int(key)) if key.isdecimal() else None)
    return path, node
