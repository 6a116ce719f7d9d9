import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import qutip
from scipy.integrate import trapezoid

import qctrl
from qctrl.store.mlflow.store import import_mlflow
from tests import reference
from tests.reference import FIXED_PULSE

QUICK_GRAPE = "time=coarse algo.starts=8 algo.rounds=1"


@pytest.mark.slow
def test_a_training_job_fills_its_folder_and_its_mlflow_run(qctrl_cli, store):
    printed = qctrl_cli("algo=a3c_ppo noise=emission time=coarse algo.epochs=5 algo.workers=1").out
    (folder,) = Path("outputs/runs").iterdir()
    saved = json.loads((folder / "result.json").read_text())
    assert f"{saved['qfi_per_time']:.7g}" in printed
    assert all(word in printed for word in ("gain", str(folder), "task=ui"))

    run = store.client.get_run(saved["mlflow_run_id"])
    assert (run.info.status, run.info.run_name) == ("FINISHED", "a3c_ppo emission dt=1 T=10 seed=0")
    assert {
        "algo": "a3c_ppo",
        "noise.gamma_plus": "0.1",
        "seed": "0",
    }.items() <= run.data.params.items()
    assert run.data.tags["version.qctrl"] == qctrl.__version__
    assert run.data.metrics["qfi_per_time"] == saved["qfi_per_time"]
    assert len(store.client.get_metric_history(run.info.run_id, "curve/score_per_time")) == 5
    assert len(store.client.get_metric_history(run.info.run_id, "trajectory/qfi_per_time")) == 10
    artifacts = {artifact.path for artifact in store.client.list_artifacts(run.info.run_id)}
    assert {"result.json", "pulse.csv", "policy.safetensors", "summary.png"} <= artifacts
    assert not [
        file for file in Path("outputs").rglob("*") if file.suffix in (".pkl", ".pt", ".pth")
    ]

    # The same pulse for a new ω by folder, by run id, from Python and through the MLflow model.
    expected = qctrl.generate(qctrl.load_policy(folder), 0.8).pulse
    for index, source in enumerate((folder, run.info.run_id)):
        qctrl_cli(f"task=generate task.run={source} system.omega=0.8 hydra.run.dir=new{index}")
        generated = qctrl.load_result(f"new{index}")
        assert generated.problem.noise == qctrl.Emission()
        assert np.array_equal(generated.pulse, expected)
    mlflow = import_mlflow()
    mlflow.set_tracking_uri(store.uri)
    try:
        model = mlflow.pyfunc.load_model(f"runs:/{run.info.run_id}/policy")
    finally:
        mlflow.set_tracking_uri(None)
    assert np.array_equal(model.predict(np.array([0.8, 1.1]))[0], expected)
    assert (
        "time.total=20 does not fit"
        in qctrl_cli(f"task=generate task.run={folder} time.total=20", status=2).err
    )
    qctrl_cli(f"task=generate task.run={folder} noise.gamma_plus=0.2 tracking.enabled=false")


def test_the_saved_pulse_replays_in_qutip_to_the_reported_value(summary):
    saved = summary(QUICK_GRAPE, "noise=emission")
    assert Path("run0/pulse.csv").read_text().startswith("t_start,t_end,u_x,u_y,u_z\n0.0,1.0,")
    pulse = np.loadtxt("run0/pulse.csv", delimiter=",", skiprows=1)[:, 2:]
    jumps = [np.sqrt(0.1) * qutip.sigmap()]
    assert saved["qfi"] == pytest.approx(reference.qubit_qfi(pulse, 1.0, jumps), rel=1e-9)
    assert saved["qfi_no_control"] == pytest.approx(36.78794, rel=1e-6)
    window = saved["window"]
    assert window["omega"] == pytest.approx(1 + np.linspace(-1, 1, 41) * np.pi / 10)
    edge = reference.qubit_qfi(pulse, 1.0, jumps, omega=window["omega"][0]) / 10
    assert window["qfi_per_time"][0] == pytest.approx(edge, rel=1e-9)
    mean = trapezoid(window["qfi_per_time"], window["omega"]) / (np.pi / 5)
    assert window["mean"] == pytest.approx(mean) == window["mean_by_delta_omega"][-1]
    assert (
        summary("task=evaluate task.pulse_file=run0/pulse.csv noise=emission time=coarse")["qfi"]
        == saved["qfi"]
    )


