"""Checks YAML as a stream, before any library builds the data that it describes."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import yaml

from qctrl.core.errors import InputError, brief
from qctrl.core.reading import MAX_NESTING, TOO_DEEP, bracket_depth, check_extent

# libyaml, where PyYAML has it, is ten times as fast.
LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
# A long text counts as one value for each so many characters, since it too can be repeated.
CHARACTERS_IN_A_VALUE = 100

# YAML 1.1 reads 010 as 8 and 1:30 as 90.
_NOT_DECIMAL = re.compile(r"[+-]?(0+[1-7][0-7]+|[1-9]\d*(:[0-5]?\d)+(\.\d*)?)")


@dataclass
class _Node:
    """The size and the depth of a YAML node, with its aliases written out."""

    anchor: str | None
    values: int = 1
    depth: int = 0
    in_brackets: bool = False


def check_yaml(text: str, limit: int, *, typed: bool = False) -> None:
    """Raise InputError if `text` is nested too deeply, or has over `limit` values.

    Aliases count as if they were written out. In text `typed` by a person, a value is also refused
    if YAML would read it as something other than it seems.
    """
    open_nodes = [_Node(None)]
    total = 0
    anchored: dict[str | None, _Node] = {}
    for event in _events(text):
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append(_Node(event.anchor, in_brackets=bool(event.flow_style)))
            check_extent(len(open_nodes) - 1, total, limit)
            continue
        if isinstance(event, yaml.CollectionEndEvent):
            node = open_nodes.pop()
            node.depth += 1
            total += 1
        elif isinstance(event, yaml.ScalarEvent):
            if typed:
                _check_scalar(event, open_nodes[-1].in_brackets)
            node = _Node(event.anchor, 1 + len(event.value) // CHARACTERS_IN_A_VALUE)
            total += node.values
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchored:
                raise InputError(
                    f"{_line(event)}: *{event.anchor} names nothing that ends above it"
                )
            node = anchored[event.anchor]
            total += node.values
        else:
            continue
        anchored[node.anchor] = node
        parent = open_nodes[-1]
        parent.values += node.values
        parent.depth = max(parent.depth, node.depth)
        check_extent(len(open_nodes) - 1 + node.depth, total, limit)


def _events(text: str) -> Iterator[yaml.Event]:
    """Yield the parser's events for `text`."""
    try:
        yield from yaml.parse(text, LOADER)
    except yaml.MarkedYAMLError as error:
        # The scanner reads ahead, and may reach a far higher limit of its own first.
        if "nesting" in str(error.problem):
            raise InputError(TOO_DEEP) from None
        raise


def _check_scalar(event: yaml.ScalarEvent, in_brackets: bool) -> None:
    """Raise InputError for a typed value that YAML would misread, or that is nested too deeply."""
    if "${" in event.value and bracket_depth(event.value) > MAX_NESTING:
        raise InputError(f"{_line(event)}: {TOO_DEEP}")
    if event.style:
        return
    if in_brackets and event.value.count("(") > event.value.count(")"):
        raise InputError(
            f"{_line(event)}: inside {{…}} or […], a comma ends the value at "
            f'`{brief(event.value)}`; put the expression in quotes, as in "kron(X, I)"'
        )
    if _NOT_DECIMAL.fullmatch(event.value):
        raise InputError(
            f"{_line(event)}: YAML reads {brief(event.value)} in base 8 or 60; write a number "
            "without leading zeros or colons, and put text in quotes"
        )


def _line(event: yaml.Event) -> str:
    """Return "line N" for the start of `event`, for messages."""
    return f"line {event.start_mark.line + 1 if event.start_mark else '?'}"
