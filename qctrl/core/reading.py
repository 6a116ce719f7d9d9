"""Helpers for every reader of input: limits on size and nesting, and text in any encoding."""

from __future__ import annotations

import codecs
import contextlib
import os
import re
import stat
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path
from typing import Any

from qctrl.core.errors import InputError, brief

MEGABYTE = 10**6
# qctrl's own data are nested about 10 deep. Libraries recurse, and fail at a depth of about 100.
MAX_NESTING = 32
TOO_DEEP = f"it is nested too deeply: the limit is {MAX_NESTING} levels"

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Unicode's own normalisation is not used, because it would turn 10² into 102.
_LOOKALIKES = {
    **{wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)},
    **dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], ord(" ")),
    **dict.fromkeys([0x2013, 0x2212], ord("-")),
    0x200B: None,
}


def read_bytes(path: Path, limit: int) -> bytes:
    """Return the content of a file or a pipe. Raise InputError if it exceeds `limit` bytes."""
    try:
        status = path.stat()
        if stat.S_ISCHR(status.st_mode) or stat.S_ISBLK(status.st_mode):
            raise InputError(f"cannot read {path}: it is a device, not a file")
        with open(path, "rb", opener=_open_without_waiting) as file:
            content = b"" if status.st_size > limit else file.read(limit + 1)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot read {brief(path, 300)}: {cause}") from None
    if max(status.st_size, len(content)) > limit:
        raise InputError(f"{path} is too large: the limit is {limit / MEGABYTE:.3g} MB")
    if stat.S_ISFIFO(status.st_mode) and not content:
        raise InputError(f"cannot read {path}: it is a pipe to which nothing is written")
    return content


def _open_without_waiting(path: str, flags: int) -> int:
    """Open `path` and return its descriptor, without blocking on a pipe that has no writer."""
    if not hasattr(os, "O_NONBLOCK"):
        return os.open(path, flags)
    descriptor = os.open(path, flags | os.O_NONBLOCK)
    os.set_blocking(descriptor, True)
    return descriptor


def decode(content: bytes) -> str:
    """Return the text of `content` with Unix line ends, detecting its encoding."""
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    encoding = next(marked, "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Keys and numbers are ASCII in every code page, so only comments and titles can suffer.
        text = content.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def plain_characters(text: str) -> str:
    """Return `text` with typographic spaces, minus signs and wide letters replaced by ASCII."""
    return text if text.isascii() else text.translate(_LOOKALIKES)


def check_extent(depth: int, values: int, limit: int) -> None:
    """Raise InputError if `depth` exceeds `MAX_NESTING`, or `values` exceeds `limit`."""
    if depth > MAX_NESTING:
        raise InputError(TOO_DEEP)
    if values > limit:
        raise InputError(f"it expands to too many values: the limit is {limit:,}")


def bracket_depth(text: str) -> int:
    """Return the greatest depth to which brackets of any kind are nested in `text`."""
    changes = (1 if mark in "[{(" else -1 for mark in re.findall(r"[][{}()]", text))
    return max(accumulate(changes), default=0)


def check_nested(data: Any, limit: int) -> None:
    """Raise InputError if lists and dicts are nested too deeply, or hold over `limit` values."""
    level = [data]
    depth = 0
    values = 0
    while level := [node for node in level if isinstance(node, dict | list | tuple)]:
        depth += 1
        values += sum(map(len, level))
        check_extent(depth, values, limit)
        level = [x for node in level for x in (node.values() if isinstance(node, dict) else node)]


@contextlib.contextmanager
def prefixing_errors(subject: object) -> Iterator[None]:
    """Prefix the message of any InputError in a block with the file or argument `subject`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


@contextlib.contextmanager
def translating_parser_errors(rule: str) -> Iterator[None]:
    """Turn any exception in a block into an InputError that starts with `rule`.

    Use it around a library's parser, which on damaged input may raise an exception of any type.
    """
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        # PyYAML gives the text that it reads a name such as <file>.
        cause = brief(re.sub(r'in "<[a-z ]+>", ', "at ", str(error)), 300)
        raise InputError(f"{rule}: {cause or type(error).__name__}") from None
