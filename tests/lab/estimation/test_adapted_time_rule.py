"""The estimator that chooses its sensing times, against a sensor in closed form."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import qctrl
from qctrl.lab.estimation.adapted_time_rule import AdaptedTimeRule
from qctrl.lab.estimation.simulation import simulate
from tests.processes import read_result
from tests.reference import COARSE, FIXED_PULSE

RAMSEY = qctrl.load_problem("experiment=ramsey", "time.total=20")


def run(estimator, omega, budget, random, contrast=1.0, shots=None):
    gamma, estimate = estimator.problem.noise.gamma, estimator.estimate()
    while estimate.time < budget:
        proposal = estimator.propose(shots)
        t = proposal.time
        vector = contrast * np.exp(-gamma * t) * np.array([np.cos(omega * t), np.sin(omega * t), 0])
        up = random.binomial(
            proposal.shots, np.clip((1 + proposal.measurement.axis @ vector) / 2, 0, 1)
        )
        estimate = estimator.update([up, proposal.shots - up])
    return estimate


@pytest.mark.slow
def test_a_thousand_fringes():
    problem = RAMSEY.replace(
        noise=qctrl.Dephasing(gamma=1e-4, theta=0), time={"dt": 2, "total": 6400}
    )
    with pytest.raises(qctrl.InputError, match="needs adapt_time=true"):
        qctrl.Estimator(problem)
    estimator = qctrl.Estimator(problem, adapt_time=True)
    estimate = run(estimator, 0.7123456, 1e6, np.random.default_rng(0))
    assert abs(estimate.value - 0.7123456) < 3.5 * estimate.std < 1e-4
    assert estimator.rounds[0][0].time < 5 and estimator.propose().time > 1000


@pytest.mark.slow
def test_it_comes_to_the_bound_for_the_time_spent():
    performance = simulate(AdaptedTimeRule(RAMSEY, RAMSEY.no_control()), 2475, 100, 1, seed=0)
    assert performance.cramer_rao[-1] == pytest.approx(2 * np.e / (10 * 2475), rel=0.01)
    assert performance.mse[-1] < performance.cramer_rao[-1] + 2 * performance.mse_error[-1]
    assert performance.coverage >= 0.9


@pytest.mark.parametrize(("overhead", "best"), [(0, 5), (100, 9.56)])
def test_dead_time_lengthens_the_shots(overhead, best):
    estimator = qctrl.Estimator(
        RAMSEY.replace(time={"dt": 0.5, "total": 20, "overhead": overhead}), adapt_time=True
    )
    estimate = run(estimator, 0.3, 1000 * (best + overhead), np.random.default_rng(0))
    assert max(one.time for one, _ in estimator.rounds[-4:]) == pytest.approx(best, rel=0.1)
    assert estimate.time == pytest.approx(
        sum(c.sum() * (one.time + overhead) for one, c in estimator.rounds)
    )


def test_the_table_is_the_engines_state_for_any_pulse():
    problem = qctrl.Problem(time=COARSE, pulse=qctrl.Square(bandwidth=3), window={"half_width": 1})
    table = AdaptedTimeRule(problem, FIXED_PULSE).table
    for row, steps in enumerate(table.steps):
        short = problem.at(1.777).replace(time={"dt": 1, "total": int(steps)})
        expected = short.simulator.final(FIXED_PULSE[None, :steps])[0, 0]
        assert table.states(np.array([row]), np.array([0.777]))[0, 0, 1:] == pytest.approx(
            expected, abs=2e-5
        )


@pytest.mark.slow
@pytest.mark.parametrize("contrast", [0.8, 0.0])
def test_a_loss_of_contrast_is_allowed_for_or_flagged(contrast):
    with warnings.catch_warnings(action="ignore"):
        estimates = [
            run(
                qctrl.Estimator(RAMSEY, adapt_time=True),
                0.62,
                2e4,
                np.random.default_rng(seed),
                contrast,
            )
            for seed in range(10)
        ]
    assert sum(one.interval[0] < 0.62 < one.interval[1] for one in estimates) >= 9
    assert sum(one.consistent for one in estimates) == 10 * bool(contrast)


@pytest.mark.parametrize("adapt_time", [False, True])
def test_single_shots_raise_no_false_alarm(adapt_time):
    estimator = qctrl.Estimator(RAMSEY.replace(time={"dt": 0.5, "total": 5}), adapt_time=adapt_time)
    random = np.random.default_rng(0)
    proposal = estimator.propose(1)
    up = (
        1
        + proposal.measurement.axis
        @ [np.cos(proposal.time / 2), np.sin(proposal.time / 2), 0]
        * np.exp(-0.1 * proposal.time)
    ) / 2
    estimator.rounds += [(proposal, random.multinomial(1, [up, 1 - up])) for _ in range(600)]
    assert estimator.estimate().consistent


def test_a_policy_gives_the_pulses():
    policy = qctrl.load_policy(Path(__file__).parents[2] / "samples/v1/conditioned")
    estimator = qctrl.Estimator(
        policy.problem.replace(time=policy.problem.time), policy, adapt_time=True
    )
    assert estimator.propose().pulse == pytest.approx(policy.pulse(1.0))


def test_a_stored_estimator_of_version_2_goes_on():
    estimator = qctrl.load_estimator(Path(__file__).parents[2] / "samples/v2/estimator.safetensors")
    omegas = np.linspace(0, 1, 20_001)
    posterior = np.ones(len(omegas))
    for proposal, (up, down) in estimator.rounds:
        x, y, _ = proposal.measurement.axis * np.exp(-0.1 * proposal.time)
        mean = x * np.cos(omegas * proposal.time) + y * np.sin(omegas * proposal.time)
        first = 0.99 * (1 + mean) / 2 + 0.1 * (1 - mean) / 2  # Its declared readout errors.
        posterior *= first**up * (1 - first) ** down
    value = np.average(omegas, weights=posterior)
    estimate = estimator.estimate()
    assert estimate.value == pytest.approx(value, rel=1e-4)
    assert estimate.std**2 == pytest.approx(np.cov(omegas, aweights=posterior, ddof=0), rel=5e-3)
    # Release 0.1 gave this value, from a posterior with a small prior loss of contrast.
    assert abs(estimate.value - 0.418252) < 0.02 * estimate.std
    assert estimator.update([1, 0]).time > estimator.rounds[0][0].time


@pytest.mark.slow
def test_the_task_draws_error_against_time(qctrl_cli):
    task = "task=estimate experiment=ramsey task.trials=5 tracking.enabled=false"
    qctrl_cli(task, "task.adapt_time=true task.total_time=200 hydra.run.dir=run")
    assert read_result("run")["estimation"]["no control"]["time"][-1] == pytest.approx(200)
    assert "needs task.adapt_time=true" in qctrl_cli(task, "task.total_time=200", status=2).err
    assert (
        "time.dt=10 is the shortest"
        in qctrl_cli(task, "task.adapt_time=true time.dt=10", status=2).err
    )
