"""Scans of the QFI against a detuning and against an error of the drive."""

import numpy as np
import pytest

import qctrl
from qctrl.problem import robustness
from tests.reference import FIXED_PULSE, qubit_qfi

DT = 0.25
NOISELESS = qctrl.Problem(noise="none", time={"dt": DT, "total": 2})
PULSE = FIXED_PULSE[:8]
ERRORS = np.array([-0.2, 0.1])


def test_a_detuning_leaves_free_precession_in_static_noise_alone():
    problem = NOISELESS.replace(noise=qctrl.Static(sigma=0.1))
    scan = robustness.scan_detuning(problem, problem.no_control()[None], np.array([-2.0, 3]), 0)
    assert scan.value == pytest.approx(4 * np.exp(-0.04), rel=2e-3)


def test_a_drive_error_scales_the_pulse():
    scan = robustness.scan_drive_error(NOISELESS, PULSE[None], ERRORS, 0)
    expected = [qubit_qfi((1 + error) * PULSE, DT, []) for error in ERRORS]
    assert scan.value[:, 0] == pytest.approx(expected)


def test_a_detuning_shifts_the_frequency():
    scan = robustness.scan_detuning(NOISELESS, PULSE[None], ERRORS, 0)
    expected = [qubit_qfi(PULSE, DT, [], omega=1 + error) for error in ERRORS]
    assert scan.value[:, 0] == pytest.approx(expected)
