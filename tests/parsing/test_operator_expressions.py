"""Numbers and operators as physicists type them."""

import re

import numpy as np
import pytest
import qutip

import qctrl
from tests.parsing.helpers import ONE, X, Y, Z, jump, sensor


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2*π", 2 * np.pi),
        ("10^-3", 1e-3),
        ("2*10^3/4", 500),
        ("−2×10⁻²", -0.02),
        ("-2^2", -4),
        ("1/√2", 0.5**0.5),
        ("np.pi/4", np.pi / 4),
        ("arccos(1/sqrt(3))", np.arccos(3**-0.5)),
        ("exp(-1) + sin(1)*cos(1)", np.exp(-1) + np.sin(2) / 2),
    ],
)
def test_a_number_as_it_is_typed(text, value):
    assert qctrl.Qubit(omega=text).omega == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("(X + 1i*Y)/2", [[0, 1], [0, 0]]),
        ("(X + sqrt(-1)*Y)/2", [[0, 1], [0, 0]]),
        ("(X + (-1)**0.5*Y)/2", [[0, 1], [0, 0]]),
        ("sigma_plus + 2*qutip.sigmam()", (qutip.sigmap() + 2 * qutip.sigmam()).full()),
        ("Z^2 + X", ONE + X),
        ("exp(1j*pi/4)*Z", (1 + 1j) / 2**0.5 * Z),
        ("sigma_x + σy + sigmaz()", X + Y + Z),
        ("(I+X)/2", (ONE + X) / 2),
        ("0.5*I", ONE / 2),
        ("1j*I + X", 1j * ONE + X),
        ("(I - Z)*X", (ONE - Z) @ X),
        ("kron(I, X)*kron(2*I, Y)", np.kron(2 * ONE, X @ Y)),
        ("tensor(I, X)*II", np.kron(ONE, X)),
    ],
)
def test_an_operator_as_it_is_typed(text, value):
    assert jump(text) == pytest.approx(np.array(value), abs=1e-15)


@pytest.mark.parametrize(
    "operator",
    [
        "(X + I*Y)/2",
        "X - Y*I",
        "X/2 + 0.5*I*Y",
        "X + (I/2)*Y",
        "XX + I*YY",
        "Sx + I*Sy",
        "kron(X + I*Y, I)",
        "exp(I*pi/4)*X",
        "(1 + I)*X",
        "Y/I",
        "X + i*Y",
        [[0, "-I"], ["I", 0]],
    ],
)
def test_i_as_the_imaginary_unit_is_refused_for_1j(operator):
    with pytest.raises(qctrl.InputError, match=r"1j for the imaginary unit|imaginary unit is 1j"):
        jump(operator)


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("xi", "in capitals, as in X or XI"),
        ("sx", "Pauli matrices are X, Y, Z"),
        ("2X", "products with *"),
        ("1/2π*Z", "products with *"),
        ("X⊗I", "kron(X, I)"),
        ("e^2*X", "exp(…)"),
        ("Sqrt[2]*X", "round brackets"),
        ("1 + Z", "multiply it by the identity"),
        ("exp(Z)", "takes only a number"),
        ("True*X", "may hold only"),
    ],
)
def test_a_doubtful_spelling_gets_the_one_that_works(text, hint):
    with pytest.raises(qctrl.InputError, match=re.escape(hint)):
        jump(text)


def test_a_plain_number_gets_hints_and_a_count_may_be_arithmetic():
    for text, hint in {"2pi": "2*pi", "5 MHz": "no unit", "0,5": "decimal mark"}.items():
        with pytest.raises(qctrl.InputError, match=re.escape(hint)):
            qctrl.Gaussian(min_width=text)
    assert qctrl.Problem(window={"points": "10^2 + 1"}).window.points == 101


@pytest.mark.parametrize("zero", [0, 0.0, "0"])
def test_a_drift_of_zero_is_no_drift(zero):
    assert sensor(drift=zero) == sensor()
