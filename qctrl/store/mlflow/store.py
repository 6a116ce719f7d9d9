"""Finds, opens and repairs an MLflow store. MLflow is imported here, and only on demand."""

from __future__ import annotations

import contextlib
import hashlib
import logging
import os
import re
import sqlite3
import urllib.error
import urllib.request
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock

from qctrl.core.errors import InputError, QctrlError, StorageError, brief, cause_of
from qctrl.core.version import VERSION
from qctrl.store.mlflow import schema, sqlite_uri
from qctrl.store.mlflow.schema import ARTIFACT_LOCATION, ARTIFACTS, VERSION_TAG

DEFAULT_STORE = Path("outputs/mlflow.db")
UI_HOST = "127.0.0.1"
UI_PORT = 5000

# MLflow calls outside hosts unless told not to, and retries a dead server for minutes.
QUIET_DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
}

# This tag makes the UI open an experiment at its runs, not at its pages for language models.
_TRAINING_VIEW = {"mlflow.experimentKind": "custom_model_development"}

# These columns of MLflow's tables hold absolute paths of artifacts.
_STORED_PATHS = {
    "experiments": ["artifact_location"],
    "runs": ["artifact_uri"],
    "logged_models": ["artifact_location"],
    "model_versions": ["source", "storage_location"],
}


def redact(text: str) -> str:
    """Return `text` with the user, password and secret query values of any URI masked."""
    text = re.sub(r"(://)[^\s/][^\s]*@", r"\1***@", text)
    return re.sub(
        r"(?i)([?&][\w-]*(?:pass|pwd|token|secret|key|sig)[\w-]*=)[^&\s'\"]+", r"\1***", text
    )


