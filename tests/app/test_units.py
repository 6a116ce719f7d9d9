"""Quantities on the command line: what a run prints, and that it stores plain numbers."""

import json
import math
from pathlib import Path

import pytest
import yaml

import qctrl

EVALUATE = "task=evaluate tracking.enabled=false units.time=us time.dt=500ns"


@pytest.mark.slow
def test_the_page_on_units_shows_what_a_run_prints(follow_page, store, capsys):
    variables = follow_page("units.md")
    page = (Path(__file__).parents[2] / "docs/units.md").read_text()
    assert page.partition("```text\n")[2].partition("```")[0] in capsys.readouterr().out
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    assert config["time"] == {"dt": 0.1, "total": 8}
    assert config["pulse"]["max_amplitude"] == pytest.approx(10 * math.pi)
    assert qctrl.load_result("run").qfi == pytest.approx(64 * math.exp(-2 * 8 / 20))
    assert qctrl.load_result("detuned").problem.unknown_values["b"] == pytest.approx(0.02 * math.pi)
    assert len(variables["times"]) == 4000


@pytest.mark.slow
def test_an_export_takes_the_units_of_its_run(qctrl_cli):
    qctrl_cli(EVALUATE, "time.total=2us hydra.run.dir=run")
    export = "task=export task.run=run task.sample_rate=0.1GS/s hydra.run.dir=out"
    assert "must be that of the run" in qctrl_cli(export, "units.time=ns", status=2).err
    assert "200 samples, t (µs) and u (rad/µs)" in qctrl_cli(export).out


@pytest.mark.slow
def test_a_sweep_over_times_with_units_meets_a_precision_in_hertz(qctrl_cli):
    sweep = "-m noise=none time.total=1us,2000ns,4us target.precision=100kHz hydra.sweep.dir=sweep"
    # Without noise the precision is 1/T, and 2π × 100 kHz = 0.63 rad/µs.
    assert "in 1 shot is 2 µs" in qctrl_cli(EVALUATE, sweep).out
    target = json.loads(Path("sweep/time_scan.json").read_text())["target"]
    assert target["precision"] == pytest.approx(0.2 * math.pi)


@pytest.mark.slow
def test_a_resumed_run_reads_quantities_in_the_units_that_it_stored(qctrl_cli):
    qctrl_cli("tracking.enabled=false units.time=us time.dt=1us time.total=2us", "hydra.run.dir=a")
    Path("a/result.json").unlink()  # As if the run had been killed.
    qctrl_cli("resume=a target.precision=1kHz hydra.run.dir=b")
    config = yaml.safe_load(Path("b/config.yaml").read_text())
    assert config["time"] == {"dt": 1, "total": 2}
    assert config["target"]["precision"] == pytest.approx(2e-3 * math.pi)


def test_a_quantity_without_a_unit_of_time_is_refused(qctrl_cli):
    for key in ("time.total=8us", "task=estimate task.total_time=1s", "target.precision=1kHz"):
        assert "set units.time" in qctrl_cli(key, status=2).err
