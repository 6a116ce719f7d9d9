"""T₁ and T₂, Lorentzian lines, multiplets and telegraph noise, against independent solutions."""

import numpy as np
import pytest
from scipy.linalg import expm

import qctrl
from tests.model.noise.test_classical import TURNS, agrees, ramsey, sensor
from tests.reference import COARSE, FIXED_PULSE

TRIPLET = qctrl.Discrete(values=[-0.7, 0, 0.7])
TRIPLET_COHERENCE = (1 + 2 * np.cos(1.4)) / 3


def telegraph_coherence(amplitude, rate, time):
    mu = np.sqrt(complex(rate**2 - amplitude**2))
    return (np.exp(-rate * time) * (np.cosh(mu * time) + rate / mu * np.sinh(mu * time))).real


@pytest.mark.parametrize(("t1", "t2"), [(5, 3), (None, 3), (5, 10), (5, None)])
def test_relaxation_has_the_textbook_decays(t1, t2):
    result = ramsey(qctrl.Relaxation(t1=t1, t2=t2))
    assert result.qfi == pytest.approx(4 * np.exp(-4 / (t2 or 2 * t1)), rel=1e-10)
    assert result.state[1, 1] == pytest.approx(np.exp(-2 / (t1 or np.inf)) / 2)


def test_a_multiplet_is_averaged_exactly():
    result = ramsey(TRIPLET)
    assert result.qfi == pytest.approx(4 * TRIPLET_COHERENCE**2, rel=1e-10)
    assert result.qfi_error == 0
    assert result.window.mean_error == 0
    uneven = qctrl.Discrete(values=[0.2, -1, 5], weights=[3, 1, 0])
    coherence = abs(0.75 * np.exp(0.4j) + 0.25 * np.exp(-2j)) * TRIPLET_COHERENCE
    assert ramsey(uneven + TRIPLET).qfi == pytest.approx(4 * coherence**2, rel=1e-10)


@pytest.mark.parametrize(
    ("noise", "coherence"),
    [
        (qctrl.Lorentzian(width=0.3), np.exp(-0.6)),
        (qctrl.Lorentzian(width=0.001), np.exp(-0.002)),
        (qctrl.Telegraph(amplitude=0.6, rate=0.2), telegraph_coherence(0.6, 0.2, 2)),
        (qctrl.Telegraph(amplitude=1, rate=20), telegraph_coherence(1, 20, 2)),
        (qctrl.Telegraph(amplitude=0.6, rate=0), np.cos(1.2)),
        (
            qctrl.Discrete(values=[0.2, -1], weights=[0.999, 0.001]) + qctrl.Static(sigma=0.3),
            abs(0.999 * np.exp(0.4j) + 0.001 * np.exp(-2j)) * np.exp(-0.18),
        ),
        (
            qctrl.Discrete(values=[-0.3, 0, 0.3])
            + qctrl.Lorentzian(width=0.1)
            + qctrl.Telegraph(amplitude=0.3, rate=1)
            + qctrl.Static(sigma=0.1)
            + qctrl.Relaxation(t1=20, t2=10),
            (1 + 2 * np.cos(0.6)) / 3 * telegraph_coherence(0.3, 1, 2) * np.exp(-0.2 - 0.02 - 0.2),
        ),
    ],
)
def test_free_decay_has_its_closed_form(noise, coherence):
    result = ramsey(noise)
    assert abs(result.qfi - 4 * coherence**2) <= 4 * result.qfi_error + 1e-9
    assert result.qfi_error <= 0.002 * result.qfi


def qubit_qfi(r, s):
    return s @ s + (r @ s) ** 2 / (1 - r @ r)


