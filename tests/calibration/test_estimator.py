"""How often the estimator's intervals and error bars hold the exact value."""

import numpy as np
import pytest

import qctrl
from qctrl.lab.counts import histogram_of_photons
from qctrl.lab.estimation.adapted_time_rule import AdaptedTimeRule
from qctrl.lab.estimation.sampled_states import SamplingPlan
from qctrl.lab.estimation.simulation import simulate
from qctrl.lab.estimation.whole_pulse_rule import WholePulseRule
from tests.lab.estimation.simulated_lab import Lab, confusion, run_trial
from tests.reference import COARSE
from tests.thorough import IS_THOROUGH, assert_calibrated, seeds

TILTED = qctrl.Problem(time=COARSE)
RAMSEY = qctrl.load_problem("experiment=ramsey", "time.total=5", "window.half_width=0.25")
TWO_SPINS = RAMSEY.replace(
    system=qctrl.CustomSystem(
        parameters={"omega": {"value": 0.5, "generator": "(ZI + IZ)/2"}},
        controls={"x": "XI + IX"},
        probe=[1, 1, 1, 1],
    )
)
PHOTONS = [0.03, 0.021]

# Each has a problem, a lab that is as declared, the number of shots, and `adapt_time`.
AS_DECLARED = {
    "perfect": (TILTED, Lab(), 1000, False),
    "perfect, adapted time": (RAMSEY, Lab(), 300, True),
    "photon totals": (
        TILTED.replace(readout={"photons": PHOTONS}),
        Lab(photons=PHOTONS, totals=True),
        10**6,
        False,
    ),
    "errors, adapted time": (
        RAMSEY.replace(readout={"errors": [0.05, 0.15]}),
        Lab(errors=confusion(0.05, 0.15)),
        300,
        True,
    ),
    "two spins": (TWO_SPINS, Lab(spins=2), 500, False),
}


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=() if case == "perfect" else pytest.mark.slow)
        for case in AS_DECLARED
    ],
)
def test_the_interval_and_the_std(case):
    problem, lab, shots, adapt_time = AS_DECLARED[case]
    trials = [run_trial(problem, lab, shots, seed, adapt_time) for seed in seeds(20, 200)]
    assert_calibrated(f"interval, {case}", [trial.holds for trial in trials])
    deviations = [abs(trial.estimate.value - trial.truth) / trial.estimate.std for trial in trials]
    assert_calibrated(f"std, {case}", np.less(deviations, 2))
    alarms = sum(trial.warned for trial in trials)
    print(f"false alarms, {case}: {alarms} of {len(trials)}")
    assert alarms <= len(trials) // 200


# At this `sampling.error`, a table has the fewest realisations.
BATH = RAMSEY.replace(noise=qctrl.OrnsteinUhlenbeck(sigma=0.4, tau=1), sampling={"error": 0.5})
TILTED_STATIC = BATH.replace(noise=qctrl.Static(sigma=0.25, operator="(X + Z)/2"))
FIXED = BATH.replace(
    objective={"name": "cfi", "povm": "Y"},
    window={"half_width": 0.08},
    readout={"errors": [0.05, 0.15]},
)
STRENGTH = BATH.replace(
    unknowns="ornstein_uhlenbeck.sigma", window={}, readout={"errors": [0.05, 0.15]}
)
WITH_ERRORS = Lab(errors=confusion(0.05, 0.15))

# The last entry says that the table's error far exceeds the shot noise.
SAMPLED = {
    "bath": (BATH, Lab(), 300, False, False),
    "fixed measurement, shots worth the table": (FIXED, WITH_ERRORS, 2 * 10**4, False, False),
    "fixed measurement, many shots": (FIXED, WITH_ERRORS, 10**8, False, True),
    "unknown strength, many shots": (STRENGTH, WITH_ERRORS, 10**7, False, True),
    "static, many shots": (TILTED_STATIC, Lab(), 10**8, False, True),
    "static, adapted time": (TILTED_STATIC, Lab(), 10**6, True, True),
    "static, photon totals": (
        TILTED_STATIC.replace(readout={"photons": PHOTONS}),
        Lab(photons=PHOTONS, totals=True),
        10**10,
        False,
        True,
    ),
}


