"""Semidefinite programs over Hermitian matrices, solved by Clarabel."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from qctrl.core.arrays import Array

# The two sides of a solution must agree to this share.
_MAX_DUALITY_GAP = 1e-5


@cache
def hermitian_basis(size: int) -> Array:
    """size² matrices that span the Hermitian ones."""
    units = np.eye(size * size).reshape(-1, size, size)
    units = np.triu(units) + 1j * np.tril(units, -1)
    return units + units.conj().swapaxes(1, 2)


def svec(matrices: Array) -> Array:
    """Hermitian (…, n, n) as the solver takes them: the triangle of [[Re, −Im], [Im, Re]]."""
    real = np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])
    rows, columns = np.tril_indices(real.shape[-1])
    return real[..., rows, columns] * np.where(rows == columns, 1, np.sqrt(2))


def solve_sdp(costs: Array, conditions: Any, values: Array) -> float | None:
    """The least Σ_b Tr C_b Y_b over Y_b ⪰ 0, for which each Σ_b Tr A_b Y_b has its one of `values`.

    `costs` (blocks, n, n) are the C_b. A row of `conditions` has the `svec` A_b, one after
    another. The dual is solved: the most of values · y with C − Σ y A ⪰ 0. None if that fails.
    """
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix((len(values), len(values))),
        -values,
        sparse.csc_matrix(conditions.T),
        svec(costs).ravel(),
        [clarabel.PSDTriangleConeT(2 * costs.shape[-1])] * len(costs),
        settings,
    ).solve()
    gap = abs(solution.obj_val - solution.obj_val_dual)
    is_solved = str(solution.status).endswith("Solved") and gap <= _MAX_DUALITY_GAP * abs(
        solution.obj_val
    )
    return -float(solution.obj_val) if is_solved else None
