"""The propagator for a mixed state of a few levels."""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array, Sparse
from qctrl.engine.propagators.chebyshev import ChebyshevPropagator
from qctrl.quantum.terms import Term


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
