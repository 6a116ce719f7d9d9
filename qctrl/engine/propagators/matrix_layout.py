"""Sparse operators, laid out as the kernels take them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qctrl.core.arrays import Array, Sparse

# Σ_i coefficient_i × operator_i, as the operators by their i.
Combination = Mapping[int, Any]


def lay_out(
    matrices: Sequence[Combination], size: int, parts: int, tables: Sequence[Combination] = ()
) -> tuple[Any, ...]:
    """The fields of `Matrices` of `size` rows, with 1 value for each entry, or 2 `parts`.

    The values of the dense, real `tables` follow, from a multiple of four on.
    """
    starts, columns, weights, entries = [], [], _Weights(), 0
    for combination in matrices:
        found = {index: Sparse(operator).tocoo() for index, operator in combination.items()}
        keys = {index: one.row.astype(int) * size + one.col for index, one in found.items()}
        pattern = np.unique(np.concatenate([np.zeros(0, int), *keys.values()]))
        starts.append(entries + np.searchsorted(pattern, size * np.arange(size + 1)))
        columns.append(pattern % size)
        for index, one in found.items():
            places = parts * (entries + np.searchsorted(pattern, keys[index]))
            for part, values in enumerate((one.data.real, one.data.imag)[:parts]):
                weights.add(index, places + part, values)
        entries += len(pattern)
    count = parts * entries + (-parts * entries % 4 if tables else 0)
    for combination in tables:
        for index, table in combination.items():
            weights.add(index, count + np.arange(size * size), table)
        count += size * size
    pattern_fields = np.array(starts, np.uint32), np.concatenate(columns).astype(np.uint32)
    return *pattern_fields, *weights.by_coefficient(), count


class _Weights:
    def __init__(self) -> None:
        self._parts: list[tuple[Array, Array, Array]] = []
        self._coefficients = 0

    def add(self, coefficient: int, places: Array, weights: Array) -> None:
        kept = weights != 0
        self._parts.append((np.full(kept.sum(), coefficient), places[kept], weights[kept]))
        self._coefficients = max(self._coefficients, coefficient + 1)

    def by_coefficient(self) -> tuple[Array, Array, Array]:
        owners, places, weights = map(np.concatenate, zip(*self._parts, strict=True))
        order = np.argsort(owners, kind="stable")
        starts = np.searchsorted(owners[order], np.arange(self._coefficients + 1))
        return starts.astype(np.uint32), places[order].astype(np.uint32), weights[order]
