"""A description of what the process is doing, for a status line to show.

Any layer may describe its work here. Only `announce_compiling` prints anything.
"""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import TypeVar

# This environment variable is set while a user is watching. Worker processes inherit it.
WATCHED_VARIABLE = "QCTRL_WATCHED"
COMPILING = "compiling, first run only"

Item = TypeVar("Item")

# The open activities, outermost first. Each is a list of one text, so that it can be changed.
_stack: list[list[str | None]] = []


@contextlib.contextmanager
def activity(text: str | None) -> Iterator[Callable[[str], None]]:
    """Make `text` the current activity within a block, and yield a function that changes it.

    Activities nest, and the innermost is the current one. None hides the status line.
    """
    entry = [text]
    _stack.append(entry)
    try:
        yield lambda new_text: entry.__setitem__(0, new_text)
    finally:
        _stack[:] = [other for other in _stack if other is not entry]


def counted(text: str, items: Sequence[Item]) -> Iterator[Item]:
    """Yield the `items`, and describe the progress through them, as in "reading run 3 of 40"."""
    with activity(text) as set_text:
        for number, item in enumerate(items, 1):
            set_text(f"{text} {number} of {len(items)}")
            yield item


def current() -> str | None:
    """Return the text of the innermost activity, or None if there is none."""
    return next((entry[0] for entry in _stack[-1:]), None)


def announce_compiling() -> None:
    """Print a notice that kernels are being compiled, once, if a user is watching."""
    if os.environ.get(WATCHED_VARIABLE):
        _print_compiling_once()


@cache
def _print_compiling_once() -> None:
    print(COMPILING + "\x1b[K" * sys.stdout.isatty(), flush=True)
