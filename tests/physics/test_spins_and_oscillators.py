import warnings

import numpy as np
import pytest
import qutip

import qctrl
from qctrl.physics.operators import matrix
from qctrl.physics.packing import packed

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
    assert matrix(text) == pytest.approx(expected.full().squeeze(), abs=1e-11)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Jx(0.3)", "0.3 for a spin j"),
        ("Jx(-1)", "-1 for a spin j"),
        ("Jx", "Jx.j., Jy.j. and Jz.j."),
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


def driven(control, generator, probe, dt=1):
    system = qctrl.CustomSystem(
        parameters={"w": {"value": 0, "generator": generator}}, controls={"x": control}, probe=probe
    )
    return qctrl.Problem(system=system, noise="none", time={"dt": dt, "total": 2 * dt})


@pytest.mark.parametrize(
    "problem",
    [
        driven("destroy(12) + create(12)", "num(12)", "basis(12, 0)"),
        driven(A + A.dag(), A.dag() * A, qutip.basis(12, 0)),
        driven("(destroy(12)**2 + create(12)**2)/4", "num(12)", "basis(12, 0)"),
        driven("kron(I, destroy(12) + create(12), Z)", "kron(Z, num(12), I)", "basis(48, 0)"),
    ],
    ids=["expression", "qutip", "two photons", "between qubits"],
)
def test_reaching_the_top_of_an_oscillator_gets_a_warning(problem):
    with warnings.catch_warnings(action="error"):
        qctrl.evaluate(problem, [[0.1], [0.1]])
    with pytest.warns(UserWarning, match="top of an oscillator cut off at 12 levels"):
        qctrl.evaluate(problem, [[3.0], [-3.0]])
    with pytest.warns(UserWarning, match="top of an oscillator"):
        qctrl.optimize(problem, starts=8, rounds=1, iterations=10)


def test_a_visit_to_the_top_within_a_step_counts():
    # Off resonance, the state goes round a circle of radius 2 and is back after each step.
    problem = driven("destroy(24) + create(24)", "num(24)", "basis(24, 0)", dt=2 * np.pi).at(1)
    with pytest.warns(UserWarning, match="top of an oscillator"):
        qctrl.evaluate(problem, [[2.0], [2.0]])


def test_a_probe_that_does_not_fit_gets_a_warning_and_a_spin_none():
    with pytest.warns(UserWarning, match="reaches the top of its cut-off"):
        driven("num(8)**2", "num(8)", "coherent(8, 2)")
    with warnings.catch_warnings(action="error"):
        for j in (1, 1.5, 6):
            qctrl.evaluate(driven(f"Jx({j})", f"Jz({j})", f"basis({2 * j + 1}, 0)"), [[2], [1]])
