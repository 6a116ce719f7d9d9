import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import qctrl
from qctrl.lab.tuning import slopes
from qctrl.lab.tuning import tuner as tuner_module
from qctrl.lab.tuning.device import counts_from, tuning
from tests import reference
from tests.devices import BEST, READOUT, model_and_device

MODEL, DEVICE = model_and_device("dephasing_coarse")


@cache
def models_pulse(name):
    return qctrl.optimize(model_and_device(name)[0], starts=64, rounds=3).pulse


def tuned(name, device=None, **options):
    model, usual = model_and_device(name)
    tuner = qctrl.Tuner(model, guess=models_pulse(name), **options)
    return tuner, list(tuning(tuner, device or usual))[-1]


def play(tuner, rounds):
    for _ in range(rounds):
        random = np.random.default_rng(len(tuner.rounds))
        tuner.update(counts_from(DEVICE, tuner.propose(), random))
    return tuner


@pytest.mark.parametrize(
    ("name", "share"),
    [("dephasing_coarse", 0.85), ("emission_fine", 0.97), ("emission_coarse", 0.95)],
)
@pytest.mark.slow
def test_it_recovers_what_the_device_can_give(name, share):
    tuner, score = tuned(name)
    assert score / tuner.problem.time.total > share * BEST[name]
    assert tuner.shots_used <= 1_000_000


def test_the_policy_gradient_climbs_without_the_models_advice(monkeypatch):
    monkeypatch.setattr(tuner_module, "advise", lambda *_: None)
    assert tuned("dephasing_coarse")[1] / 10 > 0.75 * BEST["dephasing_coarse"]


def test_it_loses_little_if_the_model_was_right():
    tuner, score = tuned("dephasing_coarse", MODEL, seed=1)
    assert score > 0.97 * qctrl.evaluate(MODEL, tuner.guess).score
    assert abs(tuner.gain - 1) <= 3 * tuner.gain_error < 0.2


def test_the_measured_information_and_its_error_bar_hold():
    pulse, signal = reference.FIXED_PULSE, 0.05
    truth, random = qctrl.evaluate(MODEL, pulse).score, np.random.default_rng(0)
    batch = tuner_module.Batch(np.tile(pulse, (10, 1, 1)), signal * slopes.STENCIL, 50_000)
    values, errors = np.transpose(
        [slopes.measured_information(counts_from(MODEL, batch, random), signal) for _ in range(400)]
    )
    assert values.mean() == pytest.approx(truth, rel=0.01)
    assert values.std() == pytest.approx(errors.mean(), rel=0.12)


def test_it_keeps_every_bound_and_an_odd_budget():
    pulse = qctrl.Gaussian(max_amplitude=[0.6, 0.2, 0.6], max_norm=0.6, zero_ends=True)
    model = MODEL.replace(pulse=pulse, time={"dt": 1, "total": 5})
    tuner = qctrl.Tuner(model, model.confined(model.no_control() + 0.3), shots=12_345)
    list(tuning(tuner, model.at(1.2)))
    played = np.concatenate([batch.pulses for batch, _ in tuner.rounds] + [tuner.pulse[None]])
    assert np.abs(played[..., 1]).max() <= 0.2 and not played[:, [0, -1], :3].any()
    assert np.linalg.norm(played[..., :3], axis=-1).max() <= 0.6 + 1e-12
    assert 0.1 <= played[..., 3:].min() <= played[..., 3:].max() <= 2
    assert sum(counts.sum() for _, counts in tuner.rounds) == tuner.shots_used <= 12_345
    with pytest.raises(qctrl.InputError, match="is done"):
        tuner.propose()


@pytest.mark.parametrize("rounds", [3, 8])
def test_a_saved_tuner_goes_on_exactly(rounds, tmp_path):
    file, tuner = tmp_path / "tuner", play(qctrl.Tuner(MODEL, reference.FIXED_PULSE), rounds)
    qctrl.save_tuner(file, tuner)
    between = qctrl.load_tuner(file)
    tuner.propose()
    qctrl.save_tuner(file, tuner)
    expected = play(tuner, 3).pulse
    for restored in (between, qctrl.load_tuner(file)):
        assert np.array_equal(play(restored, 3).pulse, expected)
    with pytest.raises(qctrl.InputError, match="holds counts that this tuner lacks"):
        qctrl.save_tuner(file, qctrl.Tuner(MODEL, reference.FIXED_PULSE))


@pytest.mark.parametrize(
    "counts",
    [np.ones((2, 64)), np.ones((64, 3)), np.ones(64), np.full((64, 2), 0.5), -np.ones((64, 2)),
     np.zeros((64, 2)), np.full((64, 2), np.nan), [[1, 2], [3]], "many", None],

)  # fmt: skip
def test_wrong_counts_are_refused_and_change_nothing(counts):
    tuner, untouched = (qctrl.Tuner(MODEL, reference.FIXED_PULSE) for _ in range(2))
    tuner.propose().pulses[:] = 0
    with pytest.raises(qctrl.InputError, match="counts="):
        tuner.update(counts)
    assert np.array_equal(play(tuner, 2).pulse, play(untouched, 2).pulse)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (MODEL.replace(objective="qfi"), {}, "needs objective=cfi"),
        (MODEL, {"shots": 100}, "shots=100 must"),
        (MODEL, {"guess": np.full((10, 3), 5)}, "guess has u_x=5"),
    ],
)
def test_what_cannot_be_tuned_is_refused(problem, options, message):
    with pytest.raises(qctrl.InputError, match=message):
        qctrl.Tuner(problem, **{"guess": MODEL.no_control()} | options)


def test_the_task_is_tracked_like_any_run(qctrl_cli, store):
    qctrl_cli("time=coarse algo.starts=32 algo.rounds=1 hydra.run.dir=model", *READOUT)
    out = qctrl_cli("task=tune task.run=model system.omega=1.1 hydra.run.dir=tuned").out
    summary = json.loads(Path("tuned/result.json").read_text())
    figures = summary["tuning"]
    gain = summary["objective"]["value"] / figures["objective_of_guess"]
    assert gain > 1.5 and abs(figures["measured_gain"] - gain) < 4 * figures["measured_gain_error"]
    assert "as the tuner measured it" in out
    assert qctrl.load_result("tuned").tuning == figures
    metrics = store.client.get_run(summary["mlflow_run_id"]).data.metrics
    assert metrics["tuning/measured_gain"] == figures["measured_gain"]
    refused = qctrl_cli("task=tune task.run=model time.total=5", status=2)
    assert "the device has time.total=5" in refused.err
