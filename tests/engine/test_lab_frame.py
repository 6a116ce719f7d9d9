"""Systems that rotate by many radians in each step."""

import numpy as np
import pytest
import qutip

import qctrl
from tests import reference
from tests.engine.problems import spin
from tests.reference import slope_along


@pytest.mark.parametrize("omega", [1e3, 1e5])
@pytest.mark.parametrize("noise", ["none", "emission"])
def test_a_qubit_in_the_lab_frame_matches_qutip(omega, noise):
    problem = qctrl.Problem(
        system=qctrl.Qubit(omega=omega), noise=noise, time={"dt": 0.2, "total": 2}
    )
    pulse, direction = np.random.default_rng(0).uniform(-4, 4, (2, 10, 3))
    jumps = [0.1**0.5 * qutip.sigmap()] * (noise == "emission")
    score, gradient = qctrl.score_and_gradient(problem, pulse * [omega / 10, 1, 1])
    expected = reference.qubit_qfi(pulse * [omega / 10, 1, 1], 0.2, jumps, omega)
    assert score == pytest.approx(expected, rel=1e-9)
    slope = slope_along(
        lambda p: qctrl.evaluate(problem, p).qfi, pulse * [omega / 10, 1, 1], direction, 1e-3
    )
    assert np.sum(gradient * direction) == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("noisy", [False, True])
def test_three_levels_in_the_lab_frame_follow_their_closed_form(noisy):
    problem = spin(1, time={"dt": 1, "total": 4}).at(1e5)
    jumps = [{"operator": "Sz", "rate": 0.05 * noisy}]
    system = problem.system.replace(probe=[1, 0, 1])
    problem = problem.replace(system=system, noise=qctrl.CustomNoise(jumps=jumps))
    score, _ = qctrl.score_and_gradient(problem, problem.no_control())
    assert score == pytest.approx(4 * 4**2 * np.exp(-4 * 0.05 * noisy * 4), rel=1e-9)
