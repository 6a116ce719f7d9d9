"""Numbers, operators, states and measurements as physicists type and save them."""

import json
import re

import numpy as np
import pytest
import qutip
import scipy.io
import scipy.sparse

import qctrl
from qctrl.parsing.operators import density_matrix, matrix
from qctrl.parsing.povm import effects_of

X, Y, Z = (sigma().full() for sigma in (qutip.sigmax, qutip.sigmay, qutip.sigmaz))
ONE = np.eye(2)
OPERATOR = np.array([[0.5, 0.25 - 1j], [0.25 + 1j, -2]])
KET = np.array([0.6, 0.48 + 0.64j])


def jump(operator):
    return matrix(qctrl.Jump(operator=operator, rate=1).operator)


def sensor(**changes):
    fields = {"parameters": {"w": {"value": 1, "generator": "Z/2"}}, "controls": {"x": "X"}}
    return qctrl.CustomSystem(**{**fields, "probe": [1, 1], **changes})


def cfi(povm, **problem):
    return qctrl.Problem(objective={"name": "cfi", "povm": povm}, **problem)


def effects(povm):
    """As a stored problem has them."""
    spec = json.loads(json.dumps(cfi(povm).spec()))
    assert qctrl.Problem(**spec).spec() == spec
    return qctrl.Problem(**spec).objective.fixed_measurement.effects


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
    for text, hint in {"2pi": "2*pi", "5 MHz": "no units", "0,5": "decimal mark"}.items():
        with pytest.raises(qctrl.InputError, match=re.escape(hint)):
            qctrl.Qubit(omega=text)
    assert qctrl.Problem(window={"points": "10^2 + 1"}).window.points == 101


@pytest.mark.parametrize("zero", [0, 0.0, "0"])
def test_a_drift_of_zero_is_no_drift(zero):
    assert sensor(drift=zero) == sensor()


SAVERS = {
    "h.npz": lambda file: np.savez_compressed(file, H=OPERATOR),
    "sparse.npz": lambda file: scipy.sparse.save_npz(file, scipy.sparse.csr_matrix(OPERATOR)),
    "h.mat": lambda file: scipy.io.savemat(file, {"H": OPERATOR}, do_compression=True),
    "sparse.mat": lambda file: scipy.io.savemat(file, {"H": scipy.sparse.csc_matrix(OPERATOR)}),
    "h.txt": lambda file: np.savetxt(file, OPERATOR, header="the drift"),
    "h.csv": lambda file: file.write_text("0.5,0.25-1i\r\n0.25+1i,-2\r\n", "utf-16"),
    "h.dat": lambda file: file.write_text("0.5 + 0.0im\t0.25 - 1.0im\n0.25 + 1.0im\t-2.0 + 0.0im"),
    "qutip.dat": lambda file: qutip.file_data_store(str(file), OPERATOR),
}


@pytest.mark.parametrize("name", SAVERS)
def test_an_operator_in_a_file(tmp_path, name):
    SAVERS[name](tmp_path / name)
    assert sensor(drift=tmp_path / name) == sensor(drift=str(tmp_path / name))
    assert sensor(drift=tmp_path / name) == sensor(drift=OPERATOR)


def test_one_of_several_arrays_is_chosen_by_name(tmp_path):
    scipy.io.savemat(tmp_path / "model.mat", {"H0": OPERATOR, "psi": KET})
    with pytest.raises(qctrl.InputError, match=r"arrays H0, psi; name one, as in model\.mat:H0"):
        sensor(drift=tmp_path / "model.mat")
    (tmp_path / "system").mkdir()
    (tmp_path / "system/mine.yaml").write_text(
        "defaults: [base_custom]\ndrift: model.mat:H0\nprobe: model.mat:psi\ncontrols: {x: X}\n"
        "parameters: {w: {value: 1, generator: Z}}"
    )
    dynamics = qctrl.load_problem("system=mine", config_dir=tmp_path).dynamics
    assert np.array_equal(dynamics.hamiltonian, OPERATOR + Z)
    assert dynamics.probe == pytest.approx(np.outer(KET, KET.conj()))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "kind", [scipy.sparse.csr_matrix, scipy.sparse.coo_array, scipy.sparse.dia_matrix, np.matrix]
)
def test_sparse_matrices_and_numpys_matrix(kind):
    assert sensor(drift=kind(OPERATOR)) == sensor(drift=OPERATOR)
    assert sensor(probe=kind(KET[:, None])) == sensor(probe=KET[:, None])
    with pytest.raises(qctrl.InputError, match="could be a ket or a bra"):
        sensor(probe=kind(KET[:, None]).conj().T)


def test_a_complex_row_is_in_doubt_in_a_file_and_in_a_basis(tmp_path):
    np.save(tmp_path / "bra.npy", KET.conj()[None])
    with pytest.raises(qctrl.InputError, match="could be a ket or a bra"):
        sensor(probe=tmp_path / "bra.npy")
    with pytest.raises(qctrl.InputError, match="could be a ket or a bra"):
        cfi([ket.dag().full() for ket in qutip.sigmay().eigenstates()[1]])


def test_a_qutip_bra_is_the_state_of_its_ket():
    stored = sensor(probe=qutip.Qobj(KET).dag()).probe
    assert density_matrix(stored) == pytest.approx(np.outer(KET, KET.conj()))


def test_qutips_superoperators_are_not_taken_for_four_levels():
    with pytest.raises(qctrl.InputError, match="superoperator"):
        jump(qutip.lindblad_dissipator(qutip.sigmam()))
    with pytest.raises(qctrl.InputError, match="vector_to_operator"):
        sensor(probe=qutip.operator_to_vector(qutip.fock_dm(2)))


ROUNDINGS = {"float32": lambda a: a.astype(np.complex64), "printed": lambda a: a.round(4).tolist()}


@pytest.mark.parametrize("rounded", ROUNDINGS.values(), ids=ROUNDINGS)
@pytest.mark.parametrize("levels", [2, 3, 16])
def test_rounded_states_and_measurements_are_tidied(levels, rounded):
    for seed in range(3):
        kets = qutip.rand_unitary(levels, seed=seed).full()
        exact = kets[:, :, None] * kets[:, None].conj()
        stored = qctrl.Qubit(probe=rounded(exact[0])).probe
        assert qctrl.Qubit(probe=stored).probe == stored
        assert np.linalg.eigvalsh(matrix(stored))[0] > -1e-8
        assert np.trace(matrix(stored)) == pytest.approx(1, abs=1e-8)
        assert matrix(stored) == pytest.approx(exact[0], abs=1e-3)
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