def test_telegraph_noise_under_finite_pulses():
    # The Bloch vectors for β = ±amplitude obey two equations, which the flips couple.
    amplitude, rate = 0.3, 0.3
    fixed = np.kron(np.diag([1 + amplitude, 1 - amplitude]), TURNS[2])
    fixed += rate * np.kron([[-1, 1], [1, -1]], np.eye(3))
    state = np.array([0.5, 0, 0, 0.5, 0, 0, *[0] * 6])
    for row in FIXED_PULSE:
        own = fixed + np.kron(np.eye(2), np.tensordot(2 * row, TURNS, 1))
        state = expm(np.block([[own, 0 * own], [np.kron(np.eye(2), TURNS[2]), own]])) @ state
    problem = qctrl.Problem(
        noise=qctrl.Telegraph(amplitude=amplitude, rate=rate),
        time=COARSE,
        sampling={"error": 0.0045},
    )
    expected = qubit_qfi(*state.reshape(2, 2, 3).sum(axis=1))
    assert agrees(qctrl.evaluate(problem, FIXED_PULSE), expected)


def test_an_echo_restores_the_part_of_a_lorentzian_that_its_pulse_can_flip():
    width, rabi = 2.0, 10 * np.pi
    system = sensor({"operator": "Z/2", "coefficient": "1 - 2*(t > 1)"}, [1, 1])
    time = {"dt": 0.1, "total": 2.1}
    problem = qctrl.Problem(system=system, noise=qctrl.Lorentzian(width=width), time=time)
    pulse = np.zeros((21, 2))
    pulse[10, 0] = rabi
    # Quadrature over the line, with a smooth cut-off beyond which nothing is coherent.
    detunings = np.arange(-1500, 1500, 0.25)[:, None, None]
    weights = (0.25 * width / np.pi / (width**2 + detunings**2)).ravel()
    weights *= np.exp(-((detunings.ravel() / 700) ** 4))
    state = np.eye(6)[:, :1]
    for duration, drive, sign in [(1, 0, 1), (0.1, rabi, -1), (1, 0, -1)]:
        own = np.kron(np.eye(2), detunings * TURNS[2] + drive * TURNS[0])
        state = expm(duration * (own + np.kron([[0, 0], [sign, 0]], TURNS[2]))) @ state
    expected = qubit_qfi(*(weights @ state[..., 0]).reshape(2, 3))
    assert expected > 3.4
    assert agrees(qctrl.evaluate(problem, pulse), expected)


@pytest.mark.parametrize("noise", [TRIPLET, qctrl.Lorentzian(width=0.3)])
def test_a_spin_one_keeps_the_coherence_of_each_transition(noise):
    system = qctrl.CustomSystem(
        parameters={"b": {"value": 0.3, "generator": "Sz"}}, controls={"x": "Sx"}, probe=[1, 1, 0]
    )
    problem = qctrl.Problem(
        system=system, noise=noise.replace(operator="Sz"), time={"dt": 1, "total": 2}
    )
    result = qctrl.evaluate(problem)
    coherence = TRIPLET_COHERENCE if noise is TRIPLET else np.exp(-0.6)
    assert abs(result.qfi - 4 * coherence**2) < 4 * result.qfi_error + 1e-9


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (qctrl.Relaxation, {"t1": 1, "t2": 2.1}, "noise.t2=2.1 must be at most twice noise.t1=1"),
        (qctrl.Relaxation, {}, "needs noise.t1, noise.t2 or both"),
        (qctrl.Discrete, {"values": [0, 1], "weights": [1, -1]}, "must not be negative"),
        (qctrl.Discrete, {"values": [0, 1], "weights": [1]}, "one weight for each of 2 values"),
        (qctrl.Discrete, {"values": [0, 1], "weights": [0, 0]}, "must not all be zero"),
        (qctrl.Discrete, {"values": []}, "noise.values="),
    ],
)
def test_a_model_that_cannot_be_is_refused(model, settings, message):
    with pytest.raises(qctrl.InputError, match=message):
        model(**settings)


def test_noise_that_is_too_costly_is_refused():
    with pytest.raises(qctrl.InputError, match=r"flips in time\.total"):
        qctrl.Problem(noise=qctrl.Telegraph(rate=1e6))
    with pytest.raises(qctrl.InputError, match="6,561 combinations"):
        qctrl.Problem(noise={"name": "combined", "models": [TRIPLET] * 8})
