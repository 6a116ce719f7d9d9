"""The propagator for a mixed state of many levels."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from qctrl.core.arrays import Array, Sparse
from qctrl.engine.propagators.chebyshev import ChebyshevPropagator, maybe_adjoint
from qctrl.engine.propagators.matrix_layout import lay_out
from qctrl.quantum import bloch
from qctrl.quantum.terms import Term


class DensityPropagator(ChebyshevPropagator):
    """Evolves ρ by a Chebyshev series, with sparse operators on either side of it.

    A vector holds √2 (Re ρ + Im ρ), which has the norm of the Bloch vector, in the panels that
    `kernels/density.py` describes.
    """

    kernel = "density"
    _PANEL = 8

    def _to_vectors(self, pairs: Array, trace: int) -> Array:
        operators = math.sqrt(2) * bloch.matrices(pairs, trace)
        return self._in_panels(operators.real + operators.imag).reshape(len(pairs), -1)

    def _to_pairs(self, vectors: Array) -> Array:
        size = self._size
        levels = self.model.levels
        panels = vectors.reshape(len(vectors), 2, -1, size, self._PANEL)
        real = panels.swapaxes(2, 3).reshape(len(vectors), 2, size, size)[..., :levels, :levels]
        # The coordinates see only the Hermitian part of (1 + i) R, which is ρ.
        return bloch.coordinates((1 + 1j) / math.sqrt(2) * real)

    def _in_panels(self, matrices: Array) -> Array:
        """Return `matrices` (..., d, d) padded and cut into (..., panels, size, 8)."""
        padded = np.zeros((*matrices.shape[:-2], self._size, self._size))
        padded[..., : self.model.levels, : self.model.levels] = matrices
        return padded.reshape(*padded.shape[:-1], -1, self._PANEL).swapaxes(-2, -3)

    def _operator(self, term: Term) -> Sparse:
        return -1j * term.hamiltonian - term.loss / 2

    def _generator(self, adjoint: bool) -> tuple[Any, ...]:
        terms = self.model.terms
        oriented = maybe_adjoint(lambda jump: jump, adjoint)
        matrices = self._with_slope(maybe_adjoint(self._operator, adjoint))
        for index, term in enumerate(terms):
            for jump in map(oriented, _general_jumps(term)):
                slope = {len(terms) + index: jump / 2} if index else {}
                matrices += [{0: jump}, {1 + index: jump / 2}, slope]
        tables = []
        if any(map(_diagonal_jumps, terms)):
            tables = self._with_slope(self._entrywise)
        return lay_out(matrices, self._size, self.parts, tables)

    def _entrywise(self, term: Term) -> Array:
        """Return the factor by which the diagonal jumps of `term` multiply each entry of ρ."""
        diagonals = np.reshape(_diagonal_jumps(term), (-1, self.model.levels))
        return self._in_panels(diagonals.T @ diagonals).ravel()

    @property
    def _size(self) -> int:
        return self.model.levels + -self.model.levels % self._PANEL

    @cached_property
    def _product_cost(self) -> float:
        jumps = [jump for term in self.model.terms for jump in _general_jumps(term)]
        generator_entries, slope_entries = self._entry_counts
        entries = 2 * generator_entries + slope_entries + 4 * sum(jump.nnz for jump in jumps)
        return 0.18 * entries * self._size + (1 + 0.6 * len(jumps)) * self._size**2

    def _scratch_size(self) -> int:
        return int(self._kernels.SHEETS * self._size**2 // 2)


def _is_real_diagonal(jump: Sparse) -> bool:
    return bool(np.count_nonzero(jump.diagonal().real) == jump.nnz and not jump.data.imag.any())


def _general_jumps(term: Term) -> list[Sparse]:
    """Return the jumps of `term` that are not real and diagonal."""
    return [jump for jump in term.jumps if not _is_real_diagonal(jump)]


def _diagonal_jumps(term: Term) -> list[Array]:
    """Return the diagonal of each jump of `term` that is real and diagonal."""
    return [jump.diagonal().real for jump in term.jumps if _is_real_diagonal(jump)]
