import importlib.util
import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import yaml

import qctrl
from qctrl.store.mlflow.store import Store, import_mlflow
from tests.processes import Command, needs_proc, read_result, wait_until

QUICK = "time=coarse algo.starts=1 algo.iterations=5"


def runs_of(store):
    runs = store.client.search_runs([store.experiment_id("qctrl")])
    (parent,) = (run for run in runs if "mlflow.parentRunId" not in run.data.tags)
    children = [
        run for run in runs if run.data.tags.get("mlflow.parentRunId") == parent.info.run_id
    ]
    assert len(children) == len(runs) - 1
    return parent, children


@pytest.mark.slow
def test_a_failed_job_is_named_the_rest_are_listed_and_a_rerun_skips_them(qctrl_cli, store):
    printed = qctrl_cli("-m", QUICK, "noise.gamma=0.2,-1,0.1 hydra.job.chdir=true", status=1)
    assert "job 1 (noise.gamma=-1) failed: noise.gamma=-1 must be" in printed.err
    table = printed.out[printed.out.index("settings") :]
    assert (
        table.index("noise.gamma=0.2")
        < table.index("noise.gamma=0.1")
        < table.index("noise.gamma=-1")
    )
    assert "2 different problems, so they have no rank" in table
    assert list(Path().rglob("mlflow.db")) == [Path("outputs/mlflow.db")]
    parent, children = runs_of(store)
    assert parent.info.status == "FAILED"
    assert {run.info.run_name for run in children} == {
        f"gamma={gamma} grape dephasing dt=1 T=10 seed=0" for gamma in (0.1, 0.2)
    }

    (folder,) = Path("outputs/sweeps").iterdir()
    before = (folder / "0/result.json").stat().st_mtime_ns
    printed = qctrl_cli(f"resume={folder} noise.gamma=0.2,0.3,0.1")
    assert printed.out.count("skipped, as it is finished") == 2
    assert (folder / "0/result.json").stat().st_mtime_ns == before
    parent, children = runs_of(store)
    assert (parent.info.status, len(children)) == ("FINISHED", 3)
    assert (
        "already holds another run" in qctrl_cli(f"resume={folder} noise.gamma=0.5", status=1).err
    )


@pytest.mark.slow
def test_a_changed_system_is_not_taken_for_finished(qctrl_cli):
    sweep = "-m task=evaluate system=custom system.probe=[1,1] time=coarse tracking.enabled=false"
    sweep += " +system.parameters.w={value:1,generator:Z} hydra.sweep.dir=sweep"
    qctrl_cli(sweep, "system.controls={z:Z}")
    assert (
        "system.controls=['z'], not" in qctrl_cli(sweep, "system.controls={x:X,z:Z}", status=1).err
    )
    assert "skipped" in qctrl_cli("resume=sweep").out


@pytest.mark.slow
def test_an_untracked_sweep_is_uploaded_with_its_structure(qctrl_cli, store):
    qctrl_cli("-m task=evaluate time=coarse noise.gamma=0.1,0.2 tracking.enabled=false")
    qctrl_cli("task=upload task.run=outputs")
    parent, children = runs_of(store)
    assert parent.info.status == "FINISHED"
    assert {run.info.run_name for run in children} == {
        f"gamma={gamma} evaluate dephasing dt=1 T=10 seed=0" for gamma in (0.1, 0.2)
    }


@pytest.mark.slow
def test_a_key_applies_to_the_swept_options_that_have_it(qctrl_cli):
    sweep = "-m task=evaluate time=coarse noise=dephasing,emission tracking.enabled=false"
    qctrl_cli(sweep, "noise.gamma_plus=0.3 hydra.sweep.dir=sweep")
    assert qctrl.load_result("sweep/0").problem.noise == qctrl.Dephasing()
    assert qctrl.load_result("sweep/1").problem.noise == qctrl.Emission(gamma_plus=0.3)
    assert "noise.gama=0.3 is not a known key" in qctrl_cli(sweep, "noise.gama=0.3", status=2).err


@pytest.mark.processes
def test_eight_jobs_at_once_on_a_fresh_store(workdir):
    with Command(
        "-m hydra/launcher=local hydra.launcher.n_jobs=8", QUICK, "seed=range(8)"
    ) as command:
        command.finish()
    store = Store(None)
    assert sorted(one.name for one in store.client.search_experiments()) == ["Default", "qctrl"]
    assert [run.info.status for run in runs_of(store)[1]] == ["FINISHED"] * 8


