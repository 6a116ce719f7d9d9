"""The estimator in a lab whose readout has errors that nobody declared."""

import warnings

import numpy as np
import pytest

import qctrl
from tests.reference import COARSE

PROBLEM = qctrl.Problem(time=COARSE)
TWO_SPINS = PROBLEM.replace(
    system=qctrl.CustomSystem(
        parameters={"omega": {"value": 1, "generator": "(ZI + IZ)/2"}},
        controls={"x": "XI + IX"},
        probe=[1, 1, 1, 1],
    )
)


def confusion(first, second):
    """Row m holds the chances of each reading of outcome m, which is read rightly this often."""
    return np.array([[first, 1 - first], [1 - second, second]])


def measure(problem, truth, readout, seed, source=None, shots=None):
    estimator, random = qctrl.Estimator(problem, source), np.random.default_rng(seed)
    sensor, estimate = problem.at(truth), estimator.estimate()
    while estimate.shots < 10_000:
        proposal = estimator.propose(shots)
        rho = qctrl.evaluate(sensor, proposal.pulse).state
        chances = np.einsum("ij,mji->m", rho, proposal.measurement.effects).real.clip(0) @ readout
        estimate = estimator.update(random.multinomial(proposal.shots, chances / chances.sum()))
    return estimate


def trials(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return [measure(*arguments, seed, **options) for seed in range(10)]


def holding(estimates, truth):
    """Counts that are flagged have an unbounded interval."""
    return sum(one.interval[0] < truth < one.interval[1] for one in estimates)


@pytest.mark.parametrize(
    ("readout", "shots"),
    [((0.85, 0.95), None), ((0.97, 0.99), None), ((0.8, 0.8), None), ((0.99, 0.9), 2000)],
)
def test_the_interval_holds_or_the_counts_are_flagged(readout, shots):
    estimates = trials(PROBLEM, 1.13, confusion(*readout), shots=shots)
    assert holding(estimates, 1.13) >= 9
    if sum(readout) > 1.7:  # Such errors are not just flagged: they cost little precision.
        assert np.median([np.ptp(one.interval) for one in estimates]) < 0.025
        assert np.median([abs(one.value - 1.13) for one in estimates]) < 0.004


def test_a_pulse_whose_signal_is_partly_in_the_contrast():
    pulse = qctrl.optimize(PROBLEM, starts=64, rounds=1).pulse
    assert holding(trials(PROBLEM, 1.0, confusion(0.95, 0.95), source=pulse), 1.0) >= 9


def test_two_spins_that_are_each_misread():
    readout = np.kron(confusion(0.9, 0.97), confusion(0.98, 0.92))
    assert holding(trials(TWO_SPINS, 1.05, readout, shots=500), 1.05) >= 9


def test_errors_that_show_are_named_and_a_sound_readout_gets_no_warning():
    with pytest.warns(UserWarning, match="less contrast than the problem has"):
        assert measure(PROBLEM, 1.13, confusion(0.85, 0.98), 0).consistent
    with warnings.catch_warnings(action="error"):
        estimate = measure(PROBLEM, 1.13, np.eye(2), 0)
    assert estimate.std**2 == pytest.approx(1 / (21.98 * estimate.shots), rel=0.2)


def test_a_rate_that_only_the_contrast_shows_gets_a_warning_and_a_wide_interval():
    problem = qctrl.Problem(noise=qctrl.Dephasing(theta=0), time=COARSE, unknowns="gamma")
    with pytest.warns(UserWarning, match="can hardly tell the parameter from a readout error"):
        estimate = measure(problem, 0.1, confusion(0.95, 0.95), 0, shots=10**6)
    assert abs(estimate.value - 0.1) > 10 * estimate.std
    assert holding([estimate], 0.1)


def test_a_fixed_readout_is_trusted_only_if_its_errors_were_declared():
    def fixed(error):
        objective = {"name": "cfi", "povm": "X", "readout_error": error}
        return PROBLEM.replace(objective=objective, window={"half_width": 0.05})

    assert holding(trials(fixed(0), 1.02, confusion(0.9, 0.98), shots=5000), 1.02) >= 9
    declared = measure(fixed(0.05), 1.02, np.eye(2), 0, shots=5000)
    assert np.ptp(declared.interval) == pytest.approx(3.92 * declared.std, rel=0.05)
