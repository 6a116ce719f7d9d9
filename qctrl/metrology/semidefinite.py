"""Semidefinite programs over Hermitian matrices, solved by Clarabel."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from qctrl.core.arrays import Array

# The primal and the dual objective must agree to this relative error.
_MAX_DUALITY_GAP = 1e-5


@cache
def hermitian_basis(size: int) -> Array:
    """Return a basis (size², size, size) of the Hermitian matrices."""
    units = np.eye(size * size).reshape(-1, size, size)
    units = np.triu(units) + 1j * np.tril(units, -1)
    return units + units.conj().swapaxes(1, 2)


def svec(matrices: Array) -> Array:
    """Return Hermitian matrices (..., n, n) as the vectors that the solver takes.

    A vector is the lower triangle of [[Re, −Im], [Im, Re]], with √2 on the off-diagonal entries.
    """
    real = np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])
    rows, columns = np.tril_indices(real.shape[-1])
    return real[..., rows, columns] * np.where(rows == columns, 1, np.sqrt(2))


def solve_sdp(costs: Array, conditions: Any, values: Array) -> float | None:
    """Return the minimum of a semidefinite program, or None if the solver fails.

    The program minimises Σ_b Tr C_b Y_b over Y_b ⪰ 0, subject to Σ_b Tr A_kb Y_b = values[k].
    `costs` (blocks, n, n) are the C_b. Row k of `conditions` has the `svec` of each A_kb in turn.

    The solver is given the dual, which maximises values · y subject to C − Σ_k y_k A_k ⪰ 0.
    """
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix((len(values), len(values))),
        -values,
        sparse.csc_matrix(conditions.T),
        svec(costs).ravel(),
        [clarabel.PSDTriangleConeT(2 * costs.shape[-1])] * len(costs),
        settings,
    ).solve()
    gap = abs(solution.obj_val - solution.obj_val_dual)
    is_accurate = gap <= _MAX_DUALITY_GAP * abs(solution.obj_val)
    is_solved = str(solution.status).endswith("Solved") and is_accurate
    return -float(solution.obj_val) if is_solved else None
