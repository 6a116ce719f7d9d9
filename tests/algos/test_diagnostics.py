"""Warnings for searches that end normally, but with a result that could mislead."""

import warnings

import pytest

import qctrl
from tests.budgets import BRIEF

BLIND = qctrl.Problem(system=qctrl.Qubit(probe=[1, 0]), noise="none", time={"dt": 1, "total": 5})


@pytest.mark.parametrize("algo", ["grape", "a3c"])
def test_a_bound_left_in_other_units_gets_a_warning(algo):
    problem = qctrl.Problem(
        system=qctrl.Qubit(omega=1e6),
        noise=qctrl.Dephasing(gamma=1e5),
        time={"dt": 1e-6, "total": 1e-5},
    )
    with pytest.warns(UserWarning, match=r"max_amplitude=4 lets u_x, u_y, u_z .* 8e-05 rad"):
        qctrl.optimize(problem, algo, **BRIEF[algo])


def test_controls_that_a_fast_drift_outpaces_get_a_warning():
    system = qctrl.Qubit(omega=3e4, controls=["x", "y"])
    problem = qctrl.Problem(system=system, noise="emission", time={"dt": 0.1, "total": 0.2})
    with pytest.warns(UserWarning, match="gains nothing.*move to a rotating frame"):
        qctrl.optimize(problem, **BRIEF["grape"])


@pytest.mark.parametrize(("algo", "settings"), [("grape", {"starts": 1}), ("grape_paper", {})])
def test_an_ascent_that_never_leaves_a_stationary_point_says_so(algo, settings):
    with pytest.warns(UserWarning, match="never left its start, a stationary point"):
        result = qctrl.optimize(BLIND, algo, iterations=20, **settings)
    assert (result.qfi, result.stop_reason) == (0, "stationary point")


def test_sound_searches_get_no_warning():
    with warnings.catch_warnings(action="error"):
        assert qctrl.optimize(BLIND, starts=32, rounds=2).qfi > 21
        optimal = BLIND.replace(system=qctrl.Qubit())
        assert qctrl.optimize(optimal, starts=1).stop_reason == "converged"
        qctrl.optimize(optimal.replace(pulse=qctrl.Square(max_amplitude=[1, 0, 0])), starts=8)
