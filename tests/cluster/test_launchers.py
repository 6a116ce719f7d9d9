"""Sweeps under a real Ray and a real Slurm. Run by `make test-cluster`."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

import qctrl
from qctrl.store.mlflow_store import Store
from tests.processes import Command, read_result, wait_until

pytestmark = pytest.mark.skipif(
    "QCTRL_IN_NAMESPACE" not in os.environ, reason="needs make test-cluster"
)

LAUNCHERS = {
    "ray": "hydra/launcher=ray hydra.launcher.ray.init.address=local "
    "hydra.launcher.ray.remote.num_cpus=2",
    "slurm": "hydra/launcher=slurm",
}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_workers_run_and_a_failed_job_does_not_stop_the_rest(launcher):
    sweep = "-m time=coarse algo=a3c algo.epochs=150 noise.gamma=0.1,-1,0.05 hydra.sweep.dir=sweep"
    with Command(sweep, LAUNCHERS[launcher]) as command:
        assert "job 1 (noise.gamma=-1) failed" in command.finish(status=1)
    client = Store(None).client
    for job in ("0", "2"):
        saved = read_result(Path("sweep", job))
        assert saved["qfi"] > saved["qfi_no_control"]
        run = client.get_run(saved["mlflow_run_id"])
        assert run.info.status == "FINISHED"
        assert client.get_run(run.data.tags["mlflow.parentRunId"]).info.status == "FAILED"


def test_a_requeued_slurm_job_resumes():
    settings = "time=coarse algo=a3c algo.epochs=2000 algo.workers=1 checkpoint_seconds=0.5"
    with Command("-m", settings, LAUNCHERS["slurm"], "hydra.sweep.dir=sweep") as command:
        command.wait_for(Path("sweep/0/checkpoint.safetensors").exists)
        job = slurm("squeue", "--noheader", "--format=%i")
        slurm("scontrol", "requeue", job)
        wait_until(lambda: slurm("squeue", "--noheader", "--format=%T") == "PENDING")
        interrupted = qctrl.load_result("sweep/0")
        assert interrupted.stop_reason == "interrupted"
        slurm("scontrol", "update", f"JobId={job}", "StartTime=now")
        command.finish(timeout=400)
    resumed = qctrl.load_result("sweep/0")
    assert resumed.history["seconds"][0] == interrupted.history["seconds"][0]
    unbroken = qctrl.optimize(resumed.problem, "a3c", epochs=2000, workers=1)
    assert np.array_equal(resumed.pulse, unbroken.pulse)
