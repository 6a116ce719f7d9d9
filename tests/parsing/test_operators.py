"""Operators and states as arrays, sparse matrices and QuTiP objects."""

import numpy as np
import pytest
import qutip
import scipy.io
import scipy.sparse

import qctrl
from qctrl.parsing.operators import density_matrix
from tests.parsing.helpers import KET, OPERATOR, cfi, jump, sensor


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
