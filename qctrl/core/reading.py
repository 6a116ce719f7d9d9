"""What every reader shares: bytes and nested data within limits, and text in any encoding."""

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
# The deepest that qctrl's own data go is about 10. Libraries recurse, and give out at about 100.
MAX_NESTING = 32
TOO_DEEP = f"it is nested too deeply: the limit is {MAX_NESTING} levels"

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Not Unicode's own normalisation, which would turn 10² into 102.
_LOOKALIKES = {
    **{wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)},
    **dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], ord(" ")),
    **dict.fromkeys([0x2013, 0x2212], ord("-")),
    0x200B: None,
}


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a file, or of a pipe that is being written, of at most `limit` bytes."""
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
    """A plain open of a named pipe waits for ever if it has no writer."""
    if not hasattr(os, "O_NONBLOCK"):
        return os.open(path, flags)
    descriptor = os.open(path, flags | os.O_NONBLOCK)
    os.set_blocking(descriptor, True)
    return descriptor


def decode(content: bytes) -> str:
    """Text in whichever encoding an editor or a spreadsheet chose, with Unix line ends."""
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
    """`text` with the spaces, minus signs and wide letters of typesetting as they are typed."""
    return text if text.isascii() else text.translate(_LOOKALIKES)


def check_extent(depth: int, values: int, limit: int) -> None:
    if depth > MAX_NESTING:
        raise InputError(TOO_DEEP)
    if values > limit:
        raise InputError(f"it expands to too many values: the limit is {limit:,}")


def bracket_depth(text: str) -> int:
    changes = (1 if mark in "[{(" else -1 for mark in re.findall(r"[][{}()]", text))
    return max(accumulate(changes), default=0)


def check_nested(data: Any, limit: int) -> None:
    """Refuses lists and dicts that are nested too deeply, or hold more than `limit` values."""
    level, depth, values = [data], 0, 0
    while level := [node for node in level if isinstance(node, dict | list | tuple)]:
        depth, values = depth + 1, values + sum(map(len, level))
        check_extent(depth, values, limit)
        level = [x for node in level for x in (node.values() if isinstance(node, dict) else node)]


@contextlib.contextmanager
def naming(subject: object) -> Iterator[None]:
    """Starts the message of any refusal with the file or argument that it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


@contextlib.contextmanager
def parsing(rule: str) -> Iterator[None]:
    """Around a library's parser, which on damaged input may raise an exception of any type."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        # PyYAML gives the text that it reads a name such as <file>.
        cause = brief(re.sub(r'in "<[a-z ]+>", ', "at ", str(error)), 300)
        raise InputError(f"{rule}: {cause or type(error).__name__}") from None
