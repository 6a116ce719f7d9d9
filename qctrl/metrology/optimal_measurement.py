"""The measurement that attains the quantum Fisher information."""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array
from qctrl.metrology import fisher
from qctrl.quantum.matrices import MAX_LEVELS_WITH_JUMPS
from qctrl.quantum.measurement import Measurement, eigenbasis
from qctrl.quantum.states import are_kets, levels_of


def optimal_measurement(state: Array) -> Measurement:
    """Return the measurement whose classical Fisher information is the QFI of `state` (2, size).

    It is the eigenbasis of the SLD. For a ket, all but two eigenvalues are zero, and their outcomes
    never occur. If there are very many levels, those outcomes are merged into a last one.
    """
    if not are_kets(state) or levels_of(state) <= MAX_LEVELS_WITH_JUMPS:
        return eigenbasis(*(slds[0] for slds in fisher.slds_by_block(state)))
    # The second column is along the tangent. If that is zero, it is any ket orthogonal to ψ.
    plane, signs = np.linalg.qr(np.column_stack([state[0], fisher.tangents(state)[0]]))
    plane = plane * np.where(signs.diagonal().real < 0, -1, 1)
    kets = np.array([[1, 1], [1, -1]]) @ plane.T / np.sqrt(2)
    return Measurement(kets, np.array([[1.0, 0], [0, 1], [-1, -1]]), np.array([0.0, 0, 1]))
