"""The formulas of a fit, and the engine's correction of them, against direct simulations."""

import numpy as np
import pytest
from scipy.integrate import quad

import qctrl
from qctrl.lab.fitting.decay import DecayModel
from qctrl.lab.fitting.simulation import ScanSimulation
from tests.lab.fitting.simulated_scans import coherences
from tests.model.noise.test_non_gaussian import telegraph_coherence


def model_of(sequence, pulses, times, pi_time, rabi_rate=0.0):
    scan = qctrl.Scan(sequence=sequence, pulses=pulses, times=times, values=np.ones(len(times)))
    return DecayModel([scan], pi_time, rabi_rate, damps_rabi=True)


def test_an_echo_in_a_bath_has_its_closed_form():
    times = np.geomspace(1e-3, 1e3, 30)
    bath = qctrl.OrnsteinUhlenbeck(sigma=0.3, tau=2)
    x = times / 2
    expected = 0.6**2 * (x + 4 * np.expm1(-x / 2) - np.expm1(-x))
    model = model_of("hahn", 1, times, 0.0)
    assert model.exponent(bath) == pytest.approx(expected, rel=1e-7, abs=1e-10)
    assert model.exponent(bath, rough=True) == pytest.approx(expected, rel=0.01, abs=1e-6)


def test_a_power_law_gives_the_integral_over_the_filter_function():
    times = np.array([0.5, 1, 3, 8])
    pink = qctrl.Spectrum(amplitude=0.3, low=0.02, high=30)

    def integrand(w, total):
        return 0.3 / w * (4 * np.sin(w * total / 4) ** 2 / w) ** 2 / (2 * np.pi)

    expected = [quad(integrand, 0.02, 30, args=(total,), limit=400)[0] for total in times]
    assert model_of("hahn", 1, times, 0.0).exponent(pink) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(("amplitude", "rate"), [(2, 0.3), (0.3, 2), (1, 1), (5, 1e4)])
def test_free_decay_under_telegraph_noise(amplitude, rate):
    times = np.linspace(0, 3, 7)
    noise = qctrl.Telegraph(amplitude=amplitude, rate=rate)
    expected = (
        np.exp(-(amplitude**2) * times / 2 / rate)
        if rate > 100
        else telegraph_coherence(amplitude + 1e-9, rate, times)
    )
    coherence = model_of("ramsey", 0, times, 0.0).coherence([noise], {})
    assert coherence == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("sequence", "pulses"), [("cpmg", 3), ("cpmg", 8), ("xy4", 4), ("xy8", 8)])
def test_weak_noise_under_long_pulses_is_first_order(sequence, pulses):
    # The pulses fill up to all of the time, and XY sequences then have peaks of their own.
    line = qctrl.SpectralLine(sigma=0.04, center=3, width=0.2)
    times, exact = coherences(line, sequence, pulses, 0.2, (2, 4, 6, 8, 10), count=2048)
    model = model_of(sequence, pulses, times, 0.4)
    for rough in (False, True):
        assert model.exponent(line, rough) == pytest.approx(-np.log(exact), rel=0.02, abs=3e-6)
    instant = model_of(sequence, pulses, times, 0.0).exponent(line)
    assert instant != pytest.approx(-np.log(exact), rel=0.1, abs=3e-6)


@pytest.mark.parametrize(
    ("sequence", "pulses", "settings"),
    [("xy4", 8, {}), ("rabi", 0, {"rabi_rate": 12.0}), ("ramsey", 0, {"detuning": 3.0})],
)
def test_the_engine_adds_what_the_formulas_leave_out(sequence, pulses, settings):
    noise = (
        qctrl.OrnsteinUhlenbeck(sigma=1.5 if sequence == "ramsey" else 6, tau=100)
        + qctrl.Static(sigma=0.08, controls=["x", "y"])
        + qctrl.Dephasing(gamma=0.3, theta=1)
    )
    times, exact = coherences(noise, sequence, pulses, 0.05, (4, 8, 12, 18), count=4096, **settings)
    model = model_of(sequence, pulses, times, 0.1, settings.get("rabi_rate", 0.0))
    formula = model.coherence(noise.parts(), settings)
    added = ScanSimulation(model, 0, noise.parts(), settings).corrections(4096, 0).mean(axis=0)
    assert np.abs(formula - exact).max() > 0.012
    assert formula + added == pytest.approx(exact, abs=0.006)
