"""The propagators that hold the Liouvillian as a sparse matrix: for few levels, or many spins."""

from __future__ import annotations

from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from qctrl.core.arrays import Array, Sparse
from qctrl.engine.model import Segments
from qctrl.engine.propagators.chebyshev import ChebyshevPropagator, maybe_adjoint
from qctrl.engine.propagators.matrix_layout import Combination, lay_out
from qctrl.quantum.matrices import identity, kron
from qctrl.quantum.terms import Term

# A series is summed to this share of the tolerance, which leaves room for thousands of segments.
_SHARE_OF_TOLERANCE = 1e-5
_SEGMENTS_AT_ONCE = 256


class SparsePropagator(ChebyshevPropagator):
    """Evolves Bloch coordinates under a sparse Liouvillian by a Chebyshev series.

    The trace is appended as a last coordinate, which makes the equation linear.
    """

    kernel = "sparse"
    parts = 1
    rows_at_once = 4

    def _to_vectors(self, pairs: Array, trace: int) -> Array:
        vectors = np.empty((len(pairs), self._size, 2))
        vectors[:, :-1] = pairs.swapaxes(1, 2)
        vectors[:, -1] = trace, 0
        return vectors.reshape(len(pairs), -1)

    def _to_pairs(self, vectors: Array) -> Array:
        return vectors.reshape(len(vectors), -1, 2)[:, :-1].swapaxes(1, 2).copy()

    def _operator(self, term: Term) -> Sparse:
        # Drop the rounding error that is left where sums over the basis cancel.
        table = np.where(np.abs(term.table) > 1e-16 * np.abs(term.table).max(), term.table, 0.0)
        return Sparse(np.vstack([table, np.zeros(self._size)]))

    @property
    def _size(self) -> int:
        return self.model.levels**2

    @property
    def _product_cost(self) -> float:
        return 5 + 0.17 * sum(self._entry_counts) + 0.8 * self._size


class BlockPropagator(ChebyshevPropagator):
    """Evolves the block coordinates of many spins in the same way, but one pulse at a time.

    Four pulses in the lanes would not fit in memory at 100 spins, and a line search has only one.
    So the lanes hold the two coordinates of an entry of ρ, and their slopes.
    """

    kernel = "sparse_pairs"
    parts = 1

    def _to_vectors(self, pairs: Array, trace: int) -> Array:
        return pairs.reshape(len(pairs), 2, -1, 2).swapaxes(1, 2).reshape(len(pairs), -1)

    def _to_pairs(self, vectors: Array) -> Array:
        return vectors.reshape(len(vectors), -1, 2, 2).swapaxes(1, 2).reshape(len(vectors), 2, -1)

    def _operator(self, term: Term) -> Sparse:
        assert self.model.blocks is not None
        return self.model.blocks.generator(term)

    def _generator(self, adjoint: bool) -> tuple[Any, ...]:
        generator, slope = self._with_slope(maybe_adjoint(self._operator, adjoint))
        # Most jumps scale both coordinates of a pair alike. Such a tile needs only one value, and
        # reading the values is what limits the speed.
        is_general = reduce(add, map(_distance_from_scalar_tiles, generator.values())).astype(bool)
        tiles = {}
        scalars = {}
        for index, each in generator.items():
            scalars[index] = each[::2, ::2] - each[::2, ::2].multiply(is_general)
            tiles[index] = each - kron(scalars[index], Sparse(np.eye(2)))
        return lay_out(
            [tiles, slope, scalars], self._size // 2, self.parts, tiles=[2, 2, 1], rows_together=4
        )

    def _varying(self, terms: Combination) -> tuple[Any, ...]:
        return lay_out([terms], self._size // 2, self.parts, tiles=[2])

    def _rotations(self, segments: Segments) -> Array:
        # Gershgorin's discs bound the spectrum of H. For a rotation they are all but exact, where
        # the sum over the terms is up to √3 times too large.
        weights, is_diagonal, sum_rows = self._hamiltonian_entries
        rows, count, _ = segments.varying.shape
        bounds = np.empty((rows, count))
        steady = np.broadcast_to(segments.steady, (rows, segments.steady.shape[1]))
        for row, varying in enumerate(segments.varying):
            constant = np.tile(np.append(1, steady[row]), (count, 1))
            coefficients = np.hstack([constant, varying])
            for first in range(0, count, _SEGMENTS_AT_ONCE):
                chunk = slice(first, first + _SEGMENTS_AT_ONCE)
                entries = weights @ coefficients[chunk].T
                centers = entries[is_diagonal].real
                radii = sum_rows @ np.abs(entries)
                bounds[row, chunk] = (centers + radii).max(axis=0) - (centers - radii).min(axis=0)
        return bounds

    @cached_property
    def _hamiltonian_entries(self) -> tuple[Sparse, Array, Sparse]:
        """The terms' entries of H (entries, terms), a mask of the diagonal, and the sum over a row.

        That sum (levels, entries) leaves out the diagonal.
        """
        hamiltonians = [term.hamiltonian for term in self.model.terms]
        rows, columns = sum(map(abs, hamiltonians), identity(self.model.levels)).nonzero()
        weights = np.column_stack([np.ravel(each[rows, columns]) for each in hamiltonians])
        is_diagonal = rows == columns
        sum_rows = Sparse((1.0 - is_diagonal, (rows, np.arange(len(rows)))))
        return Sparse(weights), is_diagonal, sum_rows

    @property
    def _series_tolerance(self) -> float:
        return max(_SHARE_OF_TOLERANCE * self.model.tolerance, super()._series_tolerance)

    @property
    def _size(self) -> int:
        assert self.model.blocks is not None
        return self.model.blocks.size

    @property
    def _product_cost(self) -> float:
        return 0.25 * sum(self._entry_counts) + self._size

    def _scratch_size(self) -> int:
        return int(self._kernels.WORK)


def _distance_from_scalar_tiles(matrix: Sparse) -> Sparse:
    """Return how far each 2 × 2 tile of `matrix` is from a multiple of the identity."""
    off_diagonal = abs(matrix[::2, 1::2]) + abs(matrix[1::2, ::2])
    return abs(matrix[::2, ::2] - matrix[1::2, 1::2]) + off_diagonal
