"""Fisher information of engine states (..., 1 + parameters, d² − 1), and its derivatives.

A *cotangent* is the derivative of a figure with respect to a state, with the state's shape.
"""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array
from qctrl.physics import bloch

# Eigenvalues of ρ below this are rounding error: the state has no support there.
EMPTY = 1e-12


def logarithmic_derivatives(states: Array) -> Array:
    """The SLDs, which solve ∂_aρ = (ρ L_a + L_a ρ)/2 and vanish outside the support of ρ."""
    operators = bloch.matrices(states)
    weights, vectors = np.linalg.eigh(operators[..., :1, :, :])
    inverse = vectors.conj().swapaxes(-1, -2)
    sums = weights[..., :, None] + weights[..., None, :]
    factors = np.divide(2, sums, out=np.zeros_like(sums), where=sums > EMPTY)
    return vectors @ (inverse @ operators[..., 1:, :, :] @ vectors * factors) @ inverse


def quantum_matrix(states: Array, slds: Array | None = None) -> Array:
    """F_ab = Tr ∂_aρ L_b."""
    slds = logarithmic_derivatives(states) if slds is None else slds
    fisher = states[..., 1:, :] @ bloch.coordinates(slds).swapaxes(-1, -2) / 2
    return (fisher + fisher.swapaxes(-1, -2)) / 2


def quantum_cotangent(slds: Array, weights: Array) -> Array:
    """The cotangent of Σ C_ab F_ab, for symmetric `weights` C.

    F = max_L (2 Tr ∂ρ L − Tr ρ L²), so L is held fixed when differentiating. No eigenvector is
    differentiated, and equal or zero eigenvalues need no care.
    """
    weighted = np.einsum("...ab,...bij->...aij", weights, slds)
    of_rho = -(slds @ weighted).sum(axis=-3, keepdims=True)
    return bloch.coordinates(np.concatenate([of_rho, 2 * weighted], axis=-3)) / 2


def qfi(states: Array) -> Array:
    """The quantum Fisher information of one parameter."""
    if states.shape[-1] == 3:
        return _of_qubits(states, None)
    return quantum_matrix(states)[..., 0, 0]


def qfi_and_cotangent(states: Array) -> tuple[Array, Array]:
    if states.shape[-1] == 3:
        cotangent = np.empty(states.shape)
        return _of_qubits(states, cotangent.reshape(-1, 6)), cotangent
    slds = logarithmic_derivatives(states)
    return quantum_matrix(states, slds)[..., 0, 0], quantum_cotangent(slds, np.ones((1, 1)))


def _of_qubits(states: Array, cotangents: Array | None) -> Array:
    from qctrl.physics.qubit_fisher import qubit_qfi

    return qubit_qfi(np.ascontiguousarray(states).reshape(-1, 6), cotangents).reshape(
        states.shape[:-2]
    )
