"""Rewrites spellings in stored problems that earlier versions accepted, but that are ambiguous.

A stored problem keeps the meaning that it was run with, and the user gets a warning.
"""

from __future__ import annotations

import contextlib
import re
import warnings
from pathlib import Path
from typing import Any

from qctrl.core.errors import brief
from qctrl.parsing.operator_expressions import IdentityAsNumber, read_expression
from qctrl.parsing.operators import as_nested_lists, hermitian_matrix
from qctrl.parsing.packing import is_packed
from qctrl.parsing.povm import eigenspaces, reads_as

_GROUPS_WITH_OPERATORS = ("system", "noise", "objective")
_BARE_I = re.compile(r"\bI\b")


def migrate_spellings(path: Path, stored: dict[str, Any]) -> dict[str, Any]:
    """Return the `stored` contents of the file `path`, with ambiguous spellings made explicit."""

    def visit(key: str, node: Any, in_group: bool) -> Any:
        if isinstance(node, dict):
            if node.get("name") == "cfi" and (
                effects := _effects_of_old_observable(node.get("povm"))
            ):
                warn("povm", node["povm"], "an observable, not as a list of kets")
                return node | {"povm": effects}
            return {
                name: visit(name, value, in_group or name in _GROUPS_WITH_OPERATORS)
                for name, value in node.items()
            }
        if in_group and isinstance(node, list):
            return [visit(key, item, in_group) for item in node]
        if in_group and isinstance(node, str) and _uses_identity_as_number(node):
            warn(key, node, "if I were the identity, not the imaginary unit")
            return _BARE_I.sub("I2", node)
        return node

    def warn(key: str, node: Any, reading: str) -> None:
        warnings.warn(
            f"{path}: {key}={brief(node)} was run, and is read, as {reading}", stacklevel=1
        )

    return dict(visit("", stored, False))


def _uses_identity_as_number(text: str) -> bool:
    """Return whether an expression is refused because its `I` might mean the imaginary unit."""
    try:
        if not is_packed(text) and _BARE_I.search(text):
            read_expression(text)
    except ValueError as error:
        return isinstance(error, IdentityAsNumber)
    return False


def _effects_of_old_observable(povm: Any) -> Any:
    """Return the effects of a POVM that is stored as a matrix, or None if it needs no rewriting.

    Earlier versions read every matrix as an observable. It needs rewriting if it would now be
    refused, or read as a list of kets.
    """
    if isinstance(povm, list):
        with contextlib.suppress(ValueError):
            effects = eigenspaces(hermitian_matrix(povm))
            if not reads_as(povm, effects):
                return [as_nested_lists(effect) for effect in effects]
    return None
