"""What the process is busy with, for whoever shows that. Nothing here prints unless asked to."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import TypeVar

# Set while someone is watching. Worker processes inherit it.
WATCHED_VARIABLE = "QCTRL_WATCHED"
COMPILING = "compiling, first run only"

Item = TypeVar("Item")

_stack: list[list[str | None]] = []


@contextlib.contextmanager
def activity(text: str | None) -> Iterator[Callable[[str], None]]:
    """Gives a function that changes the text. None is a wait that needs no word."""
    entry = [text]
    _stack.append(entry)
    try:
        yield lambda new_text: entry.__setitem__(0, new_text)
    finally:
        _stack[:] = [other for other in _stack if other is not entry]


def counted(text: str, items: Sequence[Item]) -> Iterator[Item]:
    """The `items`, under an activity such as "reading run 3 of 40"."""
    with activity(text) as set_text:
        for number, item in enumerate(items, 1):
            set_text(f"{text} {number} of {len(items)}")
            yield item


def current() -> str | None:
    return next((entry[0] for entry in _stack[-1:]), None)


def announce_compiling() -> None:
    if os.environ.get(WATCHED_VARIABLE):
        _print_compiling_once()


@cache
def _print_compiling_once() -> None:
    print(COMPILING + "\x1b[K" * sys.stdout.isatty(), flush=True)
