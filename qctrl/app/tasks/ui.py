"""`task=ui`: the link that compares runs, and the MLflow UI behind it, for this machine only."""

import contextlib
import math
import os
import socket
import subprocess
import sys
import tempfile
import urllib.request
from typing import Annotated

from pydantic import Field

from qctrl.app.job import Job, Task
from qctrl.app.stopping import deferred_signals
from qctrl.config.composition import key_of
from qctrl.core.activity import activity
from qctrl.core.errors import InputError, QctrlError, brief
from qctrl.core.registry import register
from qctrl.core.settings import Count
from qctrl.report.terminal import console
from qctrl.store.mlflow.comparison_view import JOBS_FILTER, save_view
from qctrl.store.mlflow.store import QUIET_DEFAULTS, UI_HOST, UI_PORT, Store

_STORE_VARIABLES = (
    "MLFLOW_TRACKING_URI",
    "MLFLOW_REGISTRY_URI",
    "MLFLOW_REGISTRY_STORE_URI",
    "MLFLOW_WORKSPACE_STORE_URI",
    "MLFLOW_READ_REPLICA_BACKEND_STORE_URI",
)


@register("ui")
class UiTask(Task):
    """Print the link that compares runs, and serve the MLflow UI unless the store is a server."""

    uses_problem = False

    port: Annotated[Count, Field(ge=1, le=65_535)] = UI_PORT
    """The port on which the UI is served, to this machine only."""

    def execute(self, job: Job) -> float:
        store = Store(job.options.tracking.uri)
        store.check_exists()
        if not store.is_server:
            try:
                socket.create_server((UI_HOST, self.port)).close()
            except OSError as error:
                raise InputError(f"task.port={self.port} must be free: {error.strerror}") from None
        experiment_id = _experiment_to_show(job, store)
        if not store.is_server:
            store.record_ui_port(self.port)
        link = store.ui_address if experiment_id is None else save_view(store, experiment_id)
        if store.is_server:
            console.print_link(link)
        else:
            _serve(store, link)
        return math.nan


def _experiment_to_show(job: Job, store: Store) -> str | None:
    """Return the id of the MLflow experiment to show, or None if the store has no runs.

    It is `tracking.experiment`. If that was left at its default and has no runs, it is the
    experiment of the newest run.
    """
    name = job.options.tracking.experiment
    client = store.client
    with store.translating_errors():
        known = {
            experiment.name: experiment.experiment_id for experiment in client.search_experiments()
        }
        if "tracking.experiment" in map(key_of, job.overrides):
            if name not in known:
                raise InputError(
                    f"tracking.experiment={name} must be one of those in {store.label}: "
                    f"{brief(', '.join(sorted(known)), 200)}"
                )
            return str(known[name])
        for candidates in ([known[name]] if name in known else [], list(known.values())):
            if candidates and (
                newest := client.search_runs(candidates, JOBS_FILTER, max_results=1)
            ):
                return str(newest[0].info.experiment_id)
    return None


def _serve(store: Store, link: str) -> None:
    """Run the MLflow UI until it is stopped, and print `link` once it responds.

    The server's log of every request would bury the link, so it is shown only after a failure.
    """
    console.say("Starting the MLflow UI (Ctrl-C stops it)")
    command = [sys.executable, "-m", "mlflow", "ui", "--workers", "1"]
    command += ["--host", UI_HOST, "--port", str(store.ui_port)]
    # The server would open, and migrate, any other store that the environment names.
    inherited = {key: value for key, value in os.environ.items() if key not in _STORE_VARIABLES}
    environment = QUIET_DEFAULTS | inherited | {"MLFLOW_BACKEND_STORE_URI": store.uri}
    with (
        tempfile.TemporaryFile("w+", errors="replace") as log,
        subprocess.Popen(command, env=environment, stdout=log, stderr=log) as server,
        deferred_signals(server.terminate) as stop,
        activity(None),
    ):
        while server.poll() is None and not _is_healthy(store.ui_address):
            with activity("starting the UI"), contextlib.suppress(subprocess.TimeoutExpired):
                server.wait(0.2)
        if server.poll() is None:
            console.print_link(link)
        if server.wait() and not stop.made:
            log.seek(0)
            log_tail = "".join(log.readlines()[-5:]).strip()
            raise QctrlError(f"the MLflow UI ended with status {server.returncode}: {log_tail}")


def _is_healthy(address: str) -> bool:
    """Return whether the MLflow server at `address` answers its health check."""
    without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        without_proxy.open(f"{address}/health", timeout=5).close()
    except OSError:
        return False
    return True
