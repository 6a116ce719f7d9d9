"""Runs against real tracking servers of older MLflows, which `make test-old-servers` installs."""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest

import qctrl
from qctrl.store.mlflow.store import QUIET_DEFAULTS, Store, import_mlflow
from tests import browser
from tests.processes import Command, free_port, is_listening, read_result

PYTHONS = os.environ.get("QCTRL_OLD_MLFLOWS", "").split()
NETWORK = "time=coarse algo=conditioned algo.iterations=2 window.points=3"


@pytest.mark.parametrize("python", [Path(python).absolute() for python in PYTHONS], ids=str)
def test_runs_finish_on_an_older_server(qctrl_cli, python):
    os.environ.update(QUIET_DEFAULTS)
    ask = [python, "-c", "import importlib.metadata as m; print(m.version('mlflow'))"]
    has_models = not subprocess.check_output(ask, text=True).startswith("2.")
    port = free_port()
    serve = f"server --workers 1 --host 127.0.0.1 --port {port}"
    store = Store(f"http://127.0.0.1:{port}")
    server = f"tracking.uri={store.uri}"
    with Command(serve, "--backend-store-uri sqlite:///s.db", module="mlflow", python=python) as up:
        up.wait_for(lambda: is_listening(port) and answers(store))
        qctrl_cli(NETWORK, "tracking.enabled=false hydra.run.dir=later")
        commands = {
            "run": f"{NETWORK} hydra.run.dir=run",
            "later": "task=upload task.run=later",
            "sweep/1": f"-m {NETWORK} seed=0,1 hydra.sweep.dir=sweep",
        }
        for folder, command in commands.items():
            printed = qctrl_cli(command, server)
            assert ("cannot store the network" in printed.err) != has_models
            assert "Upload them later" not in printed.err
            run = store.client.get_run(read_result(folder)["mlflow_run_id"])
            assert run.info.status == "FINISHED"
            assert run.data.metrics["qfi"] == read_result(folder)["qfi"]
            files = {file.path for file in store.client.list_artifacts(run.info.run_id)}
            assert {"pulse.csv", "result.json", "policy.safetensors"} <= files
            key = re.search(r"Compare: .*viewStateShareKey=(\S+)", printed.out)[1]
            tags = store.client.get_experiment(run.info.experiment_id).tags
            assert json.loads(tags[f"mlflow.sharedViewState.{key}"])["selectedColumns"]
        if browser.CHROMIUM is not None:
            with browser.opened(re.search(r"Compare: +(\S+)", printed.out)[1]) as page:
                row = browser.table(page, "metrics.`window_mean_network`")[-1]
            assert float(row["window_mean_network"]) > 0
        assert "already in" in qctrl_cli(commands["later"], server).out

        # The server's copy of the network serves without the run's folder.
        expected = qctrl.load_policy("sweep/1").pulse(0.9)
        Path("sweep").rename("elsewhere")
        qctrl_cli(f"task=generate task.run={run.info.run_id}", server)
        if has_models:
            mlflow = import_mlflow()
            mlflow.set_tracking_uri(store.uri)
            model = mlflow.pyfunc.load_model(f"runs:/{run.info.run_id}/policy")
            mlflow.set_tracking_uri(None)
            assert model.predict([0.9])[0] == pytest.approx(expected)


def answers(store):
    try:
        store.check_reachable()
    except OSError:
        return False
    return True
