"""How often the estimator's intervals and error bars hold the exact value."""

import numpy as np
import pytest

import qctrl
from qctrl.lab.estimation.adapted_time_rule import AdaptedTimeRule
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
