import csv
from pathlib import Path

import numpy as np
import pytest

import qctrl
from qctrl.core.registry import REGISTRIES, spec_of
from qctrl.problem.shift import scan_shifted
from qctrl.problem.window import WindowScan
from qctrl.report.study.claims import check_claims, crossover
from qctrl.report.study.comparison import transverse_optimum
from qctrl.report.study.runs import load_study
from qctrl.store.formats.config_file import save_config
from tests.processes import read_result
from tests.reference import COARSE, FIXED_PULSE


@pytest.mark.slow
def test_a_sweep_and_its_experiment_become_the_same_page(qctrl_cli, store):
    tracked = "experiment=transverse_coarse tracking.experiment='<b>x</b>'"
    qctrl_cli(
        "-m algo=a3c,a3c_ppo algo.epochs=4 algo.workers=1 seed=0,1 hydra.sweep.dir=all/rl", tracked
    )
    qctrl_cli("algo=grape algo.starts=16 algo.rounds=1 hydra.run.dir=all/grape", tracked)
    Path("all/damaged").mkdir()
    Path("all/damaged/result.json").write_text('{"format_ver')

    assert "damaged" in qctrl_cli("task=report task.run=all hydra.run.dir=folder").err
    qctrl_cli("task=report task.cost=false hydra.run.dir=tracked", tracked)
    assert Path("folder/results.csv").read_text() == Path("tracked/results.csv").read_text()
    page = Path("tracked/report.html").read_text()
    assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert "<b>x" not in page
    assert "http" not in page.replace("data:image/png", "").split("base64")[0]
    assert page.count('src="data:image/png') == page.count("<img") == 2

    assert Path("folder/figures/cost.pdf").read_bytes().startswith(b"%PDF")
    rows = list(
        csv.DictReader(Path("folder/figures/transverse_coarse.csv").read_text().splitlines())
    )
    drawn = [
        float(row["y"])
        for row in rows
        if row["panel"].startswith("At other") and row["series"].startswith("grape")
    ]
    assert drawn == read_result("all/grape")["window"]["qfi_per_time"]
    assert {"a3c (told ω)", "GRAPE pulse, u_z − δω/2 (told ω)", "analytic, for u_z = −ω/2"} <= {
        r["series"] for r in rows
    }
    claims = {
        row[0]: row[3] for row in csv.reader(Path("folder/claims.csv").read_text().splitlines())
    }
    assert claims["A3C beats GRAPE at ΔT = 1"] == (
        "no verdict: a3c ran with algo.epochs=4; grape ran with algo.rounds=1 algo.starts=16"
    )
    assert 'class="fails"' not in page
    assert "<b>a3c_ppo</b> ran with algo.epochs=4 algo.workers=1" in page
    assert "algo.epochs=4 algo.workers=1" in Path("folder/results.csv").read_text()
    assert (
        "already holds a report"
        in qctrl_cli("task=report task.run=all hydra.run.dir=folder", status=2).err
    )


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({}, "does not hold"),
        ({"epochs": 5000, "workers": 3}, "does not hold"),
        ({"epochs": 1999}, "no verdict: a3c ran with algo.epochs=1999"),
        ({"learning_rate": 1e-9}, "no verdict: a3c ran with algo.learning_rate=1e-09"),
    ],
)
def test_only_a_method_at_full_strength_gets_a_verdict(tmp_path, changes, verdict):
    problem = qctrl.load_problem("experiment=dephasing_coarse")
    better = qctrl.optimize(problem, starts=1, iterations=5).pulse
    for algo, pulse in (({"name": "a3c"} | changes, problem.no_control()), ("grape", better)):
        settings = spec_of(REGISTRIES["algo"].build(algo))
        qctrl.save_result(tmp_path / settings["name"], qctrl.evaluate(problem, pulse))
        save_config(
            tmp_path / settings["name"] / "config.yaml", {"algo": settings} | problem.spec()
        )
    settings, _ = load_study(list(tmp_path.iterdir()), {"dephasing_coarse": problem})
    assert [claim.verdict for claim in check_claims(settings, None)] == [verdict] * 2


def test_a_setting_is_named_by_what_was_simulated(tmp_path):
    sensor = {"name": "custom", "controls": {"x": "X"}, "probe": [1, 1]}
    systems = [sensor | {"parameters": {"w": {"value": w, "generator": "Z"}}} for w in (1, 2)]
    for index, system in enumerate([*systems, {"name": "qubit", "omega": 2}]):
        problem = qctrl.Problem(system=system, time=COARSE)
        qctrl.save_result(tmp_path / str(index), qctrl.evaluate(problem, problem.no_control()))
    settings, _ = load_study(sorted(tmp_path.iterdir()), {})
    assert [setting.name for setting in settings] == [
        "sensor(w) dephasing dt=1 T=10 system.parameters.w.value=1",
        "sensor(w) dephasing dt=1 T=10 system.parameters.w.value=2",
        "omega=2 dephasing dt=1 T=10",
    ]


def test_crossover_is_where_a_flat_curve_overtakes_a_peak():
    omega = np.linspace(0, 2, 21)
    peak = WindowScan(omega, 1 - np.abs(omega - 1))  # Its mean over ± Δω is 1 − Δω/2.
    levels = [crossover(WindowScan(omega, np.full(21, level)), peak) for level in (1.1, 0.87, 0.2)]
    assert levels == [0, pytest.approx(0.3), None]


def test_a_shift_of_u_z_carries_a_square_pulse_to_any_omega():
    problem = qctrl.Problem(time=COARSE)
    assert scan_shifted(problem, FIXED_PULSE).qfi_per_time == pytest.approx(0.5365338348)
    assert (
        scan_shifted(problem.replace(system=qctrl.Qubit(controls=["x", "y"])), FIXED_PULSE[:, :2])
        is None
    )


def test_the_analytic_transverse_reference_is_the_limit_at_its_pulse():
    problem = qctrl.Problem(noise=qctrl.Dephasing(theta="pi/2", gamma=0.3), time=COARSE)
    times, result = np.arange(1, 11), qctrl.evaluate(problem, np.tile([0, 0, -0.4999], (10, 1)))
    assert transverse_optimum(problem, times) == pytest.approx(
        result.qfi_trajectory / times, rel=1e-4
    )
    assert transverse_optimum(qctrl.Problem(), times) is None


@pytest.mark.slow
def test_a_report_of_ones_own_sensor_leads_with_what_can_be_read_and_has_no_claims(qctrl_cli):
    dim = qctrl.Problem(time=COARSE, readout={"errors": 0.1}, noise="none")
    qctrl.save_result("runs/dim", qctrl.evaluate(dim))
    qctrl.save_result(
        "runs/two", qctrl.evaluate(qctrl.load_problem("experiment=two_spin_coupling"))
    )
    qctrl_cli("task=report task.run=runs hydra.run.dir=page")
    page = Path("page/report.html").read_text()
    assert "gives CFI/T = 6.4." in page and "sum of variances of 7.171" in page
    assert "claims" not in page and "Cost against" not in page
