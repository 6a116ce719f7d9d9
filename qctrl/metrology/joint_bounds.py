"""Bounds on Tr W Cov for several parameters, which one measurement must serve together.

Both bounds minimise Σ_c ⟨X_c²⟩, plus a penalty for X_c that do not commute, over Hermitian X_c with
Tr ∂_aρ X_c = B_ac, where W = B Bᵀ. Without the penalty, the minimum is Tr W F⁻¹. Holevo's bound is
reached by measuring many copies jointly. No measurement of single copies beats the bound of Nagaoka
and Hayashi.
"""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qctrl.core.arrays import Array
from qctrl.metrology import fisher
from qctrl.metrology.semidefinite import hermitian_basis, solve_sdp, svec
from qctrl.quantum.states import EIGENVALUE_FLOOR, are_kets, matrices_of

# At these sizes the solver takes a few seconds. For Holevo's bound, the size is
# pairs of levels × (1 + parameters)⁴. For the other, it is (1 + parameters) × levels.
_MAX_HOLEVO_SIZE = 2e5
_MAX_NAGAOKA_SIZE = 32
# An eigenvalue this far below the largest counts as zero. The smallest eigenvalue of F dominates
# the bounds, so it is dropped only if it is a rounding error. The smallest of W matters least.
_FISHER_TOLERANCE = 1e-14
_WEIGHT_TOLERANCE = 1e-9


class JointBounds(NamedTuple):
    """The bounds `quantum` = Tr W F⁻¹ ≤ `holevo` ≤ `nagaoka_hayashi`.

    A bound that could not be computed is None, and `left_out` then gives the reason.
    """

    quantum: float | None = None
    holevo: float | None = None
    nagaoka_hayashi: float | None = None
    left_out: str | None = None


def joint_bounds(state: Array, weights: Array) -> JointBounds:
    """Return the bounds on Tr W Cov for a state (1 + parameters, size) and the `weights` W.

    Every combination of parameters that W weighs must be estimable from the state.
    """
    information = fisher.qfim(state)
    scales = np.sqrt(np.diag(information))
    scales = np.where(scales > 0, scales, 1)
    # Change to parameters whose QFI matrix is the identity.
    values, vectors = _nonzero_eigenpairs(information / np.outer(scales, scales), _FISHER_TOLERANCE)
    change = vectors / np.sqrt(values) / scales[:, None]
    values, vectors = _nonzero_eigenpairs(change.T @ weights @ change, _WEIGHT_TOLERANCE)
    quantum = float(values.sum())
    targets = vectors * np.sqrt(values / quantum)
    if len(values) == 1:
        return JointBounds(quantum, quantum, quantum)

    populations, slopes = _in_eigenbasis(state)
    slopes = np.tensordot(change.T, slopes, 1)
    levels = len(populations)
    blocks = 1 + len(values)
    if levels * (levels + 1) / 2 * blocks**4 > _MAX_HOLEVO_SIZE:
        return JointBounds(quantum, left_out=f"too large for the solver, at {levels} levels")
    holevo = nagaoka = _holevo(populations, slopes, targets)
    reason = "the solver did not converge"
    # For a pure state, joint measurements gain nothing (Matsumoto 2002).
    if populations[-1] < 1 - 1e3 * EIGENVALUE_FLOOR:
        nagaoka = None
        if blocks * levels <= _MAX_NAGAOKA_SIZE:
            nagaoka = _nagaoka_hayashi(populations, slopes, targets)
        else:
            reason = f"too large for the solver, at {levels} levels"
    # Undo the scaling of `targets`, and keep the bounds in order despite the solver's error.
    holevo = holevo and quantum * max(holevo, 1)
    nagaoka = nagaoka and max(quantum * nagaoka, holevo or quantum)
    return JointBounds(quantum, holevo, nagaoka, None if holevo and nagaoka else reason)


def _nonzero_eigenpairs(matrix: Array, tolerance: float) -> tuple[Array, Array]:
    """Return the nonzero eigenvalues of a positive matrix, and their eigenvectors as columns."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > tolerance * values[-1]
    return values[kept], vectors[:, kept]


def _in_eigenbasis(state: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of ρ, and each ∂ρ in the eigenbasis of ρ.

    Both are restricted to the joint support of ρ and the ∂ρ, since the bounds depend on no more.
    """
    if are_kets(state):
        state = state @ np.linalg.qr(state.T)[0].conj()
    operators = matrices_of(state)
    norms = np.linalg.norm(operators, axis=(1, 2), keepdims=True)
    columns = np.hstack(list(operators / np.maximum(norms, 1e-300)))
    space, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    space = space[:, singular_values > EIGENVALUE_FLOOR]
    populations, vectors = np.linalg.eigh(space.conj().T @ operators[0] @ space)
    space = space @ vectors
    populations = np.where(populations > EIGENVALUE_FLOOR, populations, 0)
    return populations, space.conj().T @ operators[1:] @ space


