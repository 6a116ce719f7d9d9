"""Writes files atomically, and reads JSON files with errors that name the file."""

from __future__ import annotations

import contextlib
import csv
import io
import json
import os
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from qctrl.core.errors import InputError, StorageError
from qctrl.core.reading import (
    MEGABYTE,
    TOO_DEEP,
    check_extent,
    check_nested,
    decode,
    prefixing_errors,
    read_bytes,
    translating_parser_errors,
)

# The limits on a JSON file. A result has four numbers for each time step, so even the longest
# reaches only about a fifth of them.
MAX_BYTES = 64 * MEGABYTE
MAX_VALUES = 2_000_000


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write a file so that it is either replaced whole or left as it was.

    This holds even if the process is killed or the disk is full.
    """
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
    """Write `content` atomically as strict JSON, which has no NaN or infinity."""
    write_atomically(path, json.dumps(content, indent=1, allow_nan=False) + "\n")


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Return the rows as CSV text with Unix line ends."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def write_csv(path: Path, columns: Mapping[str, Iterable[float]]) -> None:
    """Write columns of numbers at full precision, under one header line of their names."""
    rows = zip(*columns.values(), strict=True)
    lines = (",".join(repr(float(value)) for value in row) for row in rows)
    write_atomically(path, "\n".join([",".join(columns), *lines]) + "\n")


def parse_json(path: Path, text: str) -> Any:
    """Return the data in the JSON `text` of the file `path`, unless it is too large or deep."""
    with prefixing_errors(path), translating_parser_errors("it is truncated or damaged"):
        check_extent(0, sum(map(text.count, ",[{")), MAX_VALUES)
        try:
            content = json.loads(text)
        except RecursionError:
            raise InputError(TOO_DEEP) from None
        check_nested(content, MAX_VALUES)
    return content


def read_json(path: Path, newest_version: int) -> dict[str, Any]:
    """Return the contents of one of qctrl's JSON files, after checking its format version."""
    content = parse_json(path, decode(read_bytes(path, MAX_BYTES)))
    check_version(path, content, newest_version)
    return dict(content)


def check_version(path: Path, header: Any, newest: int) -> None:
    """Raise InputError unless `header` has a `format_version` from 1 to `newest`."""
    version = header.get("format_version") if isinstance(header, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} was not written by qctrl: it has no format_version")
    if version > newest:
        raise InputError(
            f"{path} has format_version={version}, but this qctrl reads up to {newest}; "
            "upgrade qctrl to open it"
        )
