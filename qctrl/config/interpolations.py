"""Limits the size that a config has once its `${…}` are resolved, without resolving them."""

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
    """Refuse a config, given as plain data, that would expand to more than `limit` values.

    Each reference counts with the full size of its target.
    """
    sizes: dict[_Path, int] = {}

    def size(path: _Path, node: Any, references: int) -> int:
        """Return the expanded size of `node`, which was reached through so many `references`."""
        if path not in sizes:
            sizes[path] = 1  # This ends a circular reference, which OmegaConf itself reports.
            children = _children(node).items()
            total = 1 + sum(size((*path, name), child, references) for name, child in children)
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
    """Return the items of a dict or a list by key or index, and {} for any other value."""
    if isinstance(node, dict):
        return {str(key): value for key, value in node.items()}
    if isinstance(node, list):
        return {str(index): value for index, value in enumerate(node)}
    return {}


def _find(node: Any, path: _Path) -> tuple[_Path, Any]:
    """Return the path and the node that `path` leads to, stopping early at a further reference."""
    for depth, key in enumerate(path):
        if isinstance(node, str):
            return path[:depth], node
        if isinstance(node, list):
            node = node[int(key)] if key.isdecimal() and int(key) < len(node) else None
        elif isinstance(node, dict):
            node = node.get(key, node.get(int(key)) if key.isdecimal() else None)
    return path, node
