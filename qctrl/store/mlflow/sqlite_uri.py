"""Converts between the path of a SQLite file and its URI, in which % and ? are special."""

from __future__ import annotations

import contextlib
import re
import sqlite3
from pathlib import Path
from urllib.parse import unquote

from qctrl.core.errors import InputError
from qctrl.store.formats.files import write_atomically

SCHEME = "sqlite:///"


def locate(uri: str) -> tuple[Path, str]:
    """Return the file that `uri` names, and its URI as SQLAlchemy needs it.

    The path in `uri` may be percent-encoded or literal.
    """
    # A ? begins the options only if a key= follows it.
    path, *options = re.split(r"(?=\?\w+=[^/]*$)", uri.removeprefix(SCHEME), maxsplit=1)
    literal = Path(path).resolve()
    unescaped = Path(unquote(path)).resolve()
    is_literal = literal.is_file() or (literal.parent.is_dir() and not unescaped.is_file())
    database = literal if is_literal else unescaped
    return database, "".join([_uri_of(database), *options])


def recover_misplaced_database(database: Path, artifacts: Path) -> None:
    """Copy the database to its proper path, if version 0.1 created it at the unescaped one.

    It is copied only if one of its experiments keeps its files in the folder `artifacts`.
    """
    misplaced = Path(unquote(database.as_posix().partition("?")[0]))
    if database.exists() or not (artifacts.is_dir() and misplaced.is_file()):
        return
    with (
        contextlib.suppress(sqlite3.Error),
        contextlib.closing(sqlite3.connect(misplaced)) as source,
    ):
        locations = source.execute("SELECT artifact_location FROM experiments").fetchall()
        if any(str(location).startswith(artifacts.as_uri()) for (location,) in locations):
            write_atomically(database, misplaced.read_bytes())


def _uri_of(database: Path) -> str:
    """Return the URI that the installed SQLAlchemy resolves to this file."""
    path = database.as_posix()
    if not set(path) & set("%?"):
        return SCHEME + path
    from sqlalchemy import make_url

    # SQLAlchemy reads escapes from version 2.1 on.
    for spelling in (path, path.replace("%", "%25").replace("?", "%3F")):
        if make_url(SCHEME + spelling).database == path:
            return SCHEME + spelling
    raise InputError(
        f"the MLflow store {database} has a ? in its path, which needs SQLAlchemy 2.1; upgrade "
        "that, or set tracking.uri=sqlite:///<another file>"
    )
