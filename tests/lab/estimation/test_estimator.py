import numpy as np
import pytest

import qctrl
from tests import reference
from tests.processes import read_result
from tests.reference import COARSE

PROBLEM = qctrl.Problem(time=COARSE)


def play(estimator, omega, rounds, random):
    """A lab that is simulated by QuTiP."""
    for _ in range(rounds):
        proposal = estimator.propose()
        rho, _ = reference.evolve_qubit(
            proposal.pulse, 1.0, [reference.dephasing_jump()], omega=omega
        )
        chances = [np.trace(rho @ effect).real for effect in proposal.measurement.effects]
        estimate = estimator.update(random.multinomial(proposal.shots, chances))
    return estimate


@pytest.fixture(scope="module")
def policy():
    return qctrl.optimize(PROBLEM, "conditioned", iterations=300).policy


@pytest.mark.slow
def test_the_documented_way_reaches_the_cramer_rao_bound(follow_page, store):
    estimate = follow_page("estimation.md")["estimate"]
    assert abs(estimate.value - 1.13) < 3 * estimate.std < 0.006
    saved = read_result("outputs/estimate")
    curves = saved["estimation"]
    best = curves["conditioned from run 1"]
    assert best["shots"][-1] == 10_000
    assert best["cramer_rao"][-1] == pytest.approx(1 / (10_000 * 43.03), rel=1e-2)
    assert best["mse"][-1] == pytest.approx(best["cramer_rao"][-1], rel=0.2)
    assert curves["no control"]["mse"][-1] > 1.6 * best["mse"][-1]
    assert curves["no control"]["median_squared_error"][-1] > 1.6 * best["median_squared_error"][-1]
    assert all(curve["coverage"] == pytest.approx(0.95, abs=0.025) for curve in curves.values())
    assert (
        store.client.get_run(saved["mlflow_run_id"]).data.metrics["mse/conditioned from run 1"]
        == best["mse"][-1]
    )


@pytest.mark.slow
def test_without_a_run_a_policy_is_trained_on_the_spot(summary):
    saved = summary(
        "task=estimate task.shots=50 task.trials=10 time.dt=1 time.total=1 window.points=3"
    )
    assert list(saved["estimation"]) == ["no control", "grape", "robust", "conditioned"]


@pytest.mark.parametrize("omega", [0.75, 1.0, 1.21])
@pytest.mark.parametrize("source", ["none", "pulse", "policy"])
def test_the_lab_estimator_finds_omega_despite_mirror_images(omega, source, policy):
    estimator = qctrl.Estimator(
        PROBLEM, {"none": None, "pulse": policy.pulse(1.0), "policy": policy}[source]
    )
    estimate = play(estimator, omega, 32, np.random.default_rng(0))
    assert abs(estimate.value - omega) < 4 * estimate.std < 0.04
    assert estimate.interval[0] < estimate.value < estimate.interval[1]
    assert estimate.consistent


def test_a_restored_estimator_goes_on_the_same_way(policy, tmp_path):
    estimator, file = qctrl.Estimator(PROBLEM, policy), tmp_path / "estimator.safetensors"
    play(estimator, 0.9, 6, np.random.default_rng(0))
    estimator.propose(shots=10)
    qctrl.save_estimator(file, estimator)
    restored = qctrl.load_estimator(file)
    assert restored.update([7, 3]) == estimator.update([7, 3])
    assert np.array_equal(restored.propose().pulse, estimator.propose().pulse)
    qctrl.save_estimator(file, restored)
    with pytest.raises(qctrl.InputError, match="holds counts that this estimator lacks"):
        qctrl.save_estimator(file, qctrl.Estimator(PROBLEM))


@pytest.mark.parametrize("omega", [0.5, 1.6, 3.0])
def test_counts_that_nothing_in_the_window_explains_get_a_warning(policy, omega):
    with pytest.warns(UserWarning, match="explains the counts"):
        estimate = play(qctrl.Estimator(PROBLEM, policy), omega, 32, np.random.default_rng(0))
    assert not estimate.consistent
    assert estimate.interval == (-np.inf, np.inf)


def test_a_fixed_readout_is_the_one_proposed():
    problem = PROBLEM.replace(objective={"name": "cfi", "povm": "Y", "readout_error": 0.1})
    assert qctrl.Estimator(problem).propose().measurement.axis == pytest.approx([0, 1, 0])


@pytest.mark.parametrize("counts", [[1], [1, -1], [0.5, 0.5], [np.nan, 1], "many"])
def test_bad_counts_are_refused(counts):
    estimator = qctrl.Estimator(PROBLEM)
    with pytest.raises(qctrl.InputError, match="call propose"):
        estimator.update([1, 1])
    estimator.propose()
    with pytest.raises(qctrl.InputError, match="must be 2 whole numbers"):
        estimator.update(counts)
