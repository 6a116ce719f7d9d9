import dataclasses

import numpy as np
import pytest
from matplotlib import pyplot

import qctrl
from qctrl.lab.fitting.spectrum import fitted_spectrum
from qctrl.problem.fit_record import FitRecord
from qctrl.report.terminal.fit import fit_rows
from tests.lab.fitting.cases import Damped


@pytest.fixture(scope="module")
def fit():
    times = np.linspace(1, 40, 20)
    values = np.random.default_rng(0).normal(np.exp(-0.05 * times), 0.01)
    echo = qctrl.Scan(sequence="hahn", times=times, values=values, errors=0.01, label="<$b$>")
    return qctrl.fit(qctrl.Problem(noise=qctrl.Dephasing(theta=0), units={"time": "us"}), [echo])


def test_the_plot_shows_the_data_the_residuals_and_the_spectrum_with_units(fit):
    figure = fit.plot()
    data, residuals, spectrum = figure.axes
    (scan,) = fit.scans
    assert np.array_equal(data.lines[0].get_ydata(), scan.values)
    assert np.sum(residuals.lines[1].get_ydata() ** 2) == pytest.approx(fit.chi2)
    assert "µs" in residuals.get_xlabel() and "rad²/µs" in spectrum.get_ylabel()
    figure.canvas.draw()
    pyplot.close(figure)


def test_dephasing_is_a_white_spectrum_of_twice_its_rate(fit):
    _, values, (lower, upper) = fitted_spectrum(fit)
    assert values == pytest.approx(2 * fit.values["dephasing.gamma"])
    assert (upper - lower) / 2 == pytest.approx(2 * fit.errors["dephasing.gamma"], rel=0.25)


def test_the_spectrum_of_a_plugin_comes_from_its_correlation(fit):
    problem = fit.problem.replace(noise=Damped(frequency=1, memory=3), fit=FitRecord())
    frequencies, values, _ = fitted_spectrum(dataclasses.replace(fit, problem=problem))
    exact = sum(3 / (1 + 9 * (frequencies + side) ** 2) for side in (1, -1))
    assert values == pytest.approx(exact, abs=0.01 * exact.max())


def test_a_notebook_shows_the_values_with_their_units(fit):
    assert "dephasing.gamma" in fit._repr_html_() and "1/µs" in fit._repr_html_()


def test_each_key_has_its_declared_unit_and_a_frequency_is_in_hertz_too(fit):
    noise = qctrl.SpectralLine() + qctrl.Relaxation(t2=3) + qctrl.Static(controls="x")
    values = {"spectral_line.center": 2 * np.pi * 0.432, "relaxation.t2": 3, "static.sigma": 0.1}
    errors = dict.fromkeys(values, 0.02 * np.pi)
    problem = fit.problem.replace(noise=noise)
    rows = fit_rows(dataclasses.replace(fit, problem=problem, values=values, errors=errors))[0]
    assert rows["spectral_line.center"].startswith("2.714 ± 0.063 rad/µs = 2π × (432")
    assert rows["spectral_line.center"].endswith("± 10) kHz")
    assert (rows["relaxation.t2"], rows["static.sigma"]) == ("3.000 ± 0.063 µs", "0.100 ± 0.063")
