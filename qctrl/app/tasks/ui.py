"""`task=ui`: the MLflow UI, for this machine only."""

import math
import os
import socket
import subprocess
import sys
from typing import Annotated

from pydantic import Field

from qctrl.app.job import Job, Task
from qctrl.app.stopping import deferred_signals
from qctrl.errors import InputError, QctrlError
from qctrl.registry import register
from qctrl.report import console
from qctrl.settings import Count
from qctrl.store.mlflow_store import QUIET_DEFAULTS, Store

HOST = "127.0.0.1"


@register("ui")
class UserInterface(Task):
    port: Annotated[Count, Field(ge=1, le=65_535)] = 5000

    def execute(self, job: Job) -> float:
        store = Store(job.options.tracking.uri)
        if store.uri.startswith("http"):
            raise InputError(
                f"tracking.uri={store.label} is a server with its own UI; open it in a browser"
            )
        store.check_exists()
        try:
            socket.create_server((HOST, self.port)).close()
        except OSError as error:
            raise InputError(f"task.port={self.port} must be free: {error.strerror}") from None
        with store.explained():
            store.follow_move()
        console.say(f"Starting the MLflow UI at http://{HOST}:{self.port} (Ctrl-C stops it)")
        command = [
            sys.executable,
            "-m",
            "mlflow",
            "ui",
            "--workers",
            "1",
            "--host",
            HOST,
            "--port",
            str(self.port),
        ]
        environment = QUIET_DEFAULTS | dict(os.environ) | {"MLFLOW_BACKEND_STORE_URI": store.uri}
        with (
            subprocess.Popen(command, env=environment) as server,
            deferred_signals(server.terminate) as stop,
        ):
            if server.wait() and not stop.made:
                raise QctrlError(f"the MLflow UI ended with status {server.returncode}")
        return math.nan
