"""The classical Fisher information against closed forms, also where a probability vanishes."""

import numpy as np
import pytest

import qctrl
from qctrl.metrology.classical_fisher import cfi, cfi_and_gradient, cfim_and_pull_back
from qctrl.quantum.measurement import Measurement
from qctrl.quantum.states import coordinates_of

TIME = 3.0
SIGMA_X = np.array([[0, 1], [1, 0]], complex)
MEASURE_X = Measurement.of_basis(np.array([[1, 1], [1, -1]], complex) / np.sqrt(2))
# At the phases 0 and π, one outcome of σx never occurs.
PHASES = np.array([0, 1e-9, 1e-6, 1e-4, 0.7, np.pi])


def ramsey_kets(phases):
    """Return ψ and ∂ψ/∂ω of a Ramsey experiment that ends at each phase ωT."""
    energies = np.array([0.5, -0.5])
    kets = np.exp(-1j * np.outer(phases, energies)) / np.sqrt(2)
    return np.stack([kets, -1j * TIME * energies * kets], axis=1)


@pytest.mark.parametrize("representation", [np.asarray, coordinates_of])
def test_a_ramsey_fringe_gives_t_squared_even_where_it_is_dark(representation):
    states = representation(ramsey_kets(PHASES))
    information, gradient = cfi_and_gradient(MEASURE_X, states)
    assert information == pytest.approx(TIME**2, rel=1e-6)
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize("loss", [0, 0.3])
def test_the_objective_and_the_readout_agree_on_a_dark_fringe(loss):
    # The second outcome is missed with the probability `loss`, so p = (1 − loss) sin²(ωT/2).
    readout = qctrl.Readout(errors=[0, loss] if loss else None)
    states = coordinates_of(ramsey_kets([0.0]))
    expected = pytest.approx([(1 - loss) * TIME**2], rel=1e-6)
    assert cfi_and_gradient(readout.applied(MEASURE_X), states)[0] == expected
    assert readout.information_of_observables(states, SIGMA_X[None]) == expected
    assert readout.best_information(states) == expected


def test_probabilities_alone_give_the_information_of_a_coin():
    probabilities = np.array([0.2, 0.8, 0])
    slopes = np.array([1.0, -1, 0])
    assert cfi(probabilities, slopes) == pytest.approx(1 / (0.2 * 0.8))


def test_the_matrix_of_two_parameters_that_shift_one_phase():
    # The phase is (a + 2b) T.
    states = ramsey_kets([0.7])[:, [0, 1, 1]] * np.array([[1], [1], [2]])
    matrices, _ = cfim_and_pull_back(MEASURE_X, states)
    assert matrices[0] == pytest.approx(TIME**2 * np.array([[1, 2], [2, 4]]))
