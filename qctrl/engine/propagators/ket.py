"""The propagator for a pure state of more than two levels."""

from __future__ import annotations

from qctrl.core.arrays import Array, Sparse
from qctrl.engine.propagators.chebyshev import ChebyshevPropagator
from qctrl.quantum.terms import Term


class KetPropagator(ChebyshevPropagator):
    """Evolves a ket under −iH by a Chebyshev series."""

    kernel = "ket"
    # A ket may take any global phase, so the spectrum can be centred.
    spectral_ratio = 0.5

    def _to_vectors(self, pairs: Array, trace: int) -> Array:
        return pairs.swapaxes(1, 2).copy().view(float).reshape(len(pairs), -1)

    def _to_pairs(self, vectors: Array) -> Array:
        return vectors.view(complex).reshape(len(vectors), -1, 2).swapaxes(1, 2).copy()

    def _operator(self, term: Term) -> Sparse:
        return -1j * term.centered

    @property
    def _size(self) -> int:
        return self.model.levels

    @property
    def _product_cost(self) -> float:
        return 10 + 0.6 * sum(self._entry_counts) + 2 * self._size

    def _scratch_size(self) -> int:
        return int(self._kernels.WORK)
