"""A sweep as a CSV file and as a DataFrame."""

from pathlib import Path

import pandas as pd
import pytest

import qctrl
from tests.processes import read_result

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.mark.slow
def test_a_sweep_has_a_row_for_each_job_with_the_settings_that_differ(qctrl_cli):
    outcome = qctrl_cli(
        "-m algo=grape_paper,sequence noise.gamma=0.05,0.1 time.dt=1 time.total=2",
        "tracking.enabled=false hydra.sweep.dir=sweep",
    )
    assert "Table:     sweep/results.csv" in outcome.out
    assert outcome.out.count("tilted by 45°") == 1
    table = qctrl.load_table("sweep")
    assert list(table.columns[:4]) == ["run", "algo", "noise.gamma", "qfi"]
    assert list(table["noise.gamma"]) == [0.05, 0.1] * 2
    assert list(table["qfi"]) == [read_result(f"sweep/{run}")["qfi"] for run in table["run"]]
    assert set(table["status"]) == {"FINISHED"}
    stored = pd.read_csv("sweep/results.csv", dtype={"run": str}, float_precision="round_trip")
    pd.testing.assert_frame_equal(stored, table)


def test_results_from_python_with_different_objectives(tmp_path):
    problem = qctrl.Problem(time={"dt": 1, "total": 2})
    several = problem.replace(objective="qfim", unknowns=["omega", "gamma"])
    qctrl.save_result(tmp_path / "one", qctrl.evaluate(problem))
    qctrl.save_result(tmp_path / "two", qctrl.evaluate(several))
    table = qctrl.load_table(tmp_path).set_index("run")
    assert list(table["objective"]) == ["qfi", "qfim"]
    assert table.loc["two", "unknowns"] == '["omega", "gamma"]'
    assert table.loc["two", "objective_value"] == qctrl.evaluate(several).objective_value
    assert list(table["qfi"].isna()) == [False, True]


def test_the_runs_of_every_released_version_are_listed():
    table = qctrl.load_table(SAMPLES)
    assert len(table) == len(list(SAMPLES.rglob("result.json"))) > 0


@pytest.mark.parametrize("folder", ["missing", ".", 3])
def test_a_folder_without_runs_is_refused(folder, workdir):
    with pytest.raises(qctrl.InputError, match="folder"):
        qctrl.load_table(folder)
