import json
import os
import shlex
import signal
from pathlib import Path

import numpy as np
import pytest

import qctrl
from qctrl.app import cli
from qctrl.app.tasks import fit as fit_task
from qctrl.store.formats.experiment_file import save_experiment
from tests.processes import Command, read_result

FIT = "task=fit task.scans=lab/scans.yaml units.time=us noise.theta=0 time=coarse"
UNTRACKED = "tracking.enabled=false hydra.run.dir=run"
SCANS = """
- {file: echo.csv, sequence: hahn, axis: tau}
- {file: rabi.csv, sequence: rabi}
"""
PLUGIN = """
import qctrl

@qctrl.register("flip")
class Flip(qctrl.Noise):
    rate: float = 1.0

    def operators(self, levels):
        return [qctrl.Jump(operator="Z", rate=self.rate)]
"""


@pytest.fixture(autouse=True)
def lab(workdir):
    """An echo with γ = 0.05/µs, and a Rabi oscillation at 5 MHz."""
    random = np.random.default_rng(0)
    Path("lab").mkdir()
    taus = np.linspace(500, 20_000, 30)
    lengths = np.linspace(10, 600, 40)
    curves = {
        "echo": (taus, np.exp(-0.05 * 2e-3 * taus)),
        "rabi": (lengths, np.cos(2 * np.pi * 5e-3 * lengths) * np.exp(-0.025e-3 * lengths)),
    }
    for name, (times, values) in curves.items():
        rows = np.column_stack([times, random.normal(values, 0.01), 0 * times + 0.01])
        np.savetxt(f"lab/{name}.csv", rows, delimiter=",", header="t (ns),signal,error")
    Path("lab/scans.yaml").write_text(SCANS)


def design_arguments(printed):
    return shlex.split(printed.partition("Design:")[2].splitlines()[0])[3:]


@pytest.mark.slow
def test_from_files_to_a_tracked_fit_and_on_to_a_design(qctrl_cli, store):
    printed = qctrl_cli(FIT, "hydra.run.dir=run").out
    stored = json.loads(Path("run/fit.json").read_text())
    for name, truth in {"dephasing.gamma": 0.05, "rabi_rate": 10 * np.pi}.items():
        assert abs(stored["values"][name] - truth) < 3 * stored["errors"][name] < 0.05 * truth
    assert "MHz" in printed and "1/µs" in printed and "reduced χ²" in printed
    assert Path("run/summary.png").exists()

    run = store.client.get_run(read_result("run")["mlflow_run_id"])
    assert run.info.status == "FINISHED"
    assert run.data.metrics["reduced_chi2"] == stored["reduced_chi2"]
    assert run.data.metrics["fit/rabi_rate_error"] == stored["errors"]["rabi_rate"]
    files = {file.path for file in store.client.list_artifacts(run.info.run_id)}
    assert {"fit.json", "summary.png", "conf"} <= files

    assert cli.run([*design_arguments(printed), "task=evaluate", "hydra.run.dir=design"]) == 0
    design = read_result("design")
    assert design["problem"] == stored["problem"]
    assert design["sensitivity_fit_error"] > 0
    assert store.client.get_run(design["mlflow_run_id"]).info.run_name == "evaluate fitted seed=0"

    assert "already holds a result" in qctrl_cli(FIT, "hydra.run.dir=run", status=2).err


@pytest.mark.slow
def test_the_fitted_experiment_takes_overrides(qctrl_cli):
    qctrl_cli(FIT, UNTRACKED, "time.total=8000ns")

    def load(*overrides):
        return qctrl.load_problem("experiment=fitted", *overrides, config_dir="run/conf")

    assert load().spec() == qctrl.load_fit("run").problem.spec()
    changed = load("objective=robust", "pulse=gaussian", "time.total=4us", "fit=null").spec()
    assert (changed["objective"]["name"], changed["pulse"]["name"]) == ("robust", "gaussian")
    assert "fit" not in changed
    assert qctrl.Result(load("noise.gamma=1"), load().no_control()).sensitivity_fit_error is None


