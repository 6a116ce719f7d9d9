"""Two standard errors of a sensitivity on a fitted model must hold that on the true model."""

import warnings

import numpy as np
import pytest

import qctrl
from tests.lab.fitting.cases import CASES, DT
from tests.lab.fitting.simulated_scans import sensor
from tests.thorough import IS_THOROUGH, assert_calibrated, seeds

pytestmark = pytest.mark.slow
NAMES = ["emission", "static", "ornstein_uhlenbeck"]


@pytest.mark.parametrize("name", NAMES if IS_THOROUGH else NAMES[:2])
def test_the_sensitivity_on_the_true_model_lies_within_the_error(name):
    case = CASES[name]
    keys = {"time": {"dt": 0.25, "total": 2}}
    truth = sensor(case.noise, 2 * DT, sampling={"error": 3e-4}, **keys)
    pulse = qctrl.optimize(truth, starts=2, iterations=20).pulse
    exact = qctrl.evaluate(truth, pulse, seed=1000).sensitivity
    covered = []
    for seed in seeds(quick=20, thorough=100):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            scans = case.scans(np.random.default_rng(seed))
            fit = qctrl.fit(sensor(case.start, 2 * DT, **keys), scans)
            result = qctrl.evaluate(fit.problem, pulse, seed=seed)
        assert result.sensitivity_fit_error > result.sensitivity_sampling_error
        covered.append(abs(result.sensitivity - exact) <= 2 * result.sensitivity_error)
    assert_calibrated(f"the sensitivity on a fit of {name}", covered)
