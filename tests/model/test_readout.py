"""A declared readout, against sums that share no code with it."""

import numpy as np
import pytest
from scipy.stats import poisson

import qctrl
from tests import reference
from tests.reference import COARSE, FIXED_PULSE, PAULIS

PROBLEM = qctrl.Problem(time=COARSE)
RHO, (SLOPE,) = reference.evolve_qubit(FIXED_PULSE, 1.0, [reference.dephasing_jump()])
LIGHT = poisson.pmf(np.arange(200), np.array([0.03, 0.02, 30, 4])[:, None])
CASES = [
    ({"errors": [0.02, 0.3]}, [[0.98, 0.02], [0.3, 0.7]]),
    ({"errors": 0.1}, [[0.9, 0.1], [0.1, 0.9]]),
    ({"errors": [[0.9, 0.1, 0], [0, 0.2, 0.8]]}, [[0.9, 0.1, 0], [0, 0.2, 0.8]]),
    ({"errors": np.array([[0.98, 0.3], [0.02, 0.7]])}, [[0.98, 0.02], [0.3, 0.7]]),
    ({"photons": [0.03, 0.02]}, LIGHT[:2]),
    ({"photons": [30, 4], "errors": [0.1, 0]}, [[0.9, 0.1], [0, 1]] @ LIGHT[2:]),
]


def information(kets, rows):
    """Of measuring each of `kets` against the one across it."""
    p, slope = (np.einsum("ni,ij,nj->n", kets.conj(), one, kets).real for one in (RHO, SLOPE))
    chances = np.column_stack([p, 1 - p]) @ rows
    return np.sum(np.outer(slope, np.subtract(*rows)) ** 2 / np.maximum(chances, 1e-300), axis=1)


@pytest.mark.parametrize(("readout", "rows"), CASES)
def test_the_cfi_and_the_sensitivity_go_through_it(readout, rows):
    problem = PROBLEM.replace(readout=readout, time=COARSE | {"overhead": 5})
    assert qctrl.Problem(**problem.spec()).spec() == problem.spec()
    fixed = qctrl.evaluate(problem.replace(objective={"name": "cfi", "povm": "Z"}), FIXED_PULSE)
    (expected,) = information(np.array([[1, 0]]), np.array(rows))
    assert fixed.objective_value == pytest.approx(expected, rel=1e-6)
    assert fixed.sensitivity == pytest.approx((15 / expected) ** 0.5, rel=1e-6)

    kets = np.random.default_rng(0).normal(size=(20_000, 2, 2)) @ [1, 1j]
    best = information(kets / np.linalg.norm(kets, axis=1, keepdims=True), np.array(rows)).max()
    free = qctrl.evaluate(problem, FIXED_PULSE)
    assert best <= 15 / free.sensitivity**2 < 1.003 * best
    assert information(free.measurement.basis[:1], np.array(rows)) == pytest.approx(
        15 / free.sensitivity**2, rel=1e-5
    )


@pytest.mark.parametrize(
    ("readout", "message"),
    [
        ({"errors": [0.1, 1.2]}, "readout.errors=.* from 0 to 1"),
        ({"errors": [0.4, 0.6]}, "readout.errors=.* reads them all alike"),
        ({"errors": [0.1, 0.1, 0.1]}, "readout.errors=.* or a confusion matrix"),
        ({"errors": [[0.9, 0.2], [0.2, 0.9]]}, "readout.errors=.* add up to 1"),
        ({"errors": [[0.9, 0.1], [1]]}, "readout.errors="),
        ({"errors": [float("nan"), 0]}, "readout.errors="),
        ({"errors": np.eye(3)}, "readout.errors=.* is for 3 outcomes"),
        ({"photons": [0.03, -0.02]}, "readout.photons=.* from 0 to"),
        ({"photons": 0.03}, "readout.photons=0.03 must list"),
        ({"photons": [0.03, 0.03]}, "readout.photons=.* equally bright"),
        ({"photons": [1, 2, 3], "errors": 0.1}, "readout.photons=.* each of the 2 readings"),
    ],
)
def test_an_invalid_readout_is_refused_by_name(readout, message):
    with pytest.raises(qctrl.InputError, match=message):
        PROBLEM.replace(readout=readout)


@pytest.mark.parametrize("photons", [[0.03, 0.02, 0.02], [0.02, 0.03, 0.02], [0.02, 0.02, 0.03]])
def test_it_does_not_matter_which_of_three_levels_is_the_bright_one(photons):
    system = qctrl.CustomSystem(
        parameters={"b": {"value": 1, "generator": "Jz(1)"}},
        controls={"x": "Jx(1)"},
        probe=[1, 1, 0],
    )
    problem = qctrl.Problem(
        system=system, noise="none", time={"dt": 4, "total": 4}, readout={"photons": photons}
    )
    # Half a fringe between two brightnesses: I = T² (Δμ/2)²/μ̄.
    assert qctrl.evaluate(problem).readable_information == pytest.approx(
        16 * 0.005**2 / 0.025, rel=2e-3
    )


def test_the_rare_counts_of_a_dim_readout_keep_their_information():
    # One photon or none tells only one combination of two unknowns. Rarer counts tell the other.
    effects = [
        (np.eye(2) + 0.5 * pauli.full() * sign) / 4 for pauli in PAULIS[:2] for sign in (1, -1)
    ]
    means = np.array([1, 2, 4, 7]) * 1e-4
    problem = qctrl.Problem(
        time={"dt": 1, "total": 2},
        noise=qctrl.Dephasing(theta=0),
        unknowns=["omega", "gamma"],
        objective={"name": "cfi", "povm": effects},
        readout={"photons": means},
    )
    state = np.exp(-0.2 + 2j) * np.array([1, 2j, -2])
    outcomes = np.array([state.real, -state.real, state.imag, -state.imag]).T / 8 + [
        [0.25],
        [0],
        [0],
    ]
    chances, *slopes = outcomes @ poisson.pmf(np.arange(8), means[:, None])
    expected = np.trace(np.linalg.inv(slopes / chances @ np.transpose(slopes)))
    assert qctrl.evaluate(problem).objective_value == pytest.approx(expected, rel=1e-5)
