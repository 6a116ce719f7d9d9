import json
import shutil
from pathlib import Path

import pytest
import yaml

from tests.processes import Command, read_result

JOBS = "task=evaluate time=coarse window.points=3 tracking.enabled=false"
SEARCH = f"-m hydra/sweeper=optuna {JOBS} hydra.sweep.dir=sweep"
EXPERIMENT = """# @package _global_
defaults:
  - override /hydra/sweeper: {sweeper}
hydra:
  mode: MULTIRUN
  sweeper:
    n_trials: 3
    params:
      noise.gamma: interval(0.01,0.5)
"""


def results(folder="sweep"):
    jobs = sorted(Path(folder).glob("*/result.json"), key=lambda file: int(file.parent.name))
    return [read_result(file.parent) for file in jobs]


def rates(folder="sweep"):
    return [result["problem"]["noise"]["gamma"] for result in results(folder)]


def check_the_best_is_reported(pick=max):
    best = yaml.safe_load(Path("sweep/optimization_results.yaml").read_text())
    assert len({result["qfi_per_time"] for result in results()}) > 1
    winner = pick(results(), key=lambda result: result["qfi_per_time"])
    assert best["best_value"] == pytest.approx(winner["qfi_per_time"])
    assert best["best_params"]["noise.gamma"] == winner["problem"]["noise"]["gamma"]


def write(file, text):
    Path(file).parent.mkdir(parents=True, exist_ok=True)
    Path(file).write_text(text)


@pytest.mark.slow
@pytest.mark.parametrize("sweeper", ["optuna", "mine"])
def test_optuna_maximises_when_a_file_chooses_it(qctrl_cli, sweeper):
    write("conf/experiment/search.yaml", EXPERIMENT.format(sweeper=sweeper))
    write("conf/hydra/sweeper/mine.yaml", "defaults: [optuna, _self_]\nn_jobs: 1\n")
    qctrl_cli("--config-dir conf experiment=search", JOBS, "hydra.sweep.dir=sweep")
    check_the_best_is_reported()


@pytest.mark.slow
def test_asking_to_minimise_is_obeyed_with_a_warning(qctrl_cli):
    search = "hydra.sweeper.n_trials=2 hydra.sweeper.direction=minimize"
    assert "the worst job" in qctrl_cli(SEARCH, search, "noise.gamma=interval(0.01,0.5)").err
    check_the_best_is_reported(min)


def test_a_database_for_the_study_is_refused_with_its_cause(qctrl_cli):
    search = "noise.gamma=interval(0.01,0.5) hydra.sweeper.storage=sqlite:///s.db"
    complaint = qctrl_cli(SEARCH, search, status=2).err
    assert "do not work with SQLAlchemy" in complaint
    assert not list(Path().iterdir())


def test_a_failure_without_a_message_still_has_a_cause(qctrl_cli, monkeypatch):
    def create_study(**_):
        raise AssertionError

    monkeypatch.setattr("optuna.create_study", create_study)
    complaint = qctrl_cli(SEARCH, "noise.gamma=interval(0.01,0.5)", status=1).err
    assert "could not be launched: AssertionError in create_study()" in complaint


@pytest.mark.parametrize("sampler", ["tpe", "cmaes"])
@pytest.mark.slow
def test_a_resumed_search_keeps_its_values_and_adds_new_ones(qctrl_cli, sampler):
    space = "noise.gamma=interval(0.01,0.5) system.omega=tag(log,interval(0.5,2))"
    space += " seed=range(100) time.total=4,5"
    qctrl_cli(SEARCH, space, f"hydra/sweeper/sampler={sampler} hydra.sweeper.n_trials=3")
    before = rates()
    Path("sweep/1/result.json").unlink()
    printed = qctrl_cli("resume=sweep hydra.sweeper.n_trials=4")
    assert printed.out.count("skipped, as it is finished") == 2
    assert rates()[:3] == before
    assert len(set(rates())) == 4
    check_the_best_is_reported()


@pytest.mark.slow
def test_a_seeded_search_ends_where_an_unbroken_one_does(qctrl_cli):
    search = "noise.gamma=interval(0.01,0.5) hydra.sweeper.sampler.seed=1"
    search += " hydra.sweeper.sampler.n_startup_trials=2"
    qctrl_cli(SEARCH, search, "hydra.sweeper.n_trials=4")
    shutil.move("sweep", "unbroken")
    qctrl_cli(SEARCH, search, "hydra.sweeper.n_trials=2")
    qctrl_cli("resume=sweep hydra.sweeper.n_trials=4")
    assert rates() == rates("unbroken")


@pytest.mark.slow
def test_a_resumed_grid_visits_each_point_once(qctrl_cli):
    grid = "hydra/sweeper/sampler=grid hydra.sweeper.n_jobs=1 noise.gamma=0.1,0.2,0.3,0.4,0.5"
    qctrl_cli(SEARCH, grid, "hydra.sweeper.n_trials=3")
    qctrl_cli("resume=sweep hydra.sweeper.n_trials=5")
    assert sorted(rates()) == [0.1, 0.2, 0.3, 0.4, 0.5]


@pytest.mark.slow
def test_a_search_of_version_0_1_0_is_resumed(qctrl_cli):
    qctrl_cli(SEARCH, "noise.gamma=interval(0.01,0.5) hydra.sweeper.n_trials=2")
    saved = json.loads(Path("sweep/sweep.json").read_text())
    del saved["trials"]
    write("sweep/sweep.json", json.dumps(saved))
    for number, rate in enumerate(rates()):
        outcome = {"format_version": 1, "number": number, "name": f"noise.gamma={rate}"}
        outcome |= {"status": "FINISHED", "skipped": False, "folder": f"sweep/{number}"}
        write(f"sweep/.jobs/{number}.json", json.dumps(outcome))
    assert qctrl_cli("resume=sweep").out.count("skipped, as it is finished") == 2


@pytest.mark.processes
def test_an_interrupted_search_under_a_parallel_launcher_goes_on(qctrl_cli):
    search = "noise.gamma=interval(0.01,0.5) hydra/launcher=local hydra.launcher.n_jobs=2"
    with Command(SEARCH, search, "hydra.sweeper.n_trials=100000") as command:
        command.wait_for(Path("sweep/2/result.json").exists)
        command.process.terminate()
        assert "resume=sweep" in command.finish(status=130, timeout=60)
    before = rates()
    with Command(f"resume=sweep hydra.sweeper.n_trials={len(before) + 2}") as command:
        command.finish()
    assert set(before) < set(rates())
    check_the_best_is_reported()