@pytest.mark.slow
def test_zero_iterations_from_a_file_give_the_guess(summary):
    np.savetxt("guess.txt", FIXED_PULSE)
    saved = summary("time=coarse algo.iterations=0 algo.init_file=guess.txt")
    assert saved["qfi"] == pytest.approx(5.365338348)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("algo=sgd", "algo=sgd is not a known option; choose from a3c,"),
        ("noise.gama=1", "noise.gama=1 is not a known key; noise=dephasing has"),
        ("sed=1", "did you mean seed?"),
        ("algo=a3c algo.network.memory=64", "as in 'algo.network={name:gru,memory:...}'"),
        ("+noise.gama=1", "noise.gama=1 is not a known key"),
        (
            "time.total=5 time.dt=0.3",
            "time.total=5 is not a whole number of steps of time.dt=0.3; nearest: 4.8, 5.1",
        ),
        ("noise.gamma=-0.1", "noise.gamma=-0.1 must be greater than or equal to 0"),
        ("noise.gamma=nan", "noise.gamma=nan must be a finite number"),
        ("noise.gamma=1e300", "noise.gamma=1e+300 gives rate"),
        ("noise.gamma=true", "noise.gamma=True must be a number"),
        ("noise.theta=half", "noise.theta=half must be a finite real number"),
        ("system.omega=1e12", "system.omega=1e+12 turns the state"),
        ("system.probe=[0,0]", "system.probe=[0, 0] must not be the zero vector"),
        ("system.probe=[[2,0],[0,-1]]", "must be positive as a density matrix"),
        ("system.probe=[1,0,0]", "system.probe has 3 levels"),
        ("system.controls=[x,w]", "system.controls.1=w must be 'x', 'y' or 'z'"),
        ("time.dt=1e-9", "the limit is 100,000"),
        ("time.dt=0", "time.dt=0 must be greater than 0"),
        ("pulse.max_amplitude=[1,2]", "one for each of the 3 controls"),
        ("pulse.max_amplitude=1e9", "pulse.max_amplitude=1000000000 turns the state"),
        ("pulse=gaussian pulse.min_width=3", "must not exceed pulse.max_width=2"),
        ("algo=a3c algo.workers=0", "algo.workers=0 must be greater than or equal to 1"),
        ("seed=-1", "seed=-1 must be greater than or equal to 0"),
        ("seed=0,1", "add -m"),
        ("seed", "cannot read the argument seed"),
        ("task=generate", "task.run is required"),
        ("task=generate task.run=nowhere", "task.run=nowhere must be a run folder"),
        ("task=evaluate task.pulse_file=absent.csv", "cannot read absent.csv"),
        ("algo.init_file=absent.csv", "cannot read absent.csv"),
        ("tracking.uri=mlruns", "tracking.uri=mlruns must be sqlite:///"),
        ("-m algo=grape,sgd", "algo=sgd is not a known option"),
        ("--config-dir absent", "--config-dir absent must be a folder"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(qctrl_cli, workdir, arguments, message):
    complaint = qctrl_cli(arguments, status=2).err
    assert message in complaint
    assert complaint.count("\n") == 1
    assert [path.name for path in workdir.rglob("*")] in ([], ["outputs"])


@pytest.mark.parametrize("arguments", ["--help", "noise.gamma=-1", "algo=a3c time.dt=0.3"])
@pytest.mark.processes
def test_help_and_config_errors_load_no_heavy_library(arguments, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "qctrl", *arguments.split()]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "hydra" in imported
    assert not imported & {"torch", "mlflow", "numba", "matplotlib"}
    assert ("algo: a3c, a3c_paper" in done.stdout) == (arguments == "--help")
    assert "base_" not in done.stdout
