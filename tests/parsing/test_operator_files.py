"""Operators in the files that NumPy, SciPy, MATLAB, Julia and QuTiP save."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import qctrl
from tests.parsing.helpers import KET, OPERATOR, SAVERS, Z, sensor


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