def trial_with_a_new_table(problem, lab, shots, adapt_time, seed):
    """Return whether the interval holds, the error in stds, and the share of the shots that count.

    Each trial has a table of its own, since one table has the same error in every experiment.
    """
    random = np.random.default_rng(seed)
    offset = problem.window_offsets[-1] * random.uniform(-0.8, 0.8)
    unknown = problem.dynamics.unknowns[0]
    truth = unknown.value + offset
    noise = problem.noise.replace(sigma=truth) if unknown.is_noise else problem.noise
    omega = RAMSEY.unknown_values["omega"] if unknown.is_noise else truth
    rule_class = AdaptedTimeRule if adapt_time else WholePulseRule
    rule = rule_class(problem, problem.no_control(), SamplingPlan(seed))
    posterior = rule.prior()
    while sum(posterior.shots) < shots:
        proposal = rule.propose(posterior, trusts_readout=True)
        counts = lab.counts(noise, omega, proposal, random)
        if problem.readout.photons:
            counts = histogram_of_photons(counts, proposal.shots, problem.readout)
        posterior.add(proposal, counts)
    inference = posterior.inference()
    assert inference.explained and inference.readout_change is None
    return (
        inference.interval[0] <= offset <= inference.interval[1],
        abs(inference.density.mean - offset) / inference.density.std,
        posterior.effective_shots / sum(posterior.shots),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=() if case == "static, many shots" else pytest.mark.slow)
        for case in SAMPLED
    ],
)
def test_the_interval_and_the_std_under_classical_noise(case):
    *setting, is_limited = SAMPLED[case]
    trials = [trial_with_a_new_table(*setting, seed) for seed in seeds(20, 200)]
    holds, deviations, shares = np.transpose(trials)
    assert (np.median(shares) < 0.1) == is_limited
    assert_calibrated(f"interval, {case}", holds)
    assert_calibrated(f"std, {case}", deviations < 2)


@pytest.mark.slow
def test_the_std_is_a_little_too_large_if_only_the_contrast_of_the_table_has_an_error():
    """Noise along z leaves the phase exact, and the bound on the correlations is then not tight."""
    trials = [trial_with_a_new_table(BATH, Lab(), 10**8, False, seed) for seed in seeds(20, 200)]
    holds, deviations, _ = np.transpose(trials)
    assert holds.mean() >= 0.9
    assert 0.5 < np.sqrt(np.mean(deviations**2)) < 1.1


def one_shot_mse(time, half_width, contrast, truth_range):
    """Return the exact mean squared error of the posterior mean after one shot across the fringe.

    The outcomes have the chances (1 ± C sin θt)/2, so the estimates are ±C ⟨θ sin θt⟩.
    """

    def mean_of_theta_sine(width):
        return (np.sin(width * time) / (width * time) - np.cos(width * time)) / time

    estimate = contrast * mean_of_theta_sine(half_width)
    reach = truth_range * half_width
    return reach**2 / 3 - 2 * estimate * contrast * mean_of_theta_sine(reach) + estimate**2


@pytest.mark.slow
def test_the_error_of_the_tasks_mean_squared_error():
    problem = RAMSEY.replace(time={"dt": 5, "total": 5})
    rule = AdaptedTimeRule(problem, problem.no_control())
    exact = one_shot_mse(5, 0.25, np.exp(-0.5), 0.9)
    runs = [simulate(rule, 5, 50, 0.9, seed) for seed in seeds(15, 150)]
    assert_calibrated("mse_error", [abs(r.mse[-1] - exact) < 2 * r.mse_error[-1] for r in runs])


@pytest.mark.slow
def test_the_errors_of_the_tasks_coverage_and_ratio():
    """No closed form is known, so the exact values come from many trials in the independent lab.

    The runs' own trials are pooled with them, since either alone would be too few.
    """
    shots = 8
    rule = WholePulseRule(RAMSEY, RAMSEY.no_control())
    runs = [simulate(rule, 5 * shots, 100, 0.8, seed) for seed in seeds(10, 80)]
    trials = [run_trial(RAMSEY, Lab(), shots, seed) for seed in range(1500 if IS_THOROUGH else 300)]
    in_lab = {
        "coverage": np.array([trial.holds for trial in trials]),
        "mse": np.array([(trial.estimate.value - trial.truth) ** 2 for trial in trials]),
    }
    stated = {
        "coverage": np.array([[run.coverage, run.coverage_error] for run in runs]),
        "mse": np.array([[run.mse[-1], run.mse_error[-1]] for run in runs]),
    }
    for name, samples in in_lab.items():
        values, errors = stated[name].T
        assert abs(values.mean() - samples.mean()) < 3.5 * samples.std() / np.sqrt(len(samples))
        pooled = np.average(
            [values.mean(), samples.mean()], weights=[100 * len(runs), len(samples)]
        )
        assert_calibrated(f"{name}_error, {shots} shots", np.abs(values - pooled) < 2 * errors)
    # The ratio is the error over this bound, which is exact: F = T² exp(−2γT).
    assert runs[0].cramer_rao[-1] == pytest.approx(np.e / 25 / shots)
