"""A design on a fitted model: the error of its sensitivity, and its warnings."""

import json
import math
import warnings

import numpy as np
import pytest

import qctrl
from qctrl.problem.fit_record import FitRecord, fingerprint
from qctrl.report.terminal.closing import closing_rows
from qctrl.store.labels import as_params, problem_key, problem_label
from tests.lab.fitting.simulated_scans import sensor

T = 4.0
EVERYWHERE = [(0, 1e6)]


def fitted(noise, numbers, bands=EVERYWHERE, record=None, **keys):
    """Return a problem whose `numbers` were fitted, each with its value and its error."""
    values, errors = np.array(list(numbers.values())).T
    fit = FitRecord(
        names=list(numbers),
        values=values.tolist(),
        models=[fingerprint(part) for part in noise.parts()],
        probed_bands=bands,
        **{"covariance": np.diag(errors**2).tolist()} | (record or {}),
    )
    return sensor(noise, 0.1, time={"dt": 0.05, "total": T}, fit=fit, **keys)


def dephasing():
    return fitted(qctrl.Dephasing(gamma=0.2, theta=0), {"dephasing.gamma": (0.2, 0.004)})


def cpmg(problem, count):
    pulse = problem.no_control()
    spacing = problem.time.steps // count
    for middle in range(spacing // 2, problem.time.steps, spacing):
        pulse[middle - 1 : middle + 1, 0] = np.pi / 0.1
    return pulse


def test_the_error_of_a_rate_follows_the_closed_form():
    # The sensitivity is exp(γT)/√T.
    result = qctrl.evaluate(dephasing())
    assert result.sensitivity_error == pytest.approx(result.sensitivity * T * 0.004, rel=0.01)
    assert result.sensitivity_sampling_error == 0


def test_a_small_error_does_not_drown_in_the_sampling():
    # For free evolution, the sensitivity is exp(χ)/√T with χ = σ²τ²(T/τ − 1 + exp(−T/τ)).
    noise = qctrl.OrnsteinUhlenbeck(sigma=0.3, tau=2)
    result = qctrl.evaluate(fitted(noise, {"ornstein_uhlenbeck.sigma": (0.3, 0.0003)}))
    chi = 0.3**2 * 4 * (1 + math.exp(-2))
    assert result.sensitivity_fit_error / result.sensitivity == pytest.approx(2e-3 * chi, rel=0.1)
    parts = result.sensitivity_fit_error, result.sensitivity_sampling_error
    assert result.sensitivity_error == math.hypot(*parts)


def test_correlated_errors_cancel():
    noise = qctrl.Dephasing(gamma=0.1, theta=0) + qctrl.Emission(gamma_plus=0.2)
    numbers = {"dephasing.gamma": (0.1, 0), "emission.gamma_plus": (0.2, 0)}
    # The coherence decays at γ + γ₊/2, which this covariance leaves certain.
    covariance = 1e-6 * np.array([[1, -2], [-2, 4]])
    result = qctrl.evaluate(fitted(noise, numbers, record={"covariance": covariance.tolist()}))
    assert result.sensitivity_fit_error < 0.02 * result.sensitivity * T * 1e-3


def test_an_error_of_the_rabi_rate_scales_the_pulse_and_counts_at_an_optimum():
    problem = fitted(
        qctrl.Dephasing(gamma=0, theta=0), {"rabi_rate": (30, 0.6)}, record={"controls": ["x"]}
    )
    pulse = problem.no_control()
    pulse[40:44, 0] = np.pi / 0.1  # A whole turn, which changes nothing if it is exact.
    result = qctrl.evaluate(problem, pulse)
    normals, weights = np.polynomial.hermite_e.hermegauss(15)
    plain = problem.replace(fit=None)
    true = np.array([qctrl.evaluate(plain, pulse * (1 + 0.02 * z)).sensitivity for z in normals])
    spread = np.sqrt(np.average((true - result.sensitivity) ** 2, weights=weights))
    assert result.sensitivity_error == pytest.approx(spread, rel=0.05)


def test_a_changed_noise_has_no_error_from_the_fit():
    problem = dephasing()
    for noise in (problem.noise.replace(gamma=0.3), problem.noise.replace(theta=1), "emission"):
        with pytest.warns(UserWarning, match="differs from its fit in dephasing"):
            result = qctrl.evaluate(problem.replace(noise=noise))
        assert result.sensitivity_fit_error is None
        assert result.sensitivity_error == 0


def test_an_added_noise_keeps_the_error_even_if_it_has_the_same_name():
    problem = dephasing()
    more = problem.replace(noise=qctrl.Dephasing(gamma=0.1, theta=0) + problem.noise)
    result = qctrl.evaluate(more)
    assert result.sensitivity_error == pytest.approx(result.sensitivity * T * 0.004, rel=0.01)


def test_an_undetermined_parameter_matters_only_to_a_pulse_that_feels_it(tmp_path):
    noise = qctrl.Discrete(values=[-0.05, 0.05])
    undetermined = {"undetermined": ["discrete.splitting"]}
    problem = fitted(noise, {"discrete.splitting": (0.1, 0)}, record=undetermined)
    with pytest.warns(UserWarning, match="depends on discrete.splitting"):
        ramsey = qctrl.evaluate(problem)
    assert ramsey.sensitivity_error == math.inf
    qctrl.save_result(tmp_path, ramsey)
    assert json.loads((tmp_path / "result.json").read_text())["sensitivity_error"] is None
    assert "inf" in str(closing_rows(ramsey))
    ac = qctrl.load_problem("experiment=nv_ac", f"time.total={T}").system
    echo = qctrl.Result(problem.replace(system=ac), cpmg(problem, 8))
    assert echo.sensitivity_error == 0


@pytest.mark.parametrize(("sequence", "pulses"), [("ramsey", 0), ("hahn", 1), ("cpmg", 10)])
def test_a_scanned_sequence_does_not_warn_but_a_faster_or_slower_one_does(sequence, pulses):
    times = np.linspace(0.95 * T, T, 8)
    scan = qctrl.Scan(
        sequence=sequence, pulses=pulses, times=times, values=np.exp(-0.1 * times), errors=0.01
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = qctrl.fit(dephasing(), [scan]).problem
    own = cpmg(problem, pulses) if pulses else problem.no_control()
    assert not qctrl.Result(problem, own).fit_warnings
    other, advice = (problem.no_control(), "Ramsey") if pulses > 1 else (cpmg(problem, 20), "CPMG")
    with pytest.warns(UserWarning, match=f"no scan has probed.*a {advice} scan"):
        qctrl.evaluate(problem, other)


def test_the_record_survives_a_run_folder_and_stays_out_of_labels(tmp_path):
    problem = dephasing()
    result = qctrl.evaluate(problem)
    qctrl.save_result(tmp_path, result)
    assert qctrl.load_result(tmp_path).sensitivity_error == result.sensitivity_error
    summary = json.loads((tmp_path / "result.json").read_text())
    assert summary["sensitivity_fit_error"] == summary["sensitivity_error"] > 0
    plain = problem.replace(fit=None).spec()
    assert "fit" not in plain
    assert problem_key(as_params(problem.spec())) == problem_key(as_params(plain))
    assert problem_label(as_params(problem.spec())).startswith("sensor(b) fitted dephasing dt=")
