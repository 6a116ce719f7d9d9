"""Real coordinates: ρ = 1/d + Σ r_i σ_i / 2, where r_i = Tr ρσ_i and Tr σ_iσ_j = 2δ_ij.

The σ_i are the generalised Gell-Mann matrices, so for a qubit r is the Bloch vector. A state of
the engine is an array (1 + parameters, d² − 1): r, then ∂r/∂θ_a for each parameter.
"""

from __future__ import annotations

import math
from functools import cache
from itertools import combinations

import numpy as np

from qctrl.core.arrays import Array


@cache
def basis(levels: int) -> Array:
    matrices = []
    for row, column in combinations(range(levels), 2):
        for entry in (1, -1j):
            sigma = np.zeros((levels, levels), dtype=complex)
            sigma[row, column], sigma[column, row] = entry, np.conj(entry)
            matrices.append(sigma)
    for last in range(1, levels):
        diagonal = [1] * last + [-last] + [0] * (levels - last - 1)
        matrices.append(np.diag(diagonal) * complex(math.sqrt(2 / (last * (last + 1)))))
    return np.array(matrices)


def coordinates(operators: Array) -> Array:
    """Tr(A σ_i) of Hermitian operators (..., d, d)."""
    levels = operators.shape[-1]
    flat_basis = basis(levels).reshape(-1, levels**2)
    return (operators.reshape(*operators.shape[:-2], levels**2) @ flat_basis.conj().T).real


def matrices(states: Array) -> Array:
    """ρ and each ∂ρ/∂θ_a, as (..., 1 + parameters, d, d)."""
    levels = math.isqrt(states.shape[-1] + 1)
    operators = np.tensordot(states, basis(levels) / 2, axes=1)
    operators[..., 0, :, :] += np.eye(levels) / levels
    return operators


def commutator_generator(hamiltonian: Array) -> Array:
    """[M | c] such that ρ̇ = −i[H, ρ] reads ṙ = M r + c."""
    inputs = _inputs(len(hamiltonian))
    return coordinates(-1j * (hamiltonian @ inputs - inputs @ hamiltonian)).T


def jump_generator(jump: Array) -> Array:
    """[M | c] for ρ̇ = A ρ A† − {A† A, ρ}/2."""
    inputs, adjoint = _inputs(len(jump)), jump.conj().T
    loss = adjoint @ jump / 2
    return coordinates(jump @ inputs @ adjoint - loss @ inputs - inputs @ loss).T


def _inputs(levels: int) -> Array:
    """What each r_i, and then the constant 1, contributes to ρ."""
    return np.concatenate([basis(levels) / 2, np.eye(levels)[None] / levels])
