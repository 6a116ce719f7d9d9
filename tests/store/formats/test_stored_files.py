"""What any release has stored must open: `tests/samples/` keeps a sample of each version."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import qctrl
from qctrl.store.formats.config_file import load_config, save_config
from qctrl.store.formats.run_folder import read_history
from qctrl.store.formats.tensor_file import save_tensors
from tests.processes import read_result

SAMPLES = Path(__file__).parents[2] / "samples/v1"


@pytest.mark.parametrize("run", ["a3c", "conditioned"])
def test_a_stored_run_gives_its_qfi_and_its_network_the_same_pulse(run):
    result, stored = qctrl.load_result(SAMPLES / run), read_result(SAMPLES / run)
    assert result.qfi == pytest.approx(stored["qfi"], rel=1e-6)
    assert len(result.history["score"]) > 1
    expected = qctrl.load_pulse(SAMPLES / f"{run}_at_0.9.csv", result.problem)
    assert qctrl.generate(result.policy, 0.9, trials=1).pulse == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("run", ["interrupted_a3c", "interrupted_grape", "interrupted_conditioned"])
def test_a_stored_checkpoint_resumes(run, qctrl_cli):
    shutil.copytree(SAMPLES / run, "run")
    qctrl_cli("resume=run hydra.run.dir=resumed")
    before, after = (qctrl.load_result(folder).history for folder in ("run", "resumed"))
    assert after["seconds"][0] == before["seconds"][0]
    assert after["step"][-1] > before["step"][-1]


def test_a_stored_spelling_that_is_now_ambiguous_keeps_its_meaning():
    stored = read_result(SAMPLES / "ambiguous")
    with pytest.raises(qctrl.InputError):
        qctrl.Problem(**stored["problem"])
    with pytest.warns(UserWarning, match="was run, and is read, as") as caught:
        result = qctrl.load_result(SAMPLES / "ambiguous")
        config = load_config(SAMPLES / "ambiguous/config.yaml")
    said = " ".join(str(warning.message) for warning in caught)
    assert "I were the identity" in said
    assert "an observable" in said
    assert result.qfi == pytest.approx(stored["qfi"], rel=1e-12)
    assert result.objective_value == pytest.approx(stored["objective"]["value"], rel=1e-12)
    assert {key: config[key] for key in stored["problem"]} == result.problem.spec()


def test_a_history_with_gaps_after_a_trip_through_a_spreadsheet(tmp_path):
    (tmp_path / "history.csv").write_text('"step"; "score"\r\n1;nan\r\n2;0,5\r\n;\r\n', "utf-16")
    history = read_history(tmp_path)
    assert history["step"].tolist() == [1, 2]
    assert history["score"] == pytest.approx([np.nan, 0.5], nan_ok=True)


def test_any_name_comes_back_from_a_stored_config(tmp_path):
    config = {"tracking": {"experiment": "try (2", "uri": "010"}}
    save_config(tmp_path / "config.yaml", config)
    assert load_config(tmp_path / "config.yaml") == config


def test_a_stored_sweep_runs_again(qctrl_cli):
    shutil.copytree(SAMPLES / "sweep", "sweep")
    assert "skipped" in qctrl_cli("resume=sweep").out


def test_a_stored_estimator_goes_on():
    estimator = qctrl.load_estimator(SAMPLES / "estimator.safetensors")
    assert estimator.estimate().value == pytest.approx(0.806126, rel=1e-4)
    assert estimator.update([2, 2]).shots == 24


@pytest.mark.parametrize("file", ["result.json", "policy.safetensors", "pulse.csv"])
def test_a_truncated_file_is_named(file, tmp_path):
    run = shutil.copytree(SAMPLES / "a3c", tmp_path / "run")
    content = (run / file).read_bytes()
    (run / file).write_bytes(content[: len(content) // 2])
    with pytest.raises(qctrl.InputError, match=file):
        qctrl.load_result(run)


def test_a_file_from_a_newer_version_asks_for_an_upgrade(tmp_path):
    (tmp_path / "result.json").write_text(json.dumps({"format_version": 99}))
    save_tensors(tmp_path / "policy.safetensors", "policy", 99, {}, {"x": np.zeros(1)})
    for load in (qctrl.load_result, qctrl.load_policy):
        with pytest.raises(qctrl.InputError, match=r"format_version=99.*upgrade qctrl"):
            load(tmp_path)


def test_an_estimator_file_without_its_parts_is_named(tmp_path):
    save_tensors(tmp_path / "saved", "estimator", 1, {}, {"x": np.zeros(1)})
    with pytest.raises(qctrl.InputError, match=r"saved.* it is damaged"):
        qctrl.load_estimator(tmp_path / "saved")


def test_a_stored_policy_of_version_2_gives_the_same_pulse():
    policy = qctrl.load_policy(SAMPLES.with_name("v2") / "policy.safetensors")
    expected = qctrl.load_pulse(SAMPLES.with_name("v2") / "policy_at_0.9.csv", policy.problem)
    assert policy.design["cues"] and policy.design["by_area"]
    assert qctrl.generate(policy, 0.9, trials=1).pulse == pytest.approx(expected, abs=1e-5)


def test_a_stored_result_with_a_matrices_file_gives_its_qfi():
    assert (SAMPLES / "packed/matrices.safetensors").exists()
    stored = read_result(SAMPLES / "packed")["qfi"]
    assert qctrl.load_result(SAMPLES / "packed").qfi == pytest.approx(stored, rel=1e-9)


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_stored_tuner_goes_on(version):
    tuner = qctrl.load_tuner(SAMPLES.parent / version / "tuner.safetensors")
    assert tuner.pulse.ravel() == pytest.approx([0.08582992, 0.08361987])
    tuner.update(np.ones((64, 2)))
    assert len(tuner.rounds) == 2


def test_a_stored_policy_and_estimator_of_version_3_give_the_same_pulse():
    folder = SAMPLES.with_name("v3")
    estimator = qctrl.load_estimator(folder / "estimator.safetensors")
    for policy in (qctrl.load_policy(folder / "policy.safetensors"), estimator.source):
        expected = qctrl.load_pulse(folder / "policy_at_0.9.csv", policy.problem)
        assert qctrl.generate(policy, 0.9, trials=1).pulse == pytest.approx(expected, abs=1e-5)
    assert estimator.update([2, 2]).shots == 8


@pytest.mark.parametrize(
    ("algo", "settings"),
    [
        ("a3c_ppo", {"epochs": 12, "attempts": 2, "workers": 1, "episodes": 8, "head": [4]}),
        ("conditioned", {"iterations": 12, "hidden": 2}),
    ],
)
def test_a_checkpoint_from_before_torch_ends_as_it_did_then(algo, settings, tmp_path):
    folder = SAMPLES.with_name("v2")
    file = shutil.copy(folder / f"{algo}_checkpoint.safetensors", tmp_path)
    expected = qctrl.load_policy(folder / f"{algo}_policy.safetensors")
    if algo == "a3c_ppo":
        with pytest.raises(qctrl.InputError, match=r"algo.network=mlp, not algo.network=gru"):
            qctrl.optimize(expected.problem, algo, checkpoint=file, network="gru", **settings)
    resumed = qctrl.optimize(expected.problem, algo, checkpoint=file, **settings)
    for name, tensor in expected.tensors.items():
        assert resumed.policy.tensors[name] == pytest.approx(tensor, abs=1e-4)
