"""The layout of sparse operators in the arrays that the Chebyshev kernels take."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qctrl.core.arrays import Array, Sparse

# A sum Σ_i coefficient_i × operator_i, as a mapping from i to the operator.
Combination = Mapping[int, Any]


def lay_out(
    matrices: Sequence[Combination],
    size: int,
    parts: int,
    tables: Sequence[Combination] = (),
    tiles: Sequence[int] | None = None,
    rows_together: int = 1,
) -> tuple[Any, ...]:
    """Return the fields of the `Matrices` that hold these `matrices` of `size` rows.

    Each entry has `parts` values: 1 if it is real, and 2 if it is complex. The values of the dense,
    real `tables` follow, from a multiple of four on.

    If a matrix has `tiles` of n > 1, it is n times as large. Each of its entries is then a dense
    square of n rows, whose values are in the order of the rows. Each group of `rows_together` rows
    is padded with zeros until its rows have equally many entries.
    """
    starts = []
    columns = []
    weights = _Weights()
    entries = 0
    count = 0
    for combination, tile in zip(matrices, tiles or [1] * len(matrices), strict=True):
        operators = {index: Sparse(operator).tocoo() for index, operator in combination.items()}
        keys = {
            index: operator.row.astype(int) // tile * size + operator.col // tile
            for index, operator in operators.items()
        }
        pattern = np.unique(np.concatenate([np.zeros(0, int), *keys.values()]))
        row_starts, positions = _padded_rows(pattern // size, size, rows_together)
        starts.append(entries + row_starts)
        columns.append(np.repeat(np.arange(size), np.diff(row_starts)))
        columns[-1][positions] = pattern % size
        for index, operator in operators.items():
            in_tile = operator.row % tile * tile + operator.col % tile
            position = positions[np.searchsorted(pattern, keys[index])]
            places = count + parts * (tile**2 * position + in_tile)
            for part, values in enumerate((operator.data.real, operator.data.imag)[:parts]):
                weights.add(index, places + part, values)
        entries += int(row_starts[-1])
        count += parts * tile**2 * int(row_starts[-1])
    count += -count % 4 if tables else 0
    for combination in tables:
        for index, table in combination.items():
            weights.add(index, count + np.arange(size * size), table)
        count += size * size
    pattern_fields = np.array(starts, np.uint32), np.concatenate(columns).astype(np.uint32)
    return *pattern_fields, *weights.by_coefficient(), count


def _padded_rows(rows: Array, size: int, together: int) -> tuple[Array, Array]:
    """Return where each padded row starts, and the position of each entry of the sorted `rows`."""
    unpadded = np.searchsorted(rows, np.arange(size + 1))
    lengths = np.diff(unpadded).reshape(-1, together).max(axis=1).repeat(together)
    starts = np.append(0, np.cumsum(lengths))
    return starts, np.arange(len(rows)) + (starts - unpadded)[rows]


class _Weights:
    """Collects the weight with which each coefficient contributes to each value."""

    def __init__(self) -> None:
        self._parts: list[tuple[Array, Array, Array]] = []
        self._coefficients = 0

    def add(self, coefficient: int, places: Array, weights: Array) -> None:
        """Record the nonzero `weights` of one coefficient in the values at `places`."""
        nonzero = weights != 0
        self._parts.append((np.full(nonzero.sum(), coefficient), places[nonzero], weights[nonzero]))
        self._coefficients = max(self._coefficients, coefficient + 1)

    def by_coefficient(self) -> tuple[Array, Array, Array]:
        """Return the fields `coefficient_starts`, `places` and `weights` of `Matrices`."""
        coefficients, places, weights = map(np.concatenate, zip(*self._parts, strict=True))
        order = np.argsort(coefficients, kind="stable")
        starts = np.searchsorted(coefficients[order], np.arange(self._coefficients + 1))
        return starts.astype(np.uint32), places[order].astype(np.uint32), weights[order]
