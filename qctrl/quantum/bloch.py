"""Real coordinates: ρ = 1/d + Σ r_i σ_i / 2, where r_i = Tr ρσ_i and Tr σ_iσ_j = 2δ_ij.

The σ_i are the generalised Gell-Mann matrices, so for a qubit r is the Bloch vector.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from qctrl.core.arrays import Array


@cache
def basis(levels: int) -> Array:
    """The σ_i: two for each pair of levels, like σx and σy, and then the diagonal ones."""
    return 2 * matrices(np.eye(levels**2 - 1), trace=0)


def coordinates(operators: Array) -> Array:
    """Re Tr(A σ_i) of operators (..., d, d)."""
    levels = operators.shape[-1]
    (above, below), flat = _pairs(levels), operators.reshape(*operators.shape[:-2], levels**2)
    pairs = np.ascontiguousarray(flat[..., above].conj() + flat[..., below], complex).view(float)
    return np.concatenate([pairs, flat[..., :: levels + 1].real @ _diagonals(levels).T], axis=-1)


def matrices(states: Array, trace: float = 1) -> Array:
    """ρ, with this `trace`, and each ∂ρ/∂θ_a, as (..., 1 + parameters, d, d)."""
    levels = math.isqrt(states.shape[-1] + 1)
    (above, below), flat = _pairs(levels), np.empty((*states.shape[:-1], levels**2), complex)
    pairs = np.ascontiguousarray(states[..., : 1 - levels] / 2).view(complex)
    flat[..., above], flat[..., below] = pairs.conj(), pairs
    flat[..., :: levels + 1] = diagonal(states)
    flat[..., 0, :: levels + 1] += trace / levels
    return flat.reshape(*states.shape[:-1], levels, levels)


def diagonal(vectors: Array) -> Array:
    """The diagonal of Σ r_i σ_i / 2."""
    levels = math.isqrt(vectors.shape[-1] + 1)
    return vectors[..., 1 - levels :] @ _diagonals(levels) / 2


@cache
def _pairs(levels: int) -> tuple[Array, Array]:
    """Where each pair of levels is in a flattened matrix, above the diagonal and below it."""
    rows, columns = np.triu_indices(levels, 1)
    return rows * levels + columns, columns * levels + rows


@cache
def _diagonals(levels: int) -> Array:
    """Those of the last d − 1 of the σ_i: 1, …, 1, −n, 0, … for n ones, normalised."""
    ones = np.arange(1, levels)[:, None]
    places = np.arange(levels)
    return ((places < ones) - ones * (places == ones)) * np.sqrt(2 / (ones * (ones + 1)))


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
