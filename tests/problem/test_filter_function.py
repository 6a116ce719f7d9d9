"""The filter function of trains of π pulses, against closed forms."""

import numpy as np
import pytest

import qctrl
from qctrl.problem.robustness import filter_function

TOTAL = 2.0


def cpmg_filter(pulses, steps, width):
    """Return ω and the filter function of CPMG, whose π pulses are `width` steps long."""
    dt = TOTAL / steps
    # The control is u σx, which turns the qubit at the rate 2u.
    amplitude = np.pi / (2 * width * dt)
    problem = qctrl.Problem(
        system=qctrl.Qubit(omega=0, controls="x"),
        noise="static",
        pulse=qctrl.Square(max_amplitude=amplitude),
        time={"dt": dt, "total": TOTAL},
    )
    pulse = np.zeros((steps, 1))
    for index in range(pulses):
        centre = steps * (2 * index + 1) // (2 * pulses)
        pulse[centre - width // 2 : centre + width // 2] = amplitude
    frequencies, values = filter_function(problem, pulse)
    # The closed forms are 0/0 at the odd harmonics of the train, so those points are left out.
    is_regular = np.abs(np.cos(frequencies * TOTAL / (2 * pulses))) > 1e-6
    chosen = (frequencies > 0) & (frequencies < 30) & is_regular
    return frequencies[chosen], values[chosen]


def test_free_precession():
    problem = qctrl.Problem(noise="static", time={"dt": TOTAL / 8, "total": TOTAL})
    omega, values = (array[1:60] for array in filter_function(problem, problem.no_control()))
    assert values == pytest.approx((2 * np.sin(omega * TOTAL / 2) / omega) ** 2, abs=2e-3)


def test_a_hahn_echo_with_a_short_pulse():
    omega, values = cpmg_filter(pulses=1, steps=1000, width=2)
    assert values == pytest.approx(16 * np.sin(omega * TOTAL / 4) ** 4 / omega**2, abs=2e-4)


@pytest.mark.parametrize("pulses", [2, 5])
def test_cpmg_with_short_pulses(pulses):
    # Cywiński et al., Phys. Rev. B 77, 174509 (2008), table I.
    omega, values = cpmg_filter(pulses, steps=2000, width=2)
    phase = omega * TOTAL
    parity = np.cos(phase / 2) if pulses % 2 else np.sin(phase / 2)
    amplitude = 4 * np.sin(phase / (4 * pulses)) ** 2 * parity / np.cos(phase / (2 * pulses))
    assert values == pytest.approx((amplitude / omega) ** 2, abs=2e-4)


def test_a_hahn_echo_with_a_long_pulse():
    # During the pulse, σz turns through σy, and the noise acts along both.
    omega, values = cpmg_filter(pulses=1, steps=40, width=6)
    length = TOTAL * 6 / 40
    rabi = np.pi / length
    resonance = np.cos(omega * length / 2) / (rabi**2 - omega**2)
    along_z = 2 * (rabi**2 * resonance - np.cos(omega * TOTAL / 2)) / omega
    along_y = 2 * rabi * resonance
    assert values == pytest.approx(along_z**2 + along_y**2, abs=2e-4)
