"""Checks the schema of an MLflow database before MLflow opens it, since MLflow would migrate it.

qctrl migrates only a SQLite database that it created, and makes a backup first. Any other database
must be empty or have the schema of the installed MLflow. Call `import_mlflow` before these.
"""

from __future__ import annotations

import contextlib
import re
import sqlite3
import tempfile
import warnings
from pathlib import Path
from typing import Any

from qctrl.core.errors import InputError

ARTIFACTS = "mlflow-artifacts"
# The artifact folder of an experiment that qctrl created. The group is the folder's name.
ARTIFACT_LOCATION = re.compile(f"file:.*/{ARTIFACTS}/([0-9a-f]{{12}})")
# Every experiment that qctrl creates has this tag, except those of version 0.1.0.
VERSION_TAG = "qctrl.version"

# SQLite's header has a field that names the application that created the file.
_APPLICATION_ID = int.from_bytes(b"qctl", "big")
# Version 0.1.0 created its first experiment within this time of creating the database.
_CREATION_MILLISECONDS = 30_000


def needs_upgrade(uri: str, label: str, file: Path | None) -> bool:
    """Return whether the SQLite `file` must be created or migrated. This writes nothing.

    Raises InputError if the database has another schema, and qctrl may not migrate it.
    """
    from mlflow.store.db.utils import _get_latest_schema_revision

    if file is not None and not file.exists():
        return True
    tables, revision = _read_schema(uri, file)
    if not tables:
        return file is not None
    if revision == _get_latest_schema_revision():
        return False
    if file is not None and _is_older(revision) and _was_created_by_qctrl(file):
        return True
    raise InputError(_refusal_message(label, tables, revision))


def is_own_or_missing(file: Path) -> bool:
    """Return whether qctrl created this SQLite file, or will. This does not need MLflow."""
    try:
        return not file.exists() or _was_created_by_qctrl(file)
    except sqlite3.Error:
        return False


def upgrade(file: Path) -> None:
    """Create or migrate qctrl's own database. An interruption leaves the file as it was."""
    import sqlalchemy
    from mlflow.store.db.utils import _initialize_tables

    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "mlflow.db")
        revision = _read_schema("", file)[1] if file.exists() else None
        if revision is not None:
            backup = _backup_path(file, revision)
            _copy(file, backup)
            _copy(file, draft)
            warnings.warn(
                f"{file} is being migrated to the schema of the installed MLflow. Its backup is "
                f"{backup}",
                stacklevel=1,
            )
        engine = sqlalchemy.create_engine("sqlite://", creator=lambda: sqlite3.connect(draft))
        try:
            _initialize_tables(engine)
            with engine.begin() as connection:
                connection.exec_driver_sql(f"PRAGMA application_id = {_APPLICATION_ID}")
        finally:
            engine.dispose()
        _copy(draft, file)


def _read_schema(uri: str, file: Path | None) -> tuple[set[str], str | None]:
    """Return the names of the database's tables, and its Alembic revision if it has one."""
    import sqlalchemy

    if file is None:
        engine = sqlalchemy.create_engine(uri)
    else:
        engine = sqlalchemy.create_engine("sqlite://", creator=lambda: _open_to_read(file))
    try:
        with engine.connect() as connection:
            tables = set(sqlalchemy.inspect(connection).get_table_names())
            if "alembic_version" not in tables:
                return tables, None
            rows = connection.exec_driver_sql("SELECT version_num FROM alembic_version")
            return tables, rows.scalar()
    finally:
        engine.dispose()


def _open_to_read(file: Path) -> sqlite3.Connection:
    """Return a connection that is read-only, unless the database needs a rollback first."""
    # SQLite can read a database only after it has rolled back the journal of a killed writer.
    mode = "rw" if Path(f"{file}-journal").exists() else "ro"
    return sqlite3.connect(f"{file.as_uri()}?mode={mode}", uri=True, timeout=60)


def _is_older(revision: str | None) -> bool:
    """Return whether the installed MLflow has a migration from this revision."""
    from alembic.script import ScriptDirectory
    from mlflow.store.db.utils import _get_alembic_config

    scripts = ScriptDirectory.from_config(_get_alembic_config(db_url=""))
    return any(script.revision == revision for script in scripts.walk_revisions())


def _was_created_by_qctrl(file: Path) -> bool:
    """Return whether any version of qctrl created this SQLite database."""
    with contextlib.closing(_open_to_read(file)) as database:
        if database.execute("PRAGMA application_id").fetchone() == (_APPLICATION_ID,):
            return True
        try:
            return _was_created_by_first_release(database)
        except sqlite3.OperationalError:  # It is older than any MLflow that qctrl has used.
            return False


def _was_created_by_first_release(database: Any) -> bool:
    """Return whether qctrl 0.1.0 created this database.

    That version left no mark, but it created a database together with its first experiment.
    """
    experiments = database.execute(
        "SELECT experiment_id, artifact_location, creation_time FROM experiments "
        "ORDER BY experiment_id LIMIT 2"
    ).fetchall()
    if len(experiments) < 2:
        return False
    # MLflow creates the experiment "Default" together with the database.
    _, _, database_created = experiments[0]
    first_id, location, first_created = experiments[1]
    is_of_later_release = database.execute(
        "SELECT 1 FROM experiment_tags WHERE experiment_id = ? AND key = ?", (first_id, VERSION_TAG)
    ).fetchone()
    if is_of_later_release or database_created is None or first_created is None:
        return False
    is_simultaneous = abs(first_created - database_created) < _CREATION_MILLISECONDS
    return is_simultaneous and ARTIFACT_LOCATION.fullmatch(location or "") is not None


def _refusal_message(label: str, tables: set[str], revision: str | None) -> str:
    """Return the message that says why qctrl cannot use a database, and what to do instead."""
    from mlflow import __version__ as installed

    another = "set tracking.uri=sqlite:///<a new file>, or tracking.enabled=false"
    if not {"experiments", "runs"} <= tables:
        return f"the database {label} is not an MLflow store, and was left as it is; {another}"
    serve = "serve it with your own `mlflow server`, and set tracking.uri to that server's address"
    if revision is not None and not _is_older(revision):
        return (
            f"the MLflow store {label} has schema {revision}, which is newer than qctrl's MLflow "
            f"{installed}. It was left as it is. Do one of these:\n  - {another}\n  - {serve}"
        )
    return (
        f"the MLflow store {label} has the schema of an older MLflow ({revision or 'unversioned'}) "
        f"than qctrl's {installed}. It was left as it is, because qctrl migrates only SQLite "
        f"stores that it created. Do one of these:\n  - {another}\n  - {serve}\n"
        f"  - back it up, and run `mlflow db upgrade {label}` with MLflow {installed}. Older "
        "versions of MLflow cannot open it after that"
    )


def _backup_path(file: Path, revision: str) -> Path:
    """Return a name beside `file` that no earlier backup has."""
    backup = file.with_name(f"{file.name}.{revision}.backup")
    number = 1
    while backup.exists():
        number += 1
        backup = file.with_name(f"{file.name}.{revision}.backup{number}")
    return backup


def _copy(source: Path, target: Path) -> None:
    """Copy a database in one transaction, which is safe while other processes have it open."""
    with (
        contextlib.closing(_open_to_read(source)) as origin,
        contextlib.closing(sqlite3.connect(target, timeout=60)) as destination,
    ):
        origin.backup(destination)
