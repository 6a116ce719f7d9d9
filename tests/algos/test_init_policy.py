"""`algo.init_policy`: training that goes on from a finished run."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import qctrl
from tests.processes import read_result
from tests.reference import COARSE

PROBLEM = qctrl.Problem(noise="emission", time=COARSE)
SIMILAR = PROBLEM.replace(noise=qctrl.Emission(gamma_plus=0.12)).at(1.1)
BRIEF = {"epochs": 10, "workers": 1}
SAMPLES = Path(__file__).parents[1] / "samples/v1"


@pytest.fixture(scope="module")
def policy():
    return qctrl.optimize(PROBLEM, "a3c_ppo", epochs=100, workers=1).policy


@pytest.fixture(scope="module")
def conditioned():
    return qctrl.optimize(PROBLEM, "conditioned", iterations=200).policy


def mean_action(policy, problem):
    return qctrl.generate(policy, problem=problem, trials=1)


@pytest.mark.parametrize("algo", ["a3c", "a3c_ppo"])
@pytest.mark.parametrize(
    "problem",
    [PROBLEM, SIMILAR, PROBLEM.replace(time={"dt": 0.5, "total": 11})],
    ids=["same", "similar", "finer"],
)
def test_it_starts_where_the_earlier_run_ended(policy, algo, problem):
    warm = qctrl.optimize(problem, algo, init_policy=policy, **BRIEF)
    cold = qctrl.optimize(problem, algo, **BRIEF)
    assert warm.history["score"][0] > 1.1 * cold.history["score"].max()
    assert mean_action(warm.policy, problem).qfi > 1.05 * mean_action(cold.policy, problem).qfi


@pytest.mark.slow
def test_it_learns_on_and_never_ends_worse(policy):
    before = mean_action(policy, SIMILAR).qfi
    trained = qctrl.optimize(SIMILAR, "a3c_ppo", init_policy=policy, epochs=100, workers=1)
    assert mean_action(trained.policy, SIMILAR).qfi > before
    spoilt = qctrl.optimize(SIMILAR, "a3c", init_policy=policy, learning_rate=1, **BRIEF)
    assert mean_action(spoilt.policy, SIMILAR).qfi == pytest.approx(before)


def test_under_classical_noise_it_starts_from_the_same_pulse(policy):
    def noisy(sigma, omega):
        noise = qctrl.Static(sigma=sigma) + qctrl.Emission()
        return PROBLEM.replace(noise=noise, sampling={"members": 32, "error": 0.05}).at(omega)

    guided = qctrl.optimize(noisy(0.3, 0), "a3c_ppo", **BRIEF).policy
    for given in (policy, guided):
        for problem in (noisy(0.3, 1), noisy(0.05, 0)):
            kept = qctrl.optimize(problem, "a3c", init_policy=given, epochs=0, workers=1).policy
            assert np.array_equal(
                mean_action(kept, problem).pulse, mean_action(given, problem).pulse
            )
    with pytest.raises(qctrl.InputError, match=r"time\.total=5 does not fit"):
        shorter = noisy(0.3, 0).replace(time={"dt": 1, "total": 5})
        qctrl.optimize(shorter, "a3c", init_policy=guided)


def test_a_conditioned_policy_keeps_its_pulses_in_another_window(conditioned):
    moved = PROBLEM.replace(window={"half_width": 0.1}).at(1.1)
    kept = qctrl.optimize(moved, "conditioned", init_policy=conditioned, iterations=0).policy
    assert kept.pulse(1.15) == pytest.approx(conditioned.pulse(1.15))
    trained = qctrl.optimize(SIMILAR, "conditioned", init_policy=conditioned, iterations=200)
    with pytest.warns(UserWarning, match="outside the window"):
        conditioned.check_window(SIMILAR)
    assert trained.window.mean > qctrl.generate(conditioned, problem=SIMILAR).window.mean


@pytest.mark.parametrize(
    ("problem", "settings", "message"),
    [
        ({}, {"network": "gru"}, "algo.network=gru does not fit .* algo.network=mlp"),
        ({}, {"head": [32]}, r"algo.head=\[32\] does not fit .* algo.head=\[64, 64\]"),
        ({}, {"observation": "density"}, "algo.observation=density does not fit"),
        ({}, {"sigma": None}, "algo.sigma=null does not fit"),
        ({"system": qctrl.Qubit(controls=["x", "y"])}, {}, "system.controls=.* does not fit"),
        ({"pulse": "blackman"}, {}, "pulse=blackman does not fit the network of algo.init_policy"),
        ({}, {"init_policy": "nowhere"}, "algo.init_policy=nowhere must be a run folder"),
        ({}, {"init_policy": SAMPLES / "conditioned"}, "is a conditioned policy"),
        ({}, {"init_policy": SAMPLES / "interrupted_grape"}, "holds no trained network"),
    ],
)
def test_a_network_that_does_not_fit_is_refused_with_the_cause(policy, problem, settings, message):
    with pytest.raises(qctrl.InputError, match=message):
        qctrl.optimize(PROBLEM.replace(**problem), "a3c", **{"init_policy": policy} | settings)


@pytest.mark.parametrize("algo", ["a3c_ppo", "conditioned"])
def test_such_a_run_resumes_exactly_after_the_earlier_one_is_gone(
    algo, policy, conditioned, tmp_path
):
    earlier = qctrl.generate(conditioned if algo == "conditioned" else policy)
    qctrl.save_result(tmp_path / "earlier", earlier)
    settings = {"iterations": 10} if algo == "conditioned" else BRIEF | {"attempts": 2}
    settings |= {"init_policy": tmp_path / "earlier"}
    unbroken = qctrl.optimize(SIMILAR, algo, **settings)

    def interrupt(event):
        if event.step == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        qctrl.optimize(SIMILAR, algo, progress=interrupt, checkpoint=tmp_path / "c", **settings)
    shutil.rmtree(tmp_path / "earlier")
    resumed = qctrl.optimize(SIMILAR, algo, checkpoint=tmp_path / "c", **settings)
    assert np.array_equal(resumed.history["score"], unbroken.history["score"])
    assert np.array_equal(resumed.pulse, unbroken.pulse)


@pytest.mark.slow
def test_the_command_line_takes_an_mlflow_run_id_and_logs_the_single_rollout(qctrl_cli, store):
    job = "algo=a3c_ppo noise=emission time=coarse algo.workers=1"
    qctrl_cli(job, "algo.epochs=30 hydra.run.dir=first")
    first = read_result("first")
    out = qctrl_cli(
        job, f"algo.epochs=0 algo.init_policy={first['mlflow_run_id']} hydra.run.dir=second"
    ).out
    single_rollout = first["window"]["mean_single_rollout"]
    assert read_result("second")["window"]["mean_single_rollout"] == pytest.approx(single_rollout)
    assert f"{single_rollout:.5g}, of the network's mean action" in out
    metrics = store.client.get_run(first["mlflow_run_id"]).data.metrics
    assert metrics["window_mean_single_rollout"] == single_rollout
