"""Bloch coordinates: ρ = 1/d + Σ r_i σ_i / 2, where r_i = Tr ρσ_i and Tr σ_iσ_j = 2δ_ij.

The σ_i are the generalised Gell-Mann matrices, so for a qubit r is the Bloch vector.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from qctrl.core.arrays import Array


@cache
def basis(levels: int) -> Array:
    """Return the σ_i as (d² − 1, d, d).

    There are two for each pair of levels, like σx and σy, and then the diagonal ones.
    """
    return 2 * matrices(np.eye(levels**2 - 1), trace=0)


def coordinates(operators: Array) -> Array:
    """Return the coordinates Re Tr(A σ_i), as (..., d² − 1), of operators A (..., d, d)."""
    levels = operators.shape[-1]
    (above, below) = _off_diagonal_indices(levels)
    flat = operators.reshape(*operators.shape[:-2], levels**2)
    pairs = np.ascontiguousarray(flat[..., above].conj() + flat[..., below], complex).view(float)
    return np.concatenate([pairs, flat[..., :: levels + 1].real @ _diagonals(levels).T], axis=-1)


def matrices(states: Array, trace: float = 1) -> Array:
    """Return ρ, with this `trace`, and each ∂ρ/∂θ_a, as (..., 1 + parameters, d, d).

    `states` holds their coordinates, as (..., 1 + parameters, d² − 1).
    """
    levels = math.isqrt(states.shape[-1] + 1)
    (above, below) = _off_diagonal_indices(levels)
    flat = np.empty((*states.shape[:-1], levels**2), complex)
    pairs = np.ascontiguousarray(states[..., : 1 - levels] / 2).view(complex)
    flat[..., above] = pairs.conj()
    flat[..., below] = pairs
    flat[..., :: levels + 1] = diagonal(states)
    flat[..., 0, :: levels + 1] += trace / levels
    return flat.reshape(*states.shape[:-1], levels, levels)


def diagonal(vectors: Array) -> Array:
    """Return the diagonal (..., d) of Σ r_i σ_i / 2, for `vectors` r (..., d² − 1)."""
    levels = math.isqrt(vectors.shape[-1] + 1)
    return vectors[..., 1 - levels :] @ _diagonals(levels) / 2


@cache
def _off_diagonal_indices(levels: int) -> tuple[Array, Array]:
    """Return the indices of each pair of levels in a flat matrix, above and below the diagonal."""
    rows, columns = np.triu_indices(levels, 1)
    return rows * levels + columns, columns * levels + rows


@cache
def _diagonals(levels: int) -> Array:
    """Return the diagonals (d − 1, d) of the last d − 1 of the σ_i.

    Diagonal n is 1, …, 1, −n, 0, … with n ones, normalised.
    """
    ones = np.arange(1, levels)[:, None]
    indices = np.arange(levels)
    return ((indices < ones) - ones * (indices == ones)) * np.sqrt(2 / (ones * (ones + 1)))


def commutator_generator(hamiltonian: Array) -> Array:
    """Return the matrix [M | c] such that ρ̇ = −i[H, ρ] reads ṙ = M r + c."""
    operators = _affine_basis(len(hamiltonian))
    return coordinates(-1j * (hamiltonian @ operators - operators @ hamiltonian)).T


def jump_generator(jump: Array) -> Array:
    """Return the matrix [M | c] such that ρ̇ = A ρ A† − {A† A, ρ}/2 reads ṙ = M r + c."""
    operators = _affine_basis(len(jump))
    adjoint = jump.conj().T
    loss = adjoint @ jump / 2
    return coordinates(jump @ operators @ adjoint - loss @ operators - operators @ loss).T


def _affine_basis(levels: int) -> Array:
    """Return the matrices (d², d, d) that each r_i, and then the constant 1, multiplies in ρ."""
    return np.concatenate([basis(levels) / 2, np.eye(levels)[None] / levels])
