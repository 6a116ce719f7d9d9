"""Finding truncated oscillators, and the warning when a state reaches the top of one."""

import re
import warnings

import numpy as np
import pytest
import qutip

import qctrl
from qctrl.core.arrays import Sparse
from qctrl.quantum.oscillators import oscillators
from qctrl.quantum.standard import CutOffWarning

A = qutip.destroy(12)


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


def oscillator(levels, drift, control="a + c", generator="n", probe=0, dt=1, total=1, **settings):
    """The operators are written with a, c = a† and n."""

    def written(text):
        names = {"a": "destroy", "c": "create", "n": "num"}
        return re.sub(r"\b[acn]\b", lambda match: f"{names[match[0]]}({levels})", text)

    system = qctrl.CustomSystem(
        drift=written(drift),
        parameters={"w": {"value": 0, "generator": written(generator)}},
        controls={"x": written(control)},
        probe=f"basis({levels}, {probe})",
    )
    time = {"dt": dt, "total": total}
    return qctrl.Problem(system=system, time=time, **{"noise": "none"} | settings)


def cut_off_warnings(problem, pulse=None):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = qctrl.evaluate(problem, pulse)
    return result, [str(warning.message) for warning in caught if warning.category is CutOffWarning]


def test_the_baseline_is_checked_too():
    pulse = np.full((4, 1), -0.8)
    _, (message,) = cut_off_warnings(oscillator(11, "a + c", total=4), pulse)
    assert message.startswith("with no control, the state reaches the top")
    result, messages = cut_off_warnings(oscillator(60, "a + c", total=4), pulse)
    assert result.qfi_no_control == pytest.approx(256) and not messages


def test_the_window_is_checked_too():
    settings = {"generator": "a + c", "window": {"half_width": 3}}
    _, (message,) = cut_off_warnings(oscillator(12, "0*n", **settings))
    assert message.startswith("in the window")
    assert not cut_off_warnings(oscillator(40, "0*n", **settings))[1]


@pytest.mark.parametrize(
    ("levels", "drift", "probe"),
    [(13, "(a@a + c@c)/2", 1), (12, "(a@a + c@c)/2", 0), (12, "(a@a@a + c@c@c)/4", 0)],
)
def test_a_selection_rule_does_not_hide_the_top(levels, drift, probe):
    result, (message,) = cut_off_warnings(oscillator(levels, drift, probe=probe))
    assert result.state[-1, -1] == pytest.approx(0, abs=1e-12)
    assert f"cut off at {levels} levels" in message


def test_a_squeezed_state_with_enough_levels_gets_no_warning():
    result, messages = cut_off_warnings(oscillator(100, "(a@a + c@c)/2", probe=1))
    assert result.qfi == pytest.approx(11.445, abs=1e-3) and not messages


@pytest.mark.parametrize(
    "settings",
    [
        {"generator": "cos(t)*n"},
        {"noise": qctrl.Static(sigma=1e-3, operator="num(20)")},
        {"noise": qctrl.OrnsteinUhlenbeck(sigma=1e-3, tau=5, operator="num(20)")},
        {"pulse": qctrl.Square(bandwidth=30)},
    ],
    ids=["signal", "static noise", "changing noise", "filter"],
)
def test_a_visit_within_a_step_counts_under_any_engine(settings):
    problem = oscillator(20, "n", dt=2 * np.pi, total=2 * np.pi, **settings)
    result, (message,) = cut_off_warnings(problem, [[1.35]])
    assert result.state[-1, -1].real < 1e-5
    assert message.startswith("under this pulse, the state reaches")
    assert not cut_off_warnings(problem, [[0.3]])[1]


def test_a_visit_within_one_of_many_steps_counts():
    problem = oscillator(20, "n", dt=2 * np.pi, total=1000 * np.pi)
    pulse = problem.no_control()
    pulse[-1] = 1.35
    assert cut_off_warnings(problem, pulse)[1]


@pytest.mark.parametrize("has_jumps", [False, True])
def test_the_derivative_alone_can_reach_the_top(has_jumps):
    # The drift leaves the vacuum alone, but drives up what the generator takes out of it.
    def evaluated(levels):
        noise = {"name": "custom", "jumps": [{"operator": f"num({levels})", "rate": 0.01}]}
        problem = oscillator(
            levels,
            "0.7*(c@n + n@a)",
            generator="a + c",
            window={"half_width": 1e-4},
            noise=noise if has_jumps else "none",
        )
        return cut_off_warnings(problem)

    few, (message,) = evaluated(4)
    many, messages = evaluated(24)
    assert few.state[0, 0] == pytest.approx(1)
    assert few.qfi != pytest.approx(many.qfi, rel=1e-4)
    assert "derivative" in message and not messages


@pytest.mark.parametrize("levels", range(3, 65))
def test_each_ladder_is_found_once_and_no_spin_is_one(levels):
    def found(*operators):
        return [mode.levels for mode in oscillators([Sparse(qobj.full()) for qobj in operators])]

    a = qutip.destroy(levels)
    assert found(a, a + a.dag(), a * a) == [levels]
    two_modes = found(a & qutip.qeye(3), qutip.qeye(levels) & qutip.destroy(3))
    assert two_modes == [levels, 3]
    x, y, z = qutip.jmat((levels - 1) / 2)
    assert not found(x, y, z, x * x, x * z + z * x, x + 1j * y, x**3, x**4)