@needs_proc
@pytest.mark.processes
def test_ctrl_c_saves_the_running_jobs_of_a_parallel_sweep(workdir):
    sweep = "-m hydra/launcher=local hydra.launcher.n_jobs=2 seed=0,1,2"
    sweep += " algo=grape_paper algo.iterations=10000000"
    with Command(
        sweep, "checkpoint_seconds=0.1 tracking.enabled=false hydra.sweep.dir=sweep"
    ) as command:
        command.wait_for(lambda: len(list(Path("sweep").glob("*/checkpoint.safetensors"))) == 2)
        os.killpg(command.process.pid, signal.SIGINT)
        assert "resume=sweep" in command.finish(status=130)
        assert "Traceback" not in command.output
        wait_until(lambda: not command.members(), timeout=30)
    assert [read_result(f"sweep/{job}")["status"] for job in (0, 1)] == ["KILLED"] * 2
    assert not Path("sweep/2").exists()


@pytest.mark.slow
def test_optuna_maximises_the_metric_and_survives_a_failed_trial(qctrl_cli):
    search = "hydra/sweeper=optuna hydra.sweeper.n_trials=5 hydra.sweeper.n_jobs=1"
    search += " hydra.sweeper.sampler.seed=1"
    job = "time=coarse algo=grape_paper algo.iterations=20 algo.learning_rate=choice(0.01,1.0,-1)"
    qctrl_cli("-m", search, job, "tracking.enabled=false hydra.sweep.dir=sweep", status=1)
    best = yaml.safe_load(Path("sweep/optimization_results.yaml").read_text())
    scores = [
        read_result(file.parent)["qfi_per_time"] for file in Path("sweep").glob("*/result.json")
    ]
    assert best["best_value"] == pytest.approx(max(scores))
    assert min(scores) < max(scores)


@pytest.mark.parametrize(("launcher", "plugin"), [("ray", "ray"), ("slurm", "submitit")])
def test_a_missing_extra_gets_its_install_command(qctrl_cli, launcher, plugin):
    if importlib.util.find_spec(f"hydra_plugins.hydra_{plugin}_launcher"):
        pytest.skip("the extra is installed")
    assert (
        f'pip install ".[{launcher}]"' in qctrl_cli(f"-m hydra/launcher={launcher}", status=2).err
    )


@pytest.mark.slow
def test_a_sweep_over_time_finds_the_best_and_the_shortest(qctrl_cli):
    sweep = "-m task=evaluate noise=emission time=coarse time.total=4,6,10,20"
    sweep += " target.precision=0.025 target.shots=100"
    printed = qctrl_cli(sweep, "tracking.enabled=false hydra.sweep.dir=sweep").out
    (scan,) = json.loads(Path("sweep/time_scan.json").read_text())["scans"]
    # F = T² exp(−T/10) must reach 1/(100 × 0.025²) = 16.
    assert (scan["best_total"], scan["shortest_total"]) == (10, 6)
    assert scan["best_per_time"] == pytest.approx(10 / np.e)
    assert "precision of 0.025 in 100 shots is 6" in printed


@pytest.mark.slow
def test_outputs_still_open_after_they_move(qctrl_cli, store, workdir):
    qctrl_cli("time=coarse algo=conditioned algo.iterations=6 hydra.run.dir=outputs/run")
    run_id = read_result("outputs/run")["mlflow_run_id"]
    expected = qctrl.load_policy("outputs/run").pulse(0.9)
    (workdir / "laptop").mkdir()
    shutil.move("outputs", "laptop/outputs")
    os.chdir("laptop")
    shutil.rmtree("outputs/run")

    qctrl_cli(f"task=generate task.run={run_id} system.omega=0.9 hydra.run.dir=new")
    assert qctrl.load_result("new").pulse == pytest.approx(expected)
    mlflow = import_mlflow()
    mlflow.set_tracking_uri(Store(None).uri)
    try:
        assert mlflow.pyfunc.load_model(f"runs:/{run_id}/policy").predict([0.9])[
            0
        ] == pytest.approx(expected)
    finally:
        mlflow.set_tracking_uri(None)


@pytest.mark.processes
def test_a3c_workers_run_inside_a_parallel_job(workdir):
    sweep = "-m hydra/launcher=local hydra.launcher.n_jobs=2 time=coarse algo=a3c algo.workers=2"
    with Command(sweep, "algo.epochs=100 tracking.enabled=false hydra.sweep.dir=sweep") as command:
        command.finish()
    curve = qctrl.load_result("sweep/0").history["score"]
    assert curve[-10:].mean() > 1.1 * curve[:10].mean()


@pytest.mark.slow
def test_a_sweep_over_time_takes_each_jobs_own_sensitivity_and_names_an_edge(qctrl_cli):
    robust = "objective=robust window.half_width=1 algo.starts=1 algo.iterations=5 time.dt=1"
    printed = qctrl_cli(
        "-m time.total=2,3 time.overhead=1 tracking.enabled=false hydra.sweep.dir=sweep", robust
    ).out
    (scan,) = json.loads(Path("sweep/time_scan.json").read_text())["scans"]
    assert scan["best_sensitivity"] == pytest.approx(read_result("sweep/1")["sensitivity"])
    assert "at T = 3, which is the longest of the sweep, so a longer T may be better" in printed
