"""Sweeps under a real Ray and a real Slurm. Run by `make test-cluster`."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import qctrl
from qctrl.store.mlflow.store import QUIET_DEFAULTS, Store
from tests.processes import Command, free_port, is_listening, read_result, wait_until

pytestmark = pytest.mark.skipif(
    "QCTRL_IN_NAMESPACE" not in os.environ, reason="needs make test-cluster"
)

LAUNCHERS = {
    "ray": "hydra/launcher=ray hydra.launcher.ray.init.address=local "
    "hydra.launcher.ray.remote.num_cpus=2",
    "slurm": "hydra/launcher=slurm",
}

EXAMPLE = Path(__file__).parents[1] / "plugin_example/qctrl_example/__init__.py"

# A job of this algorithm tells its process id, and stays alive until the test lets it go on.
WAITING = """
import os, time
from pathlib import Path
import qctrl

@qctrl.register("waiting")
class Waiting(qctrl.Algorithm):
    number: int = 0

    def run(self, problem, context):
        Path(f"pid{self.number}").write_text(str(os.getpid()))
        while not Path("go").exists():
            time.sleep(0.1)
        return qctrl.evaluate(problem)
"""


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    """A running Ray cluster, which knows nothing of any sweep's folder or environment."""
    port = free_port()
    # Ray's sockets go here, and the path of a socket must be short.
    with tempfile.TemporaryDirectory() as files, contextlib.chdir(tmp_path_factory.mktemp("head")):
        start = f"start --head --block --node-ip-address=127.0.0.1 --port={port} --num-cpus=2"
        start += f" --include-dashboard=false --temp-dir={files}"
        environment = os.environ | {"PYTHONIOENCODING": "ascii"}
        with Command(start, module="ray.scripts.scripts", env=environment) as command:
            command.wait_for(lambda: "Ray runtime started" in command.output)
            launcher = f"hydra/launcher=ray hydra.launcher.ray.init.address=127.0.0.1:{port}"
            yield SimpleNamespace(launcher=launcher, files=Path(files))
            command.process.terminate()
            command.process.wait(60)


@pytest.fixture
def server():
    """The address of an MLflow server."""
    port = free_port()
    serve = f"server --host 127.0.0.1 --port {port} --workers 1 --backend-store-uri sqlite:///s.db"
    with Command(serve, module="mlflow", env=QUIET_DEFAULTS | dict(os.environ)) as command:
        command.wait_for(lambda: is_listening(port))
        yield f"127.0.0.1:{port}"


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


def test_a_running_ray_cluster_gets_the_tracking_server_and_a_local_plugin(head, server):
    Path("my_conf/plugins").mkdir(parents=True)
    shutil.copy(EXAMPLE, "my_conf/plugins/example.py")
    sweep = "-m --config-dir my_conf time=coarse noise=bit_flip pulse=sine seed=0,1 algo=a3c"
    sweep += " algo.epochs=4 algo.workers=2 hydra.sweep.dir=sweep"
    environment = os.environ | {"MLFLOW_TRACKING_URI": f"http://ada:hunter2@{server}"}
    with Command(sweep, head.launcher, env=environment) as command:
        assert "hunter2" not in command.finish()
    client = Store(f"http://{server}").client
    for job in ("sweep/0", "sweep/1"):
        assert read_result(job)["problem"]["noise"]["name"] == "bit_flip"
        run = client.get_run(read_result(job)["mlflow_run_id"])
        assert run.info.status == "FINISHED"
        assert client.get_run(run.data.tags["mlflow.parentRunId"]).info.status == "FINISHED"
    assert not list(Path().rglob("mlflow.db"))
    files = [file for top in (Path(), head.files) for file in top.rglob("*") if file.is_file()]
    assert not [file for file in files if b"hunter2" in file.read_bytes()]


def test_sigterm_saves_the_jobs_on_a_running_ray_cluster(head):
    sweep = "-m seed=0,1,2 algo=grape_paper algo.iterations=10000000 checkpoint_seconds=0.1"
    with Command(sweep, head.launcher, "tracking.enabled=false hydra.sweep.dir=sweep") as command:
        command.wait_for(lambda: len(list(Path("sweep").glob("*/checkpoint.safetensors"))) == 2)
        command.process.terminate()
        assert "resume=sweep" in command.finish(status=130)
    saved = [read_result(file.parent)["status"] for file in Path("sweep").glob("*/result.json")]
    assert saved == ["KILLED"] * 2


def test_a_ray_cluster_that_is_not_there_gets_a_message():
    address = f"127.0.0.1:{free_port()}"
    with Command(f"-m hydra/launcher=ray hydra.launcher.ray.init.address={address}") as command:
        output = command.finish(status=1, timeout=60)
    assert f"cannot use Ray at address={address}" in output
    assert "Traceback" not in output


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_a_job_killed_outright_leaves_the_rest_to_finish(launcher, request):
    # How long the sweep would take to notice: submitit waits 15 s for a result that may be late.
    if launcher == "ray":
        arguments, seconds = request.getfixturevalue("head").launcher, 5
        arguments += " +hydra.launcher.ray.remote.max_retries=0"
    else:
        arguments, seconds = "hydra/launcher=slurm hydra.launcher.cpus_per_task=1", 35
    Path("my_conf/plugins").mkdir(parents=True)
    Path("my_conf/plugins/waiting.py").write_text(WAITING)
    sweep = "-m --config-dir my_conf time=coarse algo=waiting algo.number=0,1"
    with Command(sweep, arguments, "hydra.sweep.dir=sweep") as command:
        command.wait_for(lambda: all(Path(f"pid{job}").exists() for job in (0, 1)))
        wait_until(Path("pid0").read_text)
        os.kill(int(Path("pid0").read_text()), signal.SIGKILL)
        with pytest.raises(subprocess.TimeoutExpired):
            command.process.wait(seconds)
        Path("go").touch()
        output = command.finish(status=1)
    assert re.findall(r"error: job (\d)", output) == ["0"]
    assert "ended early" not in output
    client = Store(None).client
    runs = [client.get_run(Path(f"sweep/{job}/.mlflow_run_id").read_text()) for job in (0, 1)]
    assert [run.info.status for run in runs] == ["KILLED", "FINISHED"]

    with Command("resume=sweep") as command:
        command.finish()
    assert read_result("sweep/0")["qfi"] == read_result("sweep/1")["qfi"]


def test_a_slurm_job_that_is_cancelled_before_it_starts_is_named():
    sweep = "-m task=evaluate time=coarse seed=0,1 tracking.enabled=false hydra.sweep.dir=sweep"
    held = "+hydra.launcher.additional_parameters.hold=true"
    with Command(sweep, LAUNCHERS["slurm"], held) as command:
        queue = partial(slurm, "squeue", "--array", "--noheader", "--format=%i")
        command.wait_for(lambda: len(queue().split()) == 2)
        first, second = sorted(queue().split())
        slurm("scancel", first)
        slurm("scontrol", "release", second)
        assert re.findall(r"error: job (\d)", command.finish(status=1)) == ["0"]
    assert read_result("sweep/1")["status"] == "FINISHED"
