"""States with their derivatives by the parameters, as arrays (..., 1 + parameters, size).

A complex array holds kets: ψ, then each ∂ψ/∂θ_a. A real one holds the Bloch coordinates of ρ and of
each ∂ρ/∂θ_a. A *cotangent* is the derivative of a figure of merit by a state, and has the state's
shape: the figure of merit changes by Re Σ cotangent* × change.
"""

from __future__ import annotations

import math

import numpy as np

from qctrl.core.arrays import Array
from qctrl.quantum import bloch

# Eigenvalues of ρ below this are rounding error: the state has no support there.
EIGENVALUE_FLOOR = 1e-12


def are_kets(states: Array) -> bool:
    """Return whether `states` holds kets, and not Bloch coordinates."""
    return states.dtype.kind == "c"


def levels_of(states: Array) -> int:
    """Return the dimension d of the system that has these `states`."""
    return states.shape[-1] if are_kets(states) else math.isqrt(states.shape[-1] + 1)


def matrices_of(states: Array) -> Array:
    """Return ρ and each ∂ρ/∂θ_a, as (..., 1 + parameters, d, d)."""
    if not are_kets(states):
        return bloch.matrices(states)
    operators = states[..., None] * states[..., :1, None, :].conj()
    operators[..., 1:, :, :] += operators[..., 1:, :, :].conj().swapaxes(-1, -2)
    return operators


def coordinates_of(states: Array) -> Array:
    """Return `states` as Bloch coordinates (..., 1 + parameters, d² − 1)."""
    return bloch.coordinates(matrices_of(states)) if are_kets(states) else states


def populations(states: Array) -> Array:
    """Return the diagonal of ρ, as (..., d)."""
    if are_kets(states):
        return np.abs(states[..., 0, :]) ** 2
    return bloch.diagonal(states[..., 0, :]) + 1 / levels_of(states)


def cotangent_of_kets(kets: Array, cotangent: Array) -> Array:
    """Backpropagate a `cotangent` from `coordinates_of(kets)` to the `kets`."""
    operators = 4 * bloch.matrices(cotangent, trace=0)
    of_kets = (operators @ kets[..., :1, :, None])[..., 0]
    of_kets[..., 0, :] += (operators[..., 1:, :, :] @ kets[..., 1:, :, None])[..., 0].sum(axis=-2)
    return of_kets


def mean_of_realizations(states: Array, weights: Array | None) -> Array:
    """Return the Bloch coordinates of the mean state over the noise realisations.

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
