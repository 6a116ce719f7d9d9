"""The estimator in a lab whose readout has errors that nobody declared."""

import warnings

import numpy as np
import pytest

import qctrl
from tests.lab.estimation.simulated_lab import Lab, confusion, run_trial
from tests.reference import COARSE
from tests.thorough import seeds

PROBLEM = qctrl.Problem(time=COARSE)
TWO_SPINS = PROBLEM.replace(
    system=qctrl.CustomSystem(
        parameters={"omega": {"value": 1, "generator": "(ZI + IZ)/2"}},
        controls={"x": "XI + IX"},
        probe=[1, 1, 1, 1],
    )
)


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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("readout", "shots"),
    [((0.15, 0.05), None), ((0.03, 0.01), None), ((0.2, 0.2), None), ((0.01, 0.1), 2000)],
)
def test_the_interval_holds_or_the_counts_are_flagged(readout, shots):
    estimates = trials(PROBLEM, 1.13, confusion(*readout), shots=shots)
    assert holding(estimates, 1.13) >= 9
    if sum(readout) < 0.3:  # Such errors are not just flagged: they cost little precision.
        assert np.median([np.ptp(one.interval) for one in estimates]) < 0.025
        assert np.median([abs(one.value - 1.13) for one in estimates]) < 0.004


@pytest.mark.slow
def test_a_pulse_whose_signal_is_partly_in_the_contrast():
    pulse = qctrl.optimize(PROBLEM, starts=64, rounds=1).pulse
    assert holding(trials(PROBLEM, 1.0, confusion(0.05, 0.05), source=pulse), 1.0) >= 9


@pytest.mark.slow
def test_two_spins_that_are_each_misread():
    readout = np.kron(confusion(0.1, 0.03), confusion(0.02, 0.08))
    assert holding(trials(TWO_SPINS, 1.05, readout, shots=500), 1.05) >= 9


def test_errors_that_show_are_named_and_a_sound_readout_gets_no_warning():
    with pytest.warns(UserWarning, match="less contrast than the problem has"):
        assert measure(PROBLEM, 1.13, confusion(0.15, 0.02), 0).consistent
    with warnings.catch_warnings(action="error"):
        estimate = measure(PROBLEM, 1.13, np.eye(2), 0)
    assert estimate.std**2 == pytest.approx(1 / (21.98 * estimate.shots), rel=0.2)


def test_a_rate_that_only_the_contrast_shows_gets_a_warning_and_a_wide_interval():
    problem = qctrl.Problem(noise=qctrl.Dephasing(theta=0), time=COARSE, unknowns="gamma")
    with pytest.warns(UserWarning, match="can hardly tell the parameter from a readout error"):
        estimate = measure(problem, 0.1, confusion(0.05, 0.05), 0, shots=10**6)
    assert abs(estimate.value - 0.1) > 10 * estimate.std
    assert holding([estimate], 0.1)


def test_a_fixed_readout_is_trusted_only_if_its_errors_were_declared():
    def fixed(error):
        objective = {"name": "cfi", "povm": "X", "readout_error": error}
        return PROBLEM.replace(objective=objective, window={"half_width": 0.05})

    assert holding(trials(fixed(0), 1.02, confusion(0.1, 0.02), shots=5000), 1.02) >= 9
    with pytest.warns(UserWarning, match="cannot check the declared readout"):
        declared = measure(fixed(0.05), 1.02, np.eye(2), 0, shots=5000)
    assert np.ptp(declared.interval) == pytest.approx(3.92 * declared.std, rel=0.05)
    information = qctrl.evaluate(fixed(0.05).at(1.02)).score
    assert declared.std**-2 == pytest.approx(information * declared.shots, rel=0.1)


RAMSEY = qctrl.load_problem("experiment=ramsey", "time.total=5", "window.half_width=0.25")
FIXED_Y = RAMSEY.replace(objective={"name": "cfi", "povm": "Y"})
NV = {"photons": [0.03, 0.021]}
Y_EFFECTS = np.array([[[1, -1j], [1j, 1]], [[1, 1j], [-1j, 1]]]) / 2

