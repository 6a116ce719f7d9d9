"""The bounds for several parameters, against closed forms and known values."""

import numpy as np
import pytest
import qutip
from hypothesis import assume, given
from hypothesis import strategies as st

import qctrl
from qctrl.metrology import fisher
from qctrl.metrology.joint_bounds import joint_bounds
from qctrl.quantum.states import coordinates_of
from tests import reference
from tests.processes import read_result
from tests.reference import COARSE, FIXED_PULSE, slope_along

TWO_SPINS = qctrl.load_problem("experiment=two_spin_coupling")
QUBIT = qctrl.Problem(time=COARSE, unknowns=["omega", "gamma"], objective="qfim")


def bounds_of(result):
    return result.objective_value, result.holevo_bound, result.nagaoka_hayashi_bound


def test_known_values():
    assert bounds_of(qctrl.evaluate(QUBIT, FIXED_PULSE)) == pytest.approx(
        (0.2629935, 0.263726, 0.485720), rel=1e-5
    )
    assert bounds_of(qctrl.evaluate(TWO_SPINS)) == pytest.approx(
        (5.862948, 6.34171, 7.17100), rel=1e-5
    )


@given(st.integers(0, 99), st.sampled_from([2, 3]), st.sampled_from([0.3, 0.9, 1 - 1e-7]))
def test_a_qubit_has_the_bound_of_gill_and_massar_in_any_units(seed, count, length):
    random = np.random.default_rng(seed)
    state, units = random.normal(size=(1 + count, 3)), 10 ** random.uniform(-6, 6, count)
    state[0] *= length / np.linalg.norm(state[0])
    state[1:] -= length * np.outer(state[1:] @ state[0], state[0]) / length**2
    # Beyond this condition number, float64 cannot give the expected value to 1e-4.
    information = fisher.qfim(state)
    scales = np.sqrt(information.diagonal())
    assume(np.linalg.cond(information / np.outer(scales, scales)) < 1e12)
    weights = random.uniform(0.1, 1, count)
    roots = np.linalg.eigvalsh(fisher.qfim(state) / np.sqrt(np.outer(weights, weights)))
    state[1:] *= units[:, None]
    bounds = joint_bounds(state, np.diag(weights * units**2))
    assert bounds.nagaoka_hayashi == pytest.approx(np.sum(roots**-0.5) ** 2, rel=1e-4)
    assert bounds.quantum <= bounds.holevo <= min(2 * bounds.quantum, bounds.nagaoka_hayashi)


@pytest.mark.parametrize("as_ket", [True, False])
def test_the_direction_of_a_coherent_spin_costs_twice_the_quantum_bound(as_ket):
    ket = qutip.basis(11, 0)
    state = np.array(
        [one.full().ravel() for one in (ket, *(-1j * j * ket for j in qutip.jmat(5)[:2]))]
    )
    bounds = joint_bounds(state if as_ket else coordinates_of(state), np.eye(2))
    assert bounds[:3] == pytest.approx((0.2, 0.4, 0.4), rel=1e-5)


def test_a_parameter_without_weight_costs_no_more_than_its_uncertainty():
    result = qctrl.evaluate(
        QUBIT.replace(objective={"name": "qfim", "weights": [1, 0]}), FIXED_PULSE
    )
    assert bounds_of(result) == pytest.approx([np.linalg.inv(result.qfim)[0, 0]] * 3)


def test_a_bound_that_is_too_large_is_left_out_with_its_reason(workdir):
    problem = qctrl.Problem(
        system=qctrl.CustomSystem(
            parameters={
                "a": {"value": 1, "generator": "Jz(6)"},
                "b": {"value": 1, "generator": "Jx(6)"},
            },
            controls={"x": "Jx(6)"},
            probe="basis(13, 2)",
        ),
        noise=qctrl.CustomNoise(jumps=[{"operator": "Jz(6)", "rate": 0.1}]),
        time={"dt": 1, "total": 1},
        objective="qfim",
    )
    qctrl.save_result("run", result := qctrl.evaluate(problem))
    assert result.holevo_bound > result.objective_value and result.nagaoka_hayashi_bound is None
    assert "too large for the solver" in read_result("run")["bounds_left_out"]


@pytest.mark.slow
def test_the_command_line_says_which_bound_a_lab_can_reach(qctrl_cli):
    out = qctrl_cli(
        "task=evaluate experiment=two_spin_coupling tracking.enabled=false hydra.run.dir=run"
    ).out
    assert "can at best reach Nagaoka–Hayashi; Holevo's needs joint" in out
    assert read_result("run")["holevo_bound"] == pytest.approx(6.34171, rel=1e-5)


def test_the_classical_matrix_and_its_gradient():
    povm = [
        (np.eye(2) + sign * s.full()) / 6
        for s in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())
        for sign in (1, -1)
    ]
    problem = QUBIT.replace(objective={"name": "cfi", "povm": povm, "weights": [1, 3]})

    def chances(omega=1.0, gamma=0.1):
        rho, _ = reference.evolve_qubit(
            FIXED_PULSE, 1.0, [reference.dephasing_jump(gamma)], omega=omega
        )
        return np.einsum("ij,mji->m", rho, povm).real

    slopes = (
        np.array(
            [
                chances(omega=1 + 1e-5) - chances(omega=1 - 1e-5),
                chances(gamma=0.1 + 1e-5) - chances(gamma=0.1 - 1e-5),
            ]
        )
        / 2e-5
    )
    result = qctrl.evaluate(problem, FIXED_PULSE)
    assert result.objective_value == pytest.approx(
        np.linalg.inv(slopes / chances() @ slopes.T).diagonal() @ [1, 3], rel=1e-6
    )
    assert result.objective_value > result.nagaoka_hayashi_bound
    direction = np.random.default_rng(0).normal(size=FIXED_PULSE.shape)
    expected = slope_along(lambda u: qctrl.evaluate(problem, u).score, FIXED_PULSE, direction, 1e-4)
    assert np.vdot(qctrl.score_and_gradient(problem, FIXED_PULSE)[1], direction) == pytest.approx(
        expected, rel=1e-6
    )


def test_two_outcomes_cannot_estimate_two_parameters():
    with pytest.raises(qctrl.InputError, match="under any pulse F is singular"):
        qctrl.optimize(QUBIT.replace(objective="cfi"))
