"""The standard operators and kets, as users write them in expressions."""

import numpy as np
import pytest
import qutip

import qctrl
from qctrl.parsing.operators import read_matrix
from qctrl.parsing.packing import packed

A = qutip.destroy(12)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *((f"J{axis}({j})", qutip.jmat(j, axis)) for axis in "xyz" for j in (0.5, 1.5, 20)),
        ("destroy(12)", A),
        ("create(12) @ destroy(12)", A.dag() * A),
        ("num(12)**2 - 2*qeye(12)", qutip.num(12) ** 2 - 2),
        (
            "kron(Z, eye(3)) @ kron(I, create(3))**2",
            qutip.tensor(qutip.sigmaz(), qutip.create(3) ** 2),
        ),
        ("basis(5, 3)", qutip.basis(5, 3)),
        ("coherent(30, 1.5 - 0.7j)", qutip.coherent(30, 1.5 - 0.7j)),
        (
            "coherent(12, -1) + 1j*create(12) @ basis(12, 0)",
            qutip.coherent(12, -1) + 1j * qutip.basis(12, 1),
        ),
        ("spin_coherent(20, pi/2, 0)", qutip.spin_coherent(20, np.pi / 2, 0)),
        ("spin_coherent(7/2, 4, -1)", qutip.spin_coherent(3.5, 4, -1)),
        ("kron(basis(2, 1), basis(3, 2))/2", qutip.basis([2, 3], [1, 2]) / 2),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_expressions_follow_qutip(text, expected):
    assert read_matrix(text) == pytest.approx(expected.full().squeeze(), abs=1e-11)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Jx(0.3)", "0.3 for a spin j"),
        ("Jx(-1)", "-1 for a spin j"),
        ("J_x", "Jx.j., Jy.j. and Jz.j."),
        ("Jx(1, 2)", "wrong number of arguments"),
        ("destroy(2.5)", "2.5 for a number of levels"),
        ("destroy(X)", "an operator for a number of levels"),
        ("destroy(3).dag()", "create"),
        ("basis(3, 3)", "from 0 to 2"),
        ("basis(3, 0)", "must be a square matrix"),
        ("basis(3, 0) @ Sx", "by a ket from the left"),
        ("kron(basis(2, 0), X)", "only operators, or only kets"),
        ("Jx(1) + Jx(2)", "3 and 5 levels"),
        ("Jx(1)/0", "finite"),
        (packed(np.eye(20))[:-9], "truncated or damaged"),
        ("packed:99999x99999:", "the limit is 1,024"),
    ],
)
def test_a_slip_is_named(text, message):
    with pytest.raises(qctrl.InputError, match=message):
        qctrl.Jump(operator=text, rate=1)
