"""The quantum Fisher information (QFI) of states, and its gradient by the states.

States are arrays (..., 1 + parameters, size) of kets or of coordinates. That layout and the
cotangents, which are gradients by a state, are defined in `quantum/states.py`.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qctrl.core.arrays import Array
from qctrl.quantum.states import (
    EIGENVALUE_FLOOR,
    are_kets,
    block_diagonal,
    coordinates_like,
    matrices_by_block,
)


def logarithmic_derivatives(states: Array) -> Array:
    """Return the symmetric logarithmic derivatives (SLDs) L_a, as (..., parameters, d, d).

    They solve ∂_aρ = (ρ L_a + L_a ρ)/2, and vanish outside the support of ρ.
    """
    return block_diagonal(slds_by_block(states))


def slds_by_block(states: Array) -> list[Array]:
    """Return the blocks along the diagonal of the `logarithmic_derivatives`."""
    return [_slds(block) for block in matrices_by_block(states)]


def _slds(operators: Array) -> Array:
    """Return the SLDs of ρ and its derivatives, which are (..., 1 + parameters, d, d)."""
    weights, vectors = np.linalg.eigh(operators[..., :1, :, :])
    inverse = vectors.conj().swapaxes(-1, -2)
    sums = weights[..., :, None] + weights[..., None, :]
    factors = np.divide(2, sums, out=np.zeros_like(sums), where=sums > EIGENVALUE_FLOOR)
    return vectors @ (inverse @ operators[..., 1:, :, :] @ vectors * factors) @ inverse


def tangents(kets: Array) -> Array:
    """Return each ∂_aψ without its part along ψ, as (..., parameters, d).

    The part along ψ only changes the phase. L_a ψ is twice the tangent.
    """
    return kets[..., 1:, :] - _overlaps(kets) * kets[..., :1, :]


def qfim(states: Array) -> Array:
    """Return the QFI matrix F_ab = Tr ∂_aρ L_b, as (..., parameters, parameters)."""
    if states.shape[-2:] == (2, 3) and not are_kets(states):
        return qfi(states)[..., None, None]
    return matrix_and_pull_back(states)[0]


def matrix_and_pull_back(states: Array) -> tuple[Array, Callable[[Array], Array]]:
    """Return the QFI matrix F, and a function that backpropagates through it.

    The function takes symmetric weights C, and returns the gradient of Σ C_ab F_ab by the states.
    """
    return _qfim_of_kets(states) if are_kets(states) else _qfim_of_coordinates(states)


def qfi(states: Array) -> Array:
    """Return the QFI (...) of states (..., 2, size), which depend on one parameter."""
    if states.shape[-1] == 3 and not are_kets(states):
        return qfi_and_cotangent(states)[0]
    return matrix_and_pull_back(states)[0][..., 0, 0]


def qfi_and_cotangent(states: Array) -> tuple[Array, Array]:
    """Return the QFI (...) of states (..., 2, size), and its gradient by the states."""
    if states.shape[-1] == 3 and not are_kets(states):
        from qctrl.metrology.qubit_fisher import fill_qfi  # numba is slow to load.

        values = np.empty(states.shape[:-2])
        cotangent = np.empty(states.shape)
        fill_qfi(states.ravel(), values.ravel(), cotangent.ravel())
        return values, cotangent
    matrix, pull_back = matrix_and_pull_back(states)
    return matrix[..., 0, 0], pull_back(np.ones((1, 1)))


def qfi_figure_of_merit(states: Array) -> tuple[Array, Array]:
    """Return the QFI (n,) of states (n, 1, 2, size), and its gradient by the states.

    This is the form in which the engine takes a figure of merit.
    """
    values, cotangent = qfi_and_cotangent(states)
    return values[:, 0], cotangent


def _overlaps(kets: Array) -> Array:
    """Return ⟨ψ|∂_aψ⟩, as (..., parameters, 1)."""
    return kets[..., 1:, :] @ kets[..., 0, :, None].conj()


def _qfim_of_kets(kets: Array) -> tuple[Array, Callable[[Array], Array]]:
    """Return the QFI matrix of kets, and a function that backpropagates through it.

    F_ab = 4 Re (⟨∂_aψ|∂_bψ⟩ − ⟨∂_aψ|ψ⟩⟨ψ|∂_bψ⟩).
    """
    orthogonal = tangents(kets)

    def pull_back(weights: Array) -> Array:
        by_ket = -_overlaps(kets).conj().swapaxes(-1, -2) @ weights @ kets[..., 1:, :]
        return 8 * np.concatenate([by_ket, weights @ orthogonal], axis=-2)

    return 4 * (orthogonal.conj() @ orthogonal.swapaxes(-1, -2)).real, pull_back


def _qfim_of_coordinates(states: Array) -> tuple[Array, Callable[[Array], Array]]:
    """Return the QFI matrix of coordinates, and a function that backpropagates through it.

    F = max_L (2 Tr ∂ρ L − Tr ρ L²), so L is held fixed when differentiating. No eigenvector is
    differentiated, and equal or zero eigenvalues need no care.
    """
    blocks = slds_by_block(states)

    def pull_back(weights: Array) -> Array:
        gradients = []
        for slds in blocks:
            weighted = np.einsum("...ab,...bij->...aij", weights, slds)
            by_rho = -(slds @ weighted).sum(axis=-3, keepdims=True)
            gradients.append(np.concatenate([by_rho, 2 * weighted], axis=-3))
        return coordinates_like(states, gradients) / 2

    matrix = states[..., 1:, :] @ coordinates_like(states, blocks).swapaxes(-1, -2) / 2
    return (matrix + matrix.swapaxes(-1, -2)) / 2, pull_back
