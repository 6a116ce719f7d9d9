"""Helpers for sparse operators, and the limits on their size."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from qctrl.core.arrays import Array, Sparse

MAX_LEVELS = 1024
MAX_LEVELS_WITH_JUMPS = 64
# Up to here, the d² coordinates of a state are few enough to be listed, stored and learnt from.
FEW_LEVELS = 16

_MAX_CACHED = 256
_extremes_cache: dict[bytes, tuple[float, float]] = {}


def check_levels(levels: int) -> None:
    """Raise a `ValueError` if there are more `levels` than `MAX_LEVELS`."""
    if levels > MAX_LEVELS:
        size = f"{levels:,}" if levels.bit_length() < 64 else "countless"
        raise ValueError(f"has {size} levels; the limit is {MAX_LEVELS:,}")


def as_sparse(matrix: Any) -> Sparse:
    """Return a sparse complex copy, with sorted entries and no duplicates or zeros."""
    copy = Sparse(matrix, dtype=complex, copy=True)
    copy.sum_duplicates()
    copy.eliminate_zeros()
    return copy


def banded(values: Any, offset: int = 0) -> Sparse:
    """Return the matrix with `values` along the diagonal that is `offset` above the main one."""
    rows = np.arange(len(values))
    levels = len(values) + offset
    return as_sparse(Sparse((values, (rows, rows + offset)), shape=(levels, levels)))


def identity(levels: int) -> Sparse:
    return banded(np.ones(levels))


def kron(left: Sparse, right: Sparse) -> Sparse:
    return Sparse(sparse.kron(left, right, format="csr"))


def is_multiple_of_identity(operator: Sparse) -> bool:
    diagonal = operator.diagonal()
    return bool(np.count_nonzero(diagonal) == operator.nnz and np.all(diagonal == diagonal[0]))


def extremes(hamiltonian: Sparse) -> tuple[float, float]:
    """Return the lowest and the highest eigenvalue of a Hermitian operator.

    They take up to a second, and are cached, since a changed problem keeps most operators.
    """
    hamiltonian = as_sparse(hamiltonian)
    parts = hamiltonian.indptr, hamiltonian.indices, hamiltonian.data
    key = hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()
    if (cached := _extremes_cache.get(key)) is None:
        values = hamiltonian.diagonal().real
        if np.count_nonzero(values) < hamiltonian.nnz:
            is_real = not hamiltonian.data.imag.any()
            blocks = diagonal_blocks(hamiltonian.real if is_real else hamiltonian)
            values = np.concatenate([np.linalg.eigvalsh(block) for block in blocks])
        if len(_extremes_cache) >= _MAX_CACHED:
            _extremes_cache.clear()
        cached = _extremes_cache[key] = float(values.min()), float(values.max())
    return cached


def diagonal_blocks(operator: Sparse) -> Iterator[Array]:
    """Yield dense blocks along the diagonal, which together hold all the entries of `operator`.

    Its pattern of entries must be symmetric. Small blocks are merged.
    """
    levels = operator.shape[0]
    entries = operator.tocoo()
    reach = np.arange(levels)
    np.maximum.at(reach, entries.row, entries.col)
    first = 0
    for end in np.flatnonzero(np.maximum.accumulate(reach) == np.arange(levels)) + 1:
        if end - first >= MAX_LEVELS_WITH_JUMPS or end == levels:
            yield operator[first:end, first:end].toarray()
            first = int(end)


def same_matrix(first: Sparse, second: Sparse) -> bool:
    """Return whether two sparse matrices have the same shape and exactly the same entries."""
    return bool(first.shape == second.shape and not (first != second).nnz)