@pytest.mark.slow
def test_long_tables_get_files_beside_the_experiment(workdir):
    frequencies = np.linspace(0, 3, 12_000)
    spectrum = qctrl.Spectrum(table=np.column_stack([frequencies, 0.01 / (1 + frequencies)]))
    problem = qctrl.Problem(noise=spectrum + qctrl.Emission(), time={"dt": 1, "total": 2})
    save_experiment(workdir / "conf", problem)
    assert qctrl.load_problem("experiment=fitted", config_dir="conf").spec() == problem.spec()


@pytest.mark.processes
def test_a_design_finds_the_plugin_of_its_fit():
    Path("my_conf/plugins").mkdir(parents=True)
    Path("my_conf/plugins/flip.py").write_text(PLUGIN)
    fit = FIT.replace("noise.theta=0", "noise=flip")
    with Command("--config-dir my_conf", fit, UNTRACKED) as command:
        design = design_arguments(command.finish())
    with Command(*design, "time.total=4 tracking.enabled=false hydra.run.dir=design") as command:
        assert "from the fit" in command.finish()
    assert read_result("design")["problem"]["noise"]["rate"] == pytest.approx(0.025, rel=0.03)


@pytest.mark.slow
def test_a_sweep_of_fits_is_listed_skipped_and_uploaded(qctrl_cli, store):
    scans = "task.scans=[{file:lab/echo.csv,sequence:hahn,axis:tau}]"
    sweep = f"-m task=fit {scans} units.time=us noise=dephasing,emission hydra.sweep.dir=sweep"
    assert "reduced χ²" in qctrl_cli(sweep, "tracking.enabled=false").out
    assert "skipped" in qctrl_cli(sweep, "tracking.enabled=false").out
    qctrl_cli("task=upload task.run=sweep")
    run = store.client.get_run(read_result("sweep/1")["mlflow_run_id"])
    assert run.data.metrics["fit/emission.gamma_plus"] == pytest.approx(0.1, rel=0.03)


@pytest.mark.slow
def test_an_interrupted_fit_is_killed_and_can_be_resumed(qctrl_cli, store, monkeypatch):
    run_fit = fit_task.run_fit

    def terminated(request):
        os.kill(os.getpid(), signal.SIGTERM)
        return run_fit(request)

    with monkeypatch.context() as patch:
        patch.setattr(fit_task, "run_fit", terminated)
        qctrl_cli(FIT, "hydra.run.dir=run", status=130)
    run_id = Path("run/.mlflow_run_id").read_text()
    assert store.client.get_run(run_id).info.status == "KILLED"
    qctrl_cli("resume=run hydra.run.dir=again")
    assert "rabi_rate" in qctrl.load_fit("again").values


@pytest.mark.parametrize(
    ("text", "argument", "message"),
    [
        ("", "", "must list at least one scan"),
        ("- echo.csv", "", "scan 1: echo.csv must be a file with its keys"),
        ("- {file: echo.csv, sequence: hahn}", "", "axis"),
        ("- {file: gone.csv, sequence: rabi}", "", "gone.csv"),
        ("- {file: echo.csv, sequence: hahn, axes: tau}", "", "axes is not a known key"),
        ("- file: a.csv\n  sequence: rabi\n  file: b.csv", "", "line 3: file is given twice"),
        ("- {file: short.csv, sequence: rabi}", "", "too few points"),
        (SCANS, "task.free=[dephasing.rate]", "must be one of the noise's parameters"),
        (SCANS, "task.noise=automatic", "automatic is not a known option"),
        (SCANS, "task.scans=3", "must be a YAML file"),
    ],
)
def test_bad_input_is_refused_before_any_work(qctrl_cli, text, argument, message):
    Path("lab/short.csv").write_text("t,signal\n1,1\n2,0\n3,-1\n4,0\n5,1\n")
    Path("lab/scans.yaml").write_text(text)
    assert message in qctrl_cli(FIT, argument, UNTRACKED, status=2).err
    assert not Path("run").exists()


@pytest.mark.slow
def test_keys_beside_the_list_hold_for_every_scan(qctrl_cli):
    text = "axis: tau\npi_time: 1e2\nscans:\n  - {file: echo.csv, sequence: hahn, pulses: '1'}\n"
    Path("lab/scans.yaml").write_text(text)
    qctrl_cli(FIT, UNTRACKED)
    (scan,) = qctrl.load_fit("run").scans
    assert (scan.times.max(), scan.pi_time) == pytest.approx((40, 0.1))
