"""Operators, files and small problems that the tests of parsing share."""

import json

import numpy as np
import qutip
import scipy.io
import scipy.sparse

import qctrl
from qctrl.parsing.operators import read_matrix

X, Y, Z = (sigma().full() for sigma in (qutip.sigmax, qutip.sigmay, qutip.sigmaz))
ONE = np.eye(2)
OPERATOR = np.array([[0.5, 0.25 - 1j], [0.25 + 1j, -2]])
KET = np.array([0.6, 0.48 + 0.64j])


def jump(operator):
    return read_matrix(qctrl.Jump(operator=operator, rate=1).operator)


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