def import_mlflow() -> Any:
    """Return the `mlflow` module, with its telemetry and logging turned off."""
    for name, value in QUIET_DEFAULTS.items():
        os.environ.setdefault(name, value)
    import mlflow

    # Their log messages are of no use here, and would print any credentials in the tracking URI.
    for name in ("mlflow", "alembic", "urllib3"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    return mlflow


class Store:
    """An MLflow tracking store: a SQLite file, another database, or a server.

    It is named by `uri`, or else by MLFLOW_TRACKING_URI, or else it is `DEFAULT_STORE`.

    Attributes:
        uri: the URI that MLflow opens.
        label: the URI without credentials, for messages.
        database: the SQLite file, or None for any other kind of store.
    """

    def __init__(self, uri: str | None) -> None:
        uri = uri or os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{DEFAULT_STORE}"
        self.database: Path | None = None
        if uri.startswith(sqlite_uri.SCHEME):
            self.database, uri = sqlite_uri.locate(uri)
            sqlite_uri.recover_misplaced_database(self.database, self.database.parent / ARTIFACTS)
        elif not re.match(r"(https?|postgresql|mysql|mssql)(\+\w+)?://.|databricks", uri):
            raise InputError(
                f"tracking.uri={redact(uri)} must be sqlite:///<file>, the http(s) address of an "
                "MLflow server, or a database URI"
            )
        self.uri = uri
        self.label = redact(uri)
        self._client: Any = None
        self._ui_port: int | None = None

    @property
    def is_server(self) -> bool:
        return self.uri.startswith("http")

    @property
    def ui_address(self) -> str:
        """The address of the UI: the server's, without credentials, or that of `task=ui`."""
        if self.is_server:
            return re.sub(r"://\S*@", "://", self.uri).partition("?")[0].rstrip("/")
        return f"http://{UI_HOST}:{self.ui_port}"

    @property
    def ui_port(self) -> int:
        """The port that `task=ui` last served this store on."""
        if self._ui_port is None and self.database is not None:
            with contextlib.suppress(OSError, ValueError):
                return int(self._sidecar_file("port").read_text())
        return self._ui_port or UI_PORT

    def record_ui_port(self, port: int) -> None:
        """Record the UI's port beside the database, for the links that later jobs print."""
        self._ui_port = port
        if self.database is not None:
            with contextlib.suppress(OSError):
                self._sidecar_file("port").write_text(str(port))

    def check_reachable(self) -> None:
        """Fail within seconds if a server does not answer, and without importing MLflow."""
        if not self.is_server:
            return
        try:
            urllib.request.urlopen(f"{self.ui_address}/health", timeout=5).close()
        except urllib.error.HTTPError:
            pass  # The server answers. MLflow will report it if access is denied.
        except Exception as error:
            reason = getattr(error, "reason", error)
            if "CERTIFICATE" not in str(reason):
                raise StorageError(
                    f"tracking.uri={self.label} does not answer ({redact(str(reason))}); start the "
                    "server, or run with tracking.enabled=false and upload later with task=upload"
                ) from None

    def server_version(self) -> tuple[int, int] | None:
        """Return the major and minor version of a server's MLflow, or None if there is none."""
        if not self.is_server:
            return None
        import_mlflow()
        from mlflow.utils.credentials import get_default_host_creds
        from mlflow.utils.rest_utils import http_request

        with self.translating_errors():
            answer = http_request(get_default_host_creds(self.uri), "/version", "GET").text
        match = re.match(r"(\d+)\.(\d+)", answer)
        return None if match is None else (int(match[1]), int(match[2]))

    def check_exists(self) -> None:
        """Raise InputError if the store is a SQLite file that does not exist."""
        if self.database is not None and not self.database.is_file():
            raise InputError(f"there is no MLflow store at {self.database}; set tracking.uri")

    def check_usable(self) -> None:
        """Refuse a server that does not answer, or a database that qctrl may not migrate."""
        self.check_reachable()
        # Importing MLflow takes seconds. qctrl's own database is checked when it is first used.
        if self.database is None or not schema.is_own_or_missing(self.database):
            self._needs_upgrade()

    @property
    def client(self) -> Any:
        """The `MlflowClient`. Its first use creates or migrates qctrl's database if necessary."""
        if self._client is None:
            self.check_reachable()
            needs_upgrade = self._needs_upgrade()
            with self.translating_errors(), self._lock():
                # Another job may have upgraded it while this one waited for the lock.
                if needs_upgrade and self.database is not None and self._needs_upgrade():
                    schema.upgrade(self.database)
                client = import_mlflow().MlflowClient(self.uri, registry_uri=self.uri)
                self._relocate_artifacts()
            self._client = client
        return self._client

    def _needs_upgrade(self) -> bool:
        """Return whether the database must be created or migrated, and refuse a foreign one."""
        if self.is_server or self.uri.startswith("databricks"):
            return False
        import_mlflow()
        with self.translating_errors():
            return schema.needs_upgrade(self.uri, self.label, self.database)

    def experiment_id(self, name: str) -> str:
        """Return the id of the experiment `name`, and create it if necessary.

        Several jobs may safely call this at once.
        """
        client = self.client
        with self.translating_errors(), self._lock():
            if client.get_experiment_by_name(name) is None:
                location = None
                if self.database is not None:
                    digest = hashlib.sha256(name.encode()).hexdigest()[:12]
                    location = (self.database.parent / ARTIFACTS / digest).as_uri()
                tags = _TRAINING_VIEW | {VERSION_TAG: VERSION}
                try:
                    client.create_experiment(name, location, tags=tags)
                except Exception:
                    # It is no failure if another job has just created the experiment.
                    if client.get_experiment_by_name(name) is None:
                        raise
            experiment = client.get_experiment_by_name(name)
        if experiment.lifecycle_stage != "active":
            raise InputError(f"tracking.experiment={name} was deleted; restore it or name another")
        return str(experiment.experiment_id)

    def _relocate_artifacts(self) -> None:
        """Update the absolute artifact paths of qctrl's experiments if the store has moved."""
        if self.database is None or not (self.database.parent / ARTIFACTS).is_dir():
            return
        with contextlib.closing(sqlite3.connect(self.database, timeout=60)) as database, database:
            for (old,) in database.execute("SELECT artifact_location FROM experiments").fetchall():
                if (match := ARTIFACT_LOCATION.fullmatch(old or "")) is None:
                    continue
                new = (self.database.parent / ARTIFACTS / match[1]).as_uri()
                if new == old:
                    continue
                for table, columns in _STORED_PATHS.items():
                    for column in columns:
                        statement = f"UPDATE {table} SET {column} = replace({column}, ?, ?)"
                        database.execute(statement, (old, new))

    @contextlib.contextmanager
    def translating_errors(self) -> Iterator[None]:
        """Turn any error of MLflow, SQLAlchemy or the network into a one-line StorageError.

        The message contains no credentials.
        """
        try:
            yield
        except QctrlError:
            raise
        except Exception as error:
            cause = brief(redact(cause_of(error)), 300)
            raise StorageError(f"the MLflow store {self.label} failed: {cause}") from None

    def _lock(self) -> Any:
        """Return a lock on the SQLite database. Processes that create it at once would crash."""
        if self.database is None:
            return contextlib.nullcontext()
        self.database.parent.mkdir(parents=True, exist_ok=True)
        return FileLock(self._sidecar_file("lock"))

    def _sidecar_file(self, suffix: str) -> Path:
        """Return the path of a hidden file beside the database, such as `.mlflow.db.lock`."""
        assert self.database is not None
        return self.database.with_name(f".{self.database.name}.{suffix}")