# Each has a problem, a lab that differs from it by up to 5%, and the number of shots.
UNDECLARED = {
    "one outcome misread": (RAMSEY, Lab(errors=confusion(0.05, 0)), 20_000),
    "one outcome misread, fixed": (FIXED_Y, Lab(errors=confusion(0.05, 0)), 20_000),
    "brighter": (
        RAMSEY.replace(readout=NV),
        Lab(photons=[0.0309, 0.02163], totals=True),
        1_600_000,
    ),
    "other outcome misread, fixed": (FIXED_Y, Lab(errors=confusion(0, 0.02)), 3000),
    "few shots": (PROBLEM, Lab(errors=confusion(0.05, 0.05)), 100),
    "less contrast": (PROBLEM, Lab(contrast=0.95), 3000),
    "very many shots": (PROBLEM, Lab(errors=confusion(0.001, 0.003)), 10**9),
    "dimmer, fixed": (FIXED_Y.replace(readout=NV), Lab(photons=[0.0285, 0.01995]), 10**6),
    "closer brightness": (PROBLEM.replace(readout=NV), Lab(photons=[0.0285, 0.02205]), 10**6),
    "bright": (RAMSEY.replace(readout={"photons": [8, 2]}), Lab(photons=[8.4, 1.9]), 3000),
    "wrongly declared": (
        PROBLEM.replace(readout={"errors": [0.05, 0.15]}),
        Lab(errors=confusion(0.1, 0.1)),
        10_000,
    ),
    "better than declared, fixed": (
        RAMSEY.replace(objective={"name": "cfi", "povm": "Y", "readout_error": 0.07}),
        Lab(errors=confusion(0.02, 0.07), povm=Y_EFFECTS),
        10_000,
    ),
    "two spins": (
        TWO_SPINS,
        Lab(spins=2, errors=np.kron(confusion(0.05, 0), confusion(0, 0.03))),
        3000,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("adapt_time", [False, True])
@pytest.mark.parametrize("case", UNDECLARED)
def test_the_interval_holds_or_is_flagged_with_any_small_undeclared_error(case, adapt_time):
    runs = [run_trial(*UNDECLARED[case], seed, adapt_time) for seed in seeds(10, 40)]
    safe = sum(run.holds or run.warned for run in runs)
    print(f"{case}, adapt_time={adapt_time}: {sum(run.holds for run in runs)} of {len(runs)} hold")
    assert safe >= 0.9 * len(runs)


@pytest.mark.parametrize("adapt_time", [False, True])
def test_a_change_of_brightness_is_measured_and_costs_no_precision(adapt_time):
    problem, lab, _ = UNDECLARED["brighter"]
    sound = run_trial(problem, Lab(photons=NV["photons"]), 10**8, 0, adapt_time)
    estimator = qctrl.Estimator(problem, adapt_time=adapt_time)
    random = np.random.default_rng(0)
    estimate = estimator.estimate()
    with pytest.warns(UserWarning, match=r"another brightness .* about \[0\.03\d*, 0\.02\d*\]"):
        while estimate.shots < 10**8:
            counts = lab.counts(problem.noise, sound.truth, estimator.propose(), random)
            estimate = estimator.update(counts)
    assert not sound.warned
    assert estimate.std == pytest.approx(sound.estimate.std, rel=0.15)
    assert abs(estimate.value - sound.truth) < 3 * estimate.std


def test_totals_of_very_many_photons_raise_no_false_alarm():
    lab = Lab(photons=NV["photons"], totals=True)
    trial = run_trial(RAMSEY.replace(readout=NV), lab, 10**11, 0)
    assert not trial.warned
    assert abs(trial.estimate.value - trial.truth) < 3 * trial.estimate.std < 2e-4
