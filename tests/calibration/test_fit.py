"""Two standard errors of each fitted number must hold its true value 90% to 99% of the time."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import qctrl
from tests.lab.fitting.cases import CASES, DT
from tests.lab.fitting.simulated_scans import STATIC_START, exact_static_scans, sensor
from tests.thorough import IS_THOROUGH, assert_calibrated, seeds

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", CASES if IS_THOROUGH else ["static", "discrete", "spectrum"])
def test_the_errors_of_a_fit_to_scans_from_the_engine(name):
    case = CASES[name]
    covered = []
    for seed in seeds(quick=20, thorough=100):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # By chance, a few of these fits count as poor.
            fit = qctrl.fit(sensor(case.start, 2 * DT), case.scans(np.random.default_rng(seed)))
        covered += [
            abs(fit.values[key] - value) <= 2 * fit.errors[key] for key, value in case.truth.items()
        ]
    assert_calibrated(f"the fit of {name}", covered)


@pytest.mark.filterwarnings("ignore:the fit is poor")  # By chance, a few of these fits are.
def test_the_errors_of_a_fit_with_a_rabi_scan():
    truth = {"bath.sigma": 5, "drive.sigma": 0.06, "rabi_rate": 10 * np.pi}
    exact = exact_static_scans(*truth.values())
    covered = []
    for seed in seeds(quick=20, thorough=100):
        random = np.random.default_rng(seed)
        scans = [replace(scan, values=random.normal(scan.values, scan.errors)) for scan in exact]
        fit = qctrl.fit(sensor(STATIC_START), scans)
        covered += [
            abs(fit.values[key] - value) <= 2 * fit.errors[key] for key, value in truth.items()
        ]
    assert_calibrated("the fit of a Rabi scan", covered)
