"""States with their derivatives by the parameters, as arrays (..., 1 + parameters, size).

A complex array holds kets: ψ, then each ∂ψ/∂θ_a. A real one holds the coordinates of ρ and of each
∂ρ/∂θ_a. They are Bloch coordinates, or block coordinates for many spins with local noise.

A *cotangent* is the derivative of a figure of merit by a state, and has the state's shape: the
figure of merit changes by Re Σ cotangent* × change.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from qctrl.core.arrays import Array
from qctrl.quantum import bloch
from qctrl.quantum.blocks import Blocks, blocks_of_size

# Eigenvalues of ρ below this are rounding error: the state has no support there.
EIGENVALUE_FLOOR = 1e-12


def are_kets(states: Array) -> bool:
    """Return whether `states` holds kets, and not Bloch coordinates."""
    return states.dtype.kind == "c"


def blocks_of(states: Array) -> Blocks | None:
    """Return the blocks of `states`, or None if they are kets or Bloch coordinates."""
    return None if are_kets(states) else blocks_of_size(states.shape[-1])


def levels_of(states: Array) -> int:
    """Return the dimension d of the system that has these `states`."""
    if blocks := blocks_of(states):
        return blocks.slices[-1].stop
    return states.shape[-1] if are_kets(states) else math.isqrt(states.shape[-1] + 1)


def matrices_of(states: Array) -> Array:
    """Return ρ and each ∂ρ/∂θ_a, as (..., 1 + parameters, d, d)."""
    if blocks_of(states):
        return block_diagonal(matrices_by_block(states))
    if not are_kets(states):
        return bloch.matrices(states)
    operators = states[..., None] * states[..., :1, None, :].conj()
    operators[..., 1:, :, :] += operators[..., 1:, :, :].conj().swapaxes(-1, -2)
    return operators


def matrices_by_block(states: Array) -> list[Array]:
    """Return the blocks along the diagonal of `matrices_of(states)`. Most systems have only one."""
    blocks = blocks_of(states)
    return blocks.matrices(states) if blocks else [matrices_of(states)]


def coordinates_like(states: Array, matrices: Sequence[Array]) -> Array:
    """Return the coordinates of operators that are given by block, of the kind of `states`."""
    blocks = blocks_of(states)
    return blocks.coordinates(matrices) if blocks else bloch.coordinates(matrices[0])


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """Return the matrices (..., d, d) that have these `blocks` along the diagonal."""
    if len(blocks) == 1:
        return blocks[0]
    levels = sum(block.shape[-1] for block in blocks)
    matrices = np.zeros((*blocks[0].shape[:-2], levels, levels), complex)
    first = 0
    for block in blocks:
        end = first + block.shape[-1]
        matrices[..., first:end, first:end] = block
        first = end
    return matrices


def coordinates_of(states: Array) -> Array:
    """Return `states` as coordinates (..., 1 + parameters, size). Kets get Bloch coordinates."""
    return bloch.coordinates(matrices_of(states)) if are_kets(states) else states


def populations(states: Array) -> Array:
    """Return the diagonal of ρ, as (..., d)."""
    if are_kets(states):
        return np.abs(states[..., 0, :]) ** 2
    return bloch.diagonal(states[..., 0, :]) + 1 / levels_of(states)


def cotangent_of_kets(kets: Array, cotangent: Array) -> Array:
    """Backpropagate a `cotangent` from `coordinates_of(kets)` to the `kets`.

    The kets may lie in the first levels of a larger space, to which the `cotangent` belongs.
    """
    blocks = blocks_of(cotangent)
    operators = blocks.matrices(cotangent)[0] if blocks else bloch.matrices(cotangent, trace=0)
    operators = 4 * operators[..., : kets.shape[-1], : kets.shape[-1]]
    of_kets = (operators @ kets[..., :1, :, None])[..., 0]
    of_kets[..., 0, :] += (operators[..., 1:, :, :] @ kets[..., 1:, :, None])[..., 0].sum(axis=-2)
    return of_kets


def mean_of_realizations(states: Array, weights: Array | None) -> Array:
    """Return the coordinates of the mean state over the noise realisations.

    `states` is (..., realisations, 1 + parameters, size). `weights` (realisations,) add up to 1,
    and None stands for equal ones.
    """
    if not are_kets(states):
        return (
            states.mean(axis=-3)
            if weights is None
            else np.einsum("r,...rpi->...pi", weights, states)
        )
    bras = states[..., None, :, 0, :].conj() * _weights(states, weights)[:, None]
    operators = np.moveaxis(states, -3, -1) @ bras
    operators[..., 1:, :, :] *= 2  # The coordinates see only the Hermitian part.
    return bloch.coordinates(operators)


def cotangent_of_realizations(states: Array, weights: Array | None, cotangent: Array) -> Array:
    """Backpropagate a `cotangent` from `mean_of_realizations(states, weights)` to the `states`."""
    shares = _weights(states, weights)[:, None, None]
    if are_kets(states):
        return shares * cotangent_of_kets(states, cotangent[..., None, :, :])
    return shares * cotangent[..., None, :, :]


def _weights(states: Array, weights: Array | None) -> Array:
    """Return the `weights` of the realisations in `states`, which are equal if they are None."""
    return np.full(states.shape[-3], 1 / states.shape[-3]) if weights is None else weights
