"""Writing files whole or not at all, and reading them with failures that name the file."""

from __future__ import annotations

import codecs
import contextlib
import csv
import io
import json
import os
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from qctrl.errors import InputError, StorageError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def write_atomically(path: Path, content: str | bytes) -> None:
    """Readers see the old file or the new one, whenever the process or the disk gives out."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_json(path: Path, content: Any) -> None:
    write_atomically(path, json.dumps(content, indent=1, allow_nan=False) + "\n")


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def write_csv(path: Path, columns: Mapping[str, Iterable[float]]) -> None:
    """Numbers at full precision, under one header line."""
    rows = (
        ",".join(repr(float(cell)) for cell in row) for row in zip(*columns.values(), strict=True)
    )
    write_atomically(path, "\n".join([",".join(columns), *rows]) + "\n")


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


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


def read_json(path: Path, newest_version: int) -> dict[str, Any]:
    try:
        content = json.loads(decode(read_bytes(path)))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is truncated or damaged: {error}") from None
    check_version(path, content, newest_version)
    return dict(content)


def check_version(path: Path, header: Any, newest: int) -> None:
    version = header.get("format_version") if isinstance(header, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} was not written by qctrl: it has no format_version")
    if version > newest:
        raise InputError(
            f"{path} has format_version={version}, but this qctrl reads up to {newest}; "
            "upgrade qctrl to open it"
        )
