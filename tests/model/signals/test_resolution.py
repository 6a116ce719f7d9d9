"""Coefficients with narrow pulses, kinks and jumps, against an ODE solver that is told of them."""

from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
import qutip
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import qctrl

X, Z = qutip.sigmax(), qutip.sigmaz()
COARSE = np.linspace(0, 10, 28)
FINE = np.linspace(0, 10, 10_001)
SPIKE = np.pi / 2e-3 * (np.arange(len(FINE)) == 4605)


def sensor(drift, generator="Z/2", dt=1, value=1):
    parameters = {"b": {"value": value, "generator": generator}}
    system = qctrl.CustomSystem(
        drift=drift, parameters=parameters, controls={"x": "X"}, probe=[1, 1]
    )
    return qctrl.Problem(system=system, noise="none", time={"dt": dt, "total": 10})


def exact_qfi(coefficient, breaks):
    """F by b for H = b Z/2 + coefficient(t) X at b = 1, solved from each break to the next."""
    x, half_z = X.full(), Z.full() / 2

    def derivative(t, state):
        hamiltonian = half_z + coefficient(t) * x
        ket, slope = state.reshape(2, 2)
        return -1j * np.concatenate([hamiltonian @ ket, hamiltonian @ slope + half_z @ ket])

    state = np.array([1, 1, 0, 0], complex) / np.sqrt(2)
    for span in pairwise(np.union1d([0, 10], breaks)):
        state = solve_ivp(derivative, span, state, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    ket, slope = state.reshape(2, 2)
    return 4 * (np.vdot(slope, slope).real - abs(np.vdot(ket, slope)) ** 2)


def gaussian(width, centre=4.605):
    """A π pulse as text and as a function, and the times that bracket it."""
    peak = float(np.sqrt(np.pi) / 2 / width)
    text = f"{peak!r}*exp(-((t - {centre})/{width})**2)"
    breaks = centre + width * np.arange(-6, 7)
    return text, lambda t: peak * np.exp(-(((t - centre) / width) ** 2)), breaks[breaks > 0]


def array(values, times, order):
    return qutip.QobjEvo([[X, np.array(values, float)]], tlist=np.array(times), order=order)


def box(t):
    return np.pi / 0.4 * (4.505 <= t < 4.705)


def rectified(t):
    return abs(np.cos(t))


KINKS = np.pi * np.array([0.5, 1.5, 2.5])
AROUND_SPIKE = FINE[4585:4626]
CASES = {
    "Gaussian as text": ([X, gaussian(2e-3)[0]], *gaussian(2e-3)[1:]),
    "Gaussian at the start": ([X, gaussian(2e-3, 0)[0]], *gaussian(2e-3, 0)[1:]),
    "Gaussian as a function": ([X, gaussian(0.01)[1]], *gaussian(0.01)[1:]),
    "weak and narrow on a carrier": (
        "(cos(t) + 2*exp(-((t - 4.605)/5e-4)**2))*X",
        lambda t: np.cos(t) + 2 * np.exp(-(((t - 4.605) / 5e-4) ** 2)),
        gaussian(5e-4)[2],
    ),
    "spike in a table": (
        {"operator": "X", "coefficient": np.column_stack([FINE, SPIKE / 10])},
        CubicSpline(FINE, SPIKE / 10),
        AROUND_SPIKE,
    ),
    "kinks as text": ([X, "abs(cos(t))"], rectified, KINKS),
    "kinks in a function": ([X, rectified], rectified, KINKS),
    "order 1": (
        array(np.sin(COARSE), COARSE, 1),
        lambda t: np.interp(t, COARSE, np.sin(COARSE)),
        COARSE,
    ),
    "order 0": (array(np.arange(11.0) % 3, np.arange(11.0), 0), lambda t: t // 1 % 3, range(11)),
    "step in a list": ([X, "t>5"], lambda t: t > 5, [5]),
    "box as text": ("(4 <= t < 6)*X", lambda t: 4 <= t < 6, [4, 6]),
    "removable singularity": ("sin(t - 5.5)/(t - 5.5)*X", lambda t: np.sinc((t - 5.5) / np.pi), []),
    "root": ("sqrt(t)*X", np.sqrt, []),
}


SLOW = ("Gaussian as text", "Gaussian at the start", "spike in a table")


@pytest.mark.parametrize(
    ("drift", "coefficient", "breaks"),
    [
        pytest.param(*case, id=name, marks=[pytest.mark.slow] if name in SLOW else [])
        for name, case in CASES.items()
    ],
)
def test_a_sharp_coefficient_gives_the_right_information(drift, coefficient, breaks):
    problem = sensor(drift)
    qfi = problem.simulator.gradient(problem.no_control()[None])[0].item()
    assert qfi == pytest.approx(exact_qfi(coefficient, breaks), rel=2e-5)


def test_a_narrow_pulse_in_a_generator_is_its_whole_signal():
    result = qctrl.evaluate(sensor(None, "exp(-((t - 4.605)/1e-3)**2)*Z/2", value=0))
    assert result.qfi == pytest.approx(np.pi * 1e-6, rel=1e-5)
    assert result.qfi <= result.qfi_bound < 1.1 * result.qfi


@pytest.mark.slow
def test_a_box_is_refused_within_a_step_and_right_with_its_jumps_at_edges():
    for drift in ([X, box], "pi/0.4*(4.505 <= t < 4.705)*X"):
        with pytest.raises(qctrl.InputError, match=r"jumps at t = 4.[57]05, within a step"):
            sensor(drift)
        qfi = qctrl.evaluate(sensor(drift, dt=0.005)).qfi
        assert qfi == pytest.approx(exact_qfi(box, [4.505, 4.705]), rel=1e-6)
        assert qfi == pytest.approx(0.98, abs=0.005)


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        ([X, gaussian(1e-7)[0]], r"near t = 4.60\d that is too narrow"),
        ("exp(1e12*(cos(t - 4.605) - 1))*1e5*X", "too narrow"),
        ("1e6*(t - 4.605)/1e-6*exp(-((t - 4.605)/1e-6)**2)*X", "too narrow"),
        ("1e6*(4.6 < t < 4.600001)*X", "jumps at t = 4.6,"),
        ([X, "t > 5.5"], "jumps at t = 5.5,"),
        ("(1 + tanh((t - 5.5)/1e-7))*X", "near t = 5.5 that is too narrow"),
        (array(np.sin(COARSE), COARSE, 0), "jumps at"),
        (
            array([0, 0, 1e7, 0, 0], [0, 4.6, 4.6 + 1e-7, 4.6 + 2e-7, 10], 1),
            "too fast near t = 4.6",
        ),
        ("(t > b)*X", "unknown b in a comparison"),
        ([X, "1 if t > 5 else 0"], "write a condition as a factor"),
        ([X, "erf(t)"], r"coefficient `erf\(t\)`, which has `erf\(t\)`, but may hold only"),
        ("t > 5*X", "write brackets"),
        ([X, np.inf], "must be finite"),
    ],
)
def test_a_coefficient_that_cannot_be_simulated_is_refused_with_its_cause(drift, message):
    with pytest.raises(qctrl.InputError, match=message):
        sensor(drift)


def test_a_function_that_seems_constant_gets_a_warning():
    with pytest.warns(UserWarning, match="any pulse between them is missed"):
        sensor([X, lambda t: 1e9 * (4.6 < t < 4.6 + 1e-9)])


@pytest.mark.parametrize(
    "number",
    [np.sqrt(2), np.float32(0.5), np.int64(2), np.complex128(3), np.array(1.5), Fraction(1, 3)],
    ids=repr,
)
def test_any_kind_of_number_is_a_coefficient(number):
    expected = (1.5 * Z + complex(number) * X).full()
    assert sensor([Z, [X, number]]).dynamics.hamiltonian == pytest.approx(expected)


def test_the_derivative_of_an_absolute_value():
    # F = (∫ ∂|b − t| dt)² = (3 − 7)² at b = 3.
    problem = sensor("abs(b - t)*Z/2", generator=None, value=3)
    assert qctrl.evaluate(problem).qfi == pytest.approx(16)
