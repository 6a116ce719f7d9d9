import os
import resource
import signal
from pathlib import Path

import numpy as np
import pytest

import qctrl
from qctrl.store.mlflow.store import QUIET_DEFAULTS, Store
from tests.processes import Command, free_port, is_listening, needs_proc, read_result, wait_until

ENDLESS = "time=coarse algo=a3c algo.workers=2 algo.epochs=1000000"
ENDLESS += " checkpoint_seconds=0.1 hydra.run.dir=run"
QUICK = "time=coarse algo.starts=1 algo.iterations=5"
CHECKPOINT = Path("run/checkpoint.safetensors")


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


@needs_proc
@pytest.mark.parametrize("ending", ["ctrl-c", "sigterm", "dead worker"])
@pytest.mark.processes
def test_the_best_pulse_and_a_checkpoint_survive_and_no_worker_does(store, ending):
    with Command(ENDLESS) as command:
        command.wait_for(CHECKPOINT.exists)
        assert len(command.workers()) == 2
        if ending == "ctrl-c":
            os.killpg(command.process.pid, signal.SIGINT)
        elif ending == "sigterm":
            command.process.terminate()
        else:
            os.kill(command.workers()[0], signal.SIGKILL)
        output = command.finish(status=1 if ending == "dead worker" else 130)
        assert ("a worker process died" in output) == (ending == "dead worker")
        assert "resume=run" in output
        assert not command.workers()
    saved, status = read_result("run"), "FAILED" if ending == "dead worker" else "KILLED"
    assert saved["status"] == store.client.get_run(saved["mlflow_run_id"]).info.status == status
    assert qctrl.load_result("run").qfi == pytest.approx(saved["qfi"])
    assert CHECKPOINT.exists()


@needs_proc
@pytest.mark.processes
def test_workers_exit_when_the_main_process_is_killed(qctrl_cli):
    with Command(ENDLESS, "tracking.enabled=false") as command:
        command.wait_for(CHECKPOINT.exists)
        assert "still running" in qctrl_cli("resume=run", status=2).err
        command.process.kill()
        wait_until(lambda: not command.members(), timeout=30)


@pytest.mark.processes
def test_resuming_after_sigkill_ends_where_an_unbroken_run_does(qctrl_cli, store):
    settings = (
        "noise=emission time=coarse algo=a3c_ppo algo.workers=1 algo.epochs=150 algo.episodes=16"
    )
    with Command(settings, "checkpoint_seconds=0.01 hydra.run.dir=run") as command:
        command.wait_for(CHECKPOINT.exists)
        command.process.kill()
    assert not Path("run/result.json").exists()
    refusal = qctrl_cli("resume=run noise.gamma_plus=0.2", status=2).err
    assert "noise.gamma_plus=0.1, not noise.gamma_plus=0.2" in refusal

    killed = Path("run/.mlflow_run_id").read_text()
    qctrl_cli(f"resume={killed} checkpoint_seconds=10 hydra.run.dir=resumed")
    resumed = qctrl.load_result("resumed")
    unbroken = qctrl.optimize(resumed.problem, "a3c_ppo", workers=1, epochs=150, episodes=16)
    assert np.array_equal(resumed.pulse, unbroken.pulse)
    assert all(
        np.array_equal(array, unbroken.policy.tensors[name])
        for name, array in resumed.policy.tensors.items()
    )
    assert store.client.get_run(killed).info.status == "KILLED"
    assert "nothing to resume" in qctrl_cli("resume=resumed", status=2).err


def test_a_nan_loss_is_a_failure_with_its_best_result(qctrl_cli, store):
    job = "time=coarse algo=a3c algo.workers=1 algo.learning_rate=1e20 hydra.run.dir=run"
    assert "the loss is not finite" in qctrl_cli(job, status=1).err
    assert store.client.get_run(read_result("run")["mlflow_run_id"]).info.status == "FAILED"
    assert qctrl.load_result("run").qfi > 0


