"""The measurement that attains the quantum Fisher information."""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array
from qctrl.metrology import fisher
from qctrl.quantum.matrices import MAX_LEVELS_WITH_JUMPS
from qctrl.quantum.measurement import Measurement, eigenbasis
from qctrl.quantum.states import are_kets, levels_of


def optimal_measurement(state: Array) -> Measurement:
    """The eigenbasis of the SLD, whose classical Fisher information is the QFI.

    For a ket, all but two eigenvalues are zero and never seen. Of very many levels, they become
    one last outcome.
    """
    if not are_kets(state) or levels_of(state) <= MAX_LEVELS_WITH_JUMPS:
        return eigenbasis(fisher.logarithmic_derivatives(state)[0])
    # The second column is the direction of the tangent or, if there is none, any across ψ.
    plane, signs = np.linalg.qr(np.column_stack([state[0], fisher.tangents(state)[0]]))
    plane = plane * np.where(signs.diagonal().real < 0, -1, 1)
    kets = np.array([[1, 1], [1, -1]]) @ plane.T / np.sqrt(2)
    return Measurement(kets, np.array([[1.0, 0], [0, 1], [-1, -1]]), np.array([0.0, 0, 1]))
