"""Measurements in each of their forms, also when rounded or ambiguous."""

import json
import re

import numpy as np
import pytest
import qutip

import qctrl
from qctrl.parsing.operators import read_matrix
from qctrl.parsing.povm import effects_of
from tests.parsing.helpers import ONE, OPERATOR, X, Y, Z, cfi, effects, sensor

ROUNDINGS = {"float32": lambda a: a.astype(np.complex64), "printed": lambda a: a.round(4).tolist()}


@pytest.mark.parametrize("rounded", ROUNDINGS.values(), ids=ROUNDINGS)
@pytest.mark.parametrize("levels", [2, 3, 16])
def test_rounded_states_and_measurements_are_tidied(levels, rounded):
    for seed in range(3):
        kets = qutip.rand_unitary(levels, seed=seed).full()
        exact = kets[:, :, None] * kets[:, None].conj()
        stored = qctrl.Qubit(probe=rounded(exact[0])).probe
        assert qctrl.Qubit(probe=stored).probe == stored
        assert np.linalg.eigvalsh(read_matrix(stored))[0] > -1e-8
        assert np.trace(read_matrix(stored)) == pytest.approx(1, abs=1e-8)
        assert read_matrix(stored) == pytest.approx(exact[0], abs=1e-3)
        for povm in (rounded(exact), {"basis": rounded(kets)}):
            tidied = effects_of(povm)
            assert np.linalg.eigvalsh(tidied).min() > -1e-8
            assert tidied.sum(axis=0) == pytest.approx(np.eye(levels), abs=1e-8)
            assert tidied == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("rounded", ROUNDINGS.values(), ids=ROUNDINGS)
def test_rounding_does_not_split_the_outcomes_of_an_observable(rounded):
    turn = qutip.rand_unitary(4, seed=1).full()
    observable = turn @ np.diag([2, 2, 0, 0]) @ turn.conj().T
    assert effects_of(rounded(observable))[0] == pytest.approx(observable / 2, abs=1e-3)


def test_more_than_rounding_is_still_refused():
    with pytest.raises(qctrl.InputError, match="trace 1"):
        sensor(probe=[[0.5, 0], [0, 0.499]])
    with pytest.raises(qctrl.InputError, match="add up to the identity"):
        cfi([np.diag([1, 0]), np.diag([0, 0.999])])


@pytest.mark.parametrize("total", [1, 2, 5])
def test_the_stored_basis_attains_the_qfi(tmp_path, total):
    setting = {"noise": "none", "time": {"dt": 1, "total": total}}
    qctrl.save_result(tmp_path, qctrl.evaluate(qctrl.Problem(**setting)))
    measurement = json.loads((tmp_path / "result.json").read_text())["measurement"]
    for povm in (measurement, {"basis": measurement["basis"]}):
        assert qctrl.evaluate(cfi(povm, **setting)).objective_value == pytest.approx(total**2)
    try:
        problem = cfi(measurement["basis"], **setting)
    except qctrl.InputError as error:
        assert "{basis: …}" in str(error)
    else:
        assert qctrl.evaluate(problem).objective_value == pytest.approx(total**2)


@pytest.mark.parametrize(
    ("povm", "axis"),
    [
        ([[1, 0], [0, -1]], Z),
        ([[1, 0], [0, 1]], Z),
        ([[0, 0.5], [0.5, 0]], X),
        (qutip.sigmax(), X),
        ({"observable": [[0, 1], [1, 0]]}, X),
        ({"observable": "Y"}, Y),
        ({"basis": [[0, 1], [1, 0]]}, -Z),
        ({"basis": [[1, 1], [1, -1]]}, X),
        ([[1, "1j"], [1, "-1j"]], Y),
        (qutip.sigmay().eigenstates()[1], -Y),
        ([ket.dag() for ket in qutip.sigmay().eigenstates()[1]], -Y),
    ],
)
def test_a_measurement_that_can_be_read_in_one_way(povm, axis):
    assert effects(povm) == pytest.approx(np.array([ONE + axis, ONE - axis]) / 2)


def test_more_kets_than_levels():
    trine = [[np.cos(angle), np.sin(angle)] for angle in np.arange(3) * np.pi / 3]
    assert effects(trine) == pytest.approx(np.array([2 / 3 * np.outer(k, k) for k in trine]))


@pytest.mark.parametrize(
    ("povm", "message"),
    [
        ([[0, 1], [1, 0]], "{observable: …} or {basis: …}"),
        ([[1, 1], [1, -1]], "{observable: …} or {basis: …}"),
        ([[0.7071, 0.7071], [0.7071, -0.7071]], "{observable: …} or {basis: …}"),
        (np.diag([1, 1, -1, -1]), "{observable: …} or {basis: …}"),
        (np.linalg.eigh(OPERATOR)[1], "in its rows or in its columns"),
        ({"basis": [[1, 0], [1, 1]]}, "orthogonal"),
        ({"kets": [[1, 0], [0, 1]]}, "must be {basis:"),
    ],
)
def test_a_measurement_in_doubt_is_refused(povm, message):
    with pytest.raises(qctrl.InputError, match=re.escape(message)):
        cfi(povm)