def test_a_server_that_is_down_at_the_start_fails_at_once(qctrl_cli, workdir):
    for sweep in ("", "-m"):
        printed = qctrl_cli(
            sweep, f"tracking.uri=http://ada:hunter2@127.0.0.1:{free_port()}", status=1
        )
        assert "does not answer" in printed.err
        assert "hunter2" not in printed.err + printed.out
    assert not contents(workdir)
    assert "hunter2" not in qctrl_cli("tracking.uri=http://ada:hunter2@127.0.0.1:1 --cfg job").out
    unreadable = f"tracking.uri=http://ada:{'hunter2' * 9}==@127.0.0.1:1"
    assert "hunter2" not in qctrl_cli(unreadable, status=2).err


@pytest.mark.processes
def test_a_server_works_goes_down_midway_and_gets_the_run_later(qctrl_cli, store, workdir):
    port = free_port()
    uri = f"http://ada:hunter2@127.0.0.1:{port}"
    serve = f"server --host 127.0.0.1 --port {port} --workers 1 --backend-store-uri {store.uri}"
    server = {"module": "mlflow", "env": QUIET_DEFAULTS | dict(os.environ)}

    with Command(serve, **server) as running:
        running.wait_for(lambda: is_listening(port))
        printed = qctrl_cli("-m", QUICK, f"seed=0,1 tracking.uri={uri} hydra.sweep.dir=sweep").out
        assert (
            store.client.get_run(read_result("sweep/1")["mlflow_run_id"]).info.status == "FINISHED"
        )
        job = "algo=grape_paper algo.iterations=15000 checkpoint_seconds=0.01 hydra.run.dir=run"
        with Command(job, f"tracking.uri={uri}") as command:
            command.wait_for(CHECKPOINT.exists)
            os.killpg(running.process.pid, signal.SIGKILL)
            assert "task=upload task.run=run" in command.finish()
    assert qctrl.load_result("run").stop_reason == "iteration limit"

    with Command(serve, **server) as running:
        running.wait_for(lambda: is_listening(port))
        assert "uploaded" in qctrl_cli(f"task=upload task.run=run tracking.uri={uri}").out
        assert "already in" in qctrl_cli(f"task=upload task.run=run tracking.uri={uri}").out
        client = Store(f"http://127.0.0.1:{port}").client
        run = client.get_run(read_result("run")["mlflow_run_id"])
        assert (run.info.status, run.data.metrics["qfi"]) == ("FINISHED", read_result("run")["qfi"])
        assert "pulse.csv" in [artifact.path for artifact in client.list_artifacts(run.info.run_id)]
    assert "hunter2" not in printed
    assert not [file for file, content in contents(workdir).items() if b"hunter2" in content]


@pytest.mark.slow
def test_a_folder_with_a_result_is_left_as_it_is(qctrl_cli):
    qctrl_cli(QUICK, "tracking.enabled=false hydra.run.dir=run")
    before = contents("run")
    for job in (QUICK, "seed=1", "task=evaluate"):
        assert "run already holds a result" in qctrl_cli(job, "hydra.run.dir=run", status=2).err
    with pytest.raises(qctrl.InputError, match="already holds a result"):
        qctrl.save_result("run", qctrl.load_result("run"))
    assert contents("run") == before


def test_a_folder_that_cannot_be_made(qctrl_cli):
    Path("file").write_text("mine")
    assert (
        "cannot use file/run: Not a directory" in qctrl_cli("hydra.run.dir=file/run", status=1).err
    )


@pytest.mark.slow
def test_a_full_disk_gets_a_message_and_leaves_only_whole_files(qctrl_cli):
    qctrl_cli(QUICK, "tracking.enabled=false hydra.run.dir=earlier")
    before = contents("earlier")

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))

    with Command(
        QUICK, "tracking.enabled=false hydra.run.dir=run", preexec_fn=limit_file_size
    ) as command:
        assert "error: cannot write" in command.finish(status=1)
        assert "Traceback" not in command.output
    assert {file.name for file in contents("run")} == {"config.yaml", "pulse.csv", "history.csv"}
    assert contents("earlier") == before
