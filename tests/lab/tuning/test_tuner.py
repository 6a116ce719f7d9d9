import json
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

import qctrl
from qctrl.lab.tuning import tuner as tuner_module
from qctrl.lab.tuning.band import Band
from qctrl.lab.tuning.control_errors import Reoptimization
from qctrl.lab.tuning.device import simulate_counts, tuning
from qctrl.lab.tuning.information import Fringe, value_and_error
from qctrl.store.formats import tuner_file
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
        tuner.update(simulate_counts(DEVICE, tuner.propose(), random))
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
    monkeypatch.setattr(tuner_module, "fit_and_reoptimize", lambda *_: None)
    assert tuned("dephasing_coarse")[1] / 10 > 0.75 * BEST["dephasing_coarse"]


@pytest.mark.slow
def test_it_loses_little_if_the_model_was_right():
    tuner, score = tuned("dephasing_coarse", MODEL, seed=1)
    assert score > 0.97 * qctrl.evaluate(MODEL, tuner.guess).score
    assert abs(tuner.gain - 1) <= 3 * tuner.gain_error < 0.2


def measured_information(problem, pulse, shots, random):
    band = Band.of(problem)
    offsets = band.design(shots)
    batch = tuner_module.Batch(np.array([pulse] * len(offsets)), offsets, shots // len(offsets))
    while True:
        fringe = Fringe(
            band, offsets, simulate_counts(problem, batch, random), counts_photons=False
        )
        yield value_and_error(fringe.information(random))


@pytest.mark.slow
def test_the_measured_information_and_its_error_bar_hold():
    pulse = reference.FIXED_PULSE
    repeats = measured_information(MODEL, pulse, 500_000, np.random.default_rng(0))
    values, errors = np.transpose(list(islice(repeats, 400)))
    assert values.mean() == pytest.approx(qctrl.evaluate(MODEL, pulse).score, rel=0.01)
    assert values.std() == pytest.approx(errors.mean(), rel=0.12)


def ramsey(gamma):
    return qctrl.Problem(
        noise=qctrl.Dephasing(gamma=gamma, theta=0),
        time={"dt": 1, "total": 10},
        objective={"name": "cfi", "povm": "X"},
    )


@pytest.mark.parametrize("shots", [10**8, 10**11])
def test_the_information_near_the_top_of_a_sharp_fringe_has_no_bias(shots):
    device = ramsey(0.002).at(1.14)
    pulse = device.no_control() + np.array([0, 0, 0.05])
    value, error = next(measured_information(device, pulse, shots, np.random.default_rng(0)))
    contrast = np.exp(-0.02)
    exact = 100 * (contrast * np.sin(12.4)) ** 2 / (1 - (contrast * np.cos(12.4)) ** 2)
    assert exact == pytest.approx(40.19, abs=0.005)
    assert abs(value - exact) < 3 * error < 5000 / np.sqrt(shots)


def test_a_device_with_classical_noise_gives_the_counts_of_its_whole_ensemble():
    device = ramsey(0).replace(noise=qctrl.Static(sigma=0.15), sampling={"members": 4})
    repeats = measured_information(device, device.no_control(), 10**7, np.random.default_rng(0))
    value, error = next(repeats)
    contrast = np.exp(-(1.5**2) / 2)
    exact = 100 * (contrast * np.sin(10)) ** 2 / (1 - (contrast * np.cos(10)) ** 2)
    assert abs(value - exact) < 3 * error < 0.05 * exact


def sharp_fringe():
    model = ramsey(0.002)
    return qctrl.Tuner(model, model.no_control() + np.array([0, 0, 0.05])), model.at(1.14)


def weak_guess():
    model = ramsey(0.01)
    guess = model.no_control() + np.array([0, 0, -0.5])
    guess[3, 0] = np.pi / 2
    guess[9, 2] += np.pi / 4
    return qctrl.Tuner(model, guess, seed=1), model


def true_gain(tuner, device):
    return qctrl.evaluate(device, tuner.pulse).score / qctrl.evaluate(device, tuner.guess).score


@pytest.mark.parametrize(("build", "least"), [(sharp_fringe, 2.3), (weak_guess, 7.0)])
@pytest.mark.slow
def test_the_measured_gain_is_the_true_one(build, least):
    tuner, device = build()
    list(tuning(tuner, device))
    truth = true_gain(tuner, device)
    assert truth > least
    assert abs(tuner.gain - truth) < 3 * tuner.gain_error < truth / 2


def test_a_signal_sized_for_a_weak_guess_shrinks_for_a_better_pulse(monkeypatch):
    tuner, device = weak_guess()
    better = device.no_control() + np.array([0, 0, np.pi / 40 - 0.5])
    monkeypatch.setattr(tuner_module, "fit_and_reoptimize", lambda *_: Reoptimization(better, True))
    assert tuner.propose().offsets.max() > 0.18
    list(islice(tuning(tuner, device), 9))
    assert tuner.propose().offsets.max() < 0.1


def test_a_finished_tuner_of_version_1_gets_a_true_error_bar(tmp_path, monkeypatch):
    stencil = 0.08 * np.array([1, 1, 1, 1, -1, -1, -1, -1, 2, -2])
    with monkeypatch.context() as patch:
        patch.setattr(tuner_module, "fit_and_reoptimize", lambda *_: None)
        patch.setattr(Band, "design", lambda *_: stencil)
        patch.setattr(tuner_file, "FORMAT_VERSION", 1)
        old, device = sharp_fringe()
        list(islice(tuning(old, device), len(tuner_module.ROUNDS) - 1))
        batch = old.propose()
        qctrl.save_tuner(tmp_path / "tuner", old)
    tuner = qctrl.load_tuner(tmp_path / "tuner")
    assert np.array_equal(tuner.propose().offsets, batch.offsets)
    list(tuning(tuner, device))
    assert abs(tuner.gain - true_gain(tuner, device)) < 2 * tuner.gain_error < np.inf
    qctrl.save_tuner(tmp_path / "tuner", tuner)
    assert qctrl.load_tuner(tmp_path / "tuner").gain == tuner.gain


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_gain_over_a_blind_guess_is_reported_as_a_lower_limit(qctrl_cli, store):
    Path("blind.csv").write_text("u_x,u_y,u_z\n" + "0,0,-0.499\n" * 4)
    qctrl_cli(
        "task=evaluate task.pulse_file=blind.csv time.dt=1 time.total=4 objective=cfi "
        "objective.povm=X hydra.run.dir=model"
    )
    out = qctrl_cli("task=tune task.run=model hydra.run.dir=tuned").out
    summary = json.loads(Path("tuned/result.json").read_text())
    figures = summary["tuning"]
    assert f"at least {figures['measured_gain']:.3g}" in out
    assert 10 < figures["measured_gain"] < summary["score"] / figures["objective_of_guess"]
    assert figures["measured_gain_error"] is None
    assert qctrl.load_result("tuned").tuning["measured_gain_error"] == np.inf
    metrics = store.client.get_run(summary["mlflow_run_id"]).data.metrics
    assert "tuning/measured_gain_error" not in metrics