def _holevo(populations: Array, slopes: Array, targets: Array) -> float | None:
    """Return the Holevo bound, or None if the solver fails.

    It is the minimum of Tr V over real V ⪰ Z, where Z_cc' = Tr ρ X_c X_c'. `populations` (d,) and
    `slopes` (parameters, d, d) are ρ and the ∂ρ in the eigenbasis of ρ, and `targets` is B.

    Z is a sum over pairs of levels i ≤ l, each in the entries x_c = ⟨l|X_c|i⟩ alone. So each pair
    has a small block [[H, x], [x†, 1]] ⪰ 0, with x scaled by the root of its weight. A last block
    holds V − Z, whose imaginary part must cancel that of Z.
    """
    count = targets.shape[1]
    first, second = np.triu_indices(len(populations))
    sums = populations[first] + populations[second]
    first = first[sums > 0]
    second = second[sums > 0]
    sums = sums[sums > 0]
    entries = np.where(first < second, 2, np.sqrt(2)) * slopes[:, first, second] / np.sqrt(sums)
    contrasts = np.append((populations[second] - populations[first]) / sums, 1)

    units = np.eye((count + 1) ** 2).reshape(count + 1, count + 1, count + 1, count + 1)
    unbiased = np.pad(entries, [(0, 0), (0, 1)])[:, None, :, None, None] * units[-1, :-1, None]
    above = np.triu_indices(count, 1)
    imaginary = 1j * units[above][:, None] * contrasts[:, None, None]
    dense = np.concatenate([unbiased.reshape(-1, *imaginary.shape[1:]), imaginary])
    dense = svec((dense + dense.conj().swapaxes(-1, -2)) / 2).reshape(len(dense), -1)
    corners = sparse.kron(sparse.eye(len(contrasts)), svec(units[-1, -1])[None])
    values = np.concatenate([targets.ravel(), np.zeros(len(imaginary)), np.ones(len(contrasts))])
    costs = np.tile(np.diag([1.0] * count + [0.0]), (len(contrasts), 1, 1))
    return solve_sdp(costs, sparse.vstack([sparse.csr_matrix(dense), corners]), values)


def _nagaoka_hayashi(populations: Array, slopes: Array, targets: Array) -> float | None:
    """Return the Nagaoka–Hayashi bound, or None if the solver fails.

    It is the minimum of Σ_c Tr ρ L_cc subject to [[L, X], [Xᵀ, 1]] ⪰ 0, all of whose blocks are
    Hermitian. The arguments are those of `_holevo`.

    The rows of L and X are scaled by √ρ, and Tr ∂ρ X is written as Re Tr ρ SLD X. All numbers are
    then of order one, however nearly pure the state is.
    """
    count = targets.shape[1]
    levels = len(populations)
    basis = hermitian_basis(levels)
    sums = populations[:, None] + populations
    rho_times_slds = (
        2 * slopes * np.divide(populations[:, None], sums, out=0 * sums, where=sums > 0)
    )

    def embed(row: int, column: int, blocks: Array) -> Array:
        """Return the Hermitian part of a matrix that is zero but for one block, for each block."""
        embedded = np.zeros((len(blocks), count + 1, levels, count + 1, levels), complex)
        embedded[:, row, :, column] = blocks
        embedded = embedded.reshape(len(blocks), (count + 1) * levels, -1)
        return (embedded + embedded.conj().swapaxes(1, 2)) / 2

    conditions = [(embed(count, count, basis), np.einsum("nii->n", basis).real)]
    conditions += [(embed(c, count, rho_times_slds), targets[:, c]) for c in range(count)]
    conditions += [
        (embed(row, column, 1j * basis), np.zeros(len(basis)))
        for row, column in combinations(range(count + 1), 2)
    ]
    matrices, values = map(np.concatenate, zip(*conditions, strict=True))
    roots = np.append(
        np.tile(np.maximum(populations, EIGENVALUE_FLOOR**2) ** 0.5, count), np.ones(levels)
    )
    rows = svec(matrices / np.outer(roots, roots))
    norms = np.linalg.norm(rows, axis=1)
    costs = np.diag(np.arange(len(roots)) < count * levels)
    return solve_sdp(costs[None].astype(float), rows / norms[:, None], values / norms)
