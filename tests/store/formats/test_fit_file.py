import math
from pathlib import Path

import numpy as np
import pytest

import qctrl

SAMPLE = Path(__file__).parents[2] / "samples/v1/fit.json"


def test_the_first_version_opens_whole():
    fit = qctrl.load_fit(SAMPLE)
    assert fit.values["dephasing.gamma"] == pytest.approx(0.05, rel=0.02)
    assert fit.errors["static.sigma"] == math.inf == fit.covariance[1, 1]
    times = np.linspace(1, 30, 5)
    scan = qctrl.Scan(sequence="cpmg", pulses=4, times=times, values=times, signal="difference")
    assert fit.predict(scan) == pytest.approx(0.3 * np.exp(-0.05 * times), rel=0.02)
    assert qctrl.Result(fit.problem, fit.problem.no_control()).sensitivity_fit_error == math.inf


def test_a_fit_is_saved_exactly_and_never_over_another_file(tmp_path):
    fit = qctrl.load_fit(SAMPLE)
    qctrl.save_fit(tmp_path / "fit.json", fit)
    again = qctrl.load_fit(tmp_path)
    assert (again.values, again.errors, again.warnings) == (fit.values, fit.errors, fit.warnings)
    assert again.problem.spec() == fit.problem.spec()
    assert np.array_equal(again.predict(again.scans[0]), fit.predict(fit.scans[0]))
    with pytest.raises(qctrl.InputError, match="exists already"):
        qctrl.save_fit(tmp_path / "fit.json", fit)


def test_a_damaged_fit_is_refused(tmp_path):
    (tmp_path / "fit.json").write_text(SAMPLE.read_text().replace('"scans"', '"scan"'))
    with pytest.raises(qctrl.InputError, match="damaged"):
        qctrl.load_fit(tmp_path)
