"""The propagator for any qubit, on its Bloch vector."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.model import Segments
from qctrl.engine.propagators.base import FigureOfMerit, Propagator
from qctrl.metrology.fisher import qfi_figure_of_merit

# The rows and the columns in which the matrix [Ω×] holds the components of Ω.
OMEGA_ROWS = [2, 0, 1]
OMEGA_COLUMNS = [1, 2, 0]


class BlochPropagator(Propagator):
    """Evolves a Bloch vector, with each exponential as a quadratic in its 3 × 3 generator."""

    # The kernels keep a tape of their own, of six pairs for each of four rows.
    tape_pairs = 24
    keeps_tape = False

    def cost(self, angle: float) -> float:
        return 40 + 15 * math.log2(1 + angle)

    def evolve(self, segments: Segments, start: Array, save_after: Array) -> Array:
        pairs = np.empty((len(segments.varying), len(save_after), 2, 3))
        self._kernels.evolve(*self._terms, *segments, start, save_after, pairs)
        return pairs

    def forward(self, segments: Segments, start: Array) -> tuple[Array, Any]:
        return self.evolve(segments, start, np.array([len(segments.durations)]))[:, 0], start

    def backward(self, segments: Segments, tape: Any, cotangents: Array) -> tuple[Array, Array]:
        return self._gradient(segments, tape, np.empty(0), cotangents)[1:]

    def differentiate(
        self, segments: Segments, start: Array, figure_of_merit: FigureOfMerit, points: int
    ) -> tuple[Array, Array, Array]:
        if figure_of_merit is not qfi_figure_of_merit:
            return super().differentiate(segments, start, figure_of_merit, points)
        # The kernels know the closed form of the QFI, which saves a second forward pass.
        rows = len(segments.varying)
        return self._gradient(segments, start, np.empty(rows), np.empty((rows, 2, 3)))

    def _gradient(
        self, segments: Segments, start: Array, values: Array, cotangents: Array
    ) -> tuple[Array, Array, Array]:
        """Return `values`, the gradient and the initial cotangents.

        If `values` is not empty, it is filled with the QFI, which is then the figure of merit.
        """
        kernels = self._kernels
        gradient = np.empty(segments.varying.shape)
        kernel = kernels.gradient_of_single_row if len(gradient) == 1 else kernels.gradient_of_rows
        kernel(*self._terms, *segments, start, values, gradient, cotangents)
        return values, gradient, cotangents

    @cached_property
    def _kernels(self) -> Any:
        from qctrl.engine.kernels import bloch  # numba is slow to load.

        return bloch

    @cached_property
    def _terms(self) -> tuple[Array, Array]:
        """The arguments `terms` and `axes` of the kernels."""
        tables = np.array([term.table for term in self.model.terms])
        above = tables[:, OMEGA_COLUMNS, OMEGA_ROWS]
        below = tables[:, OMEGA_ROWS, OMEGA_COLUMNS]
        diagonal = np.einsum("tii->ti", tables[..., :3])
        parts = np.hstack([diagonal, (below + above) / 2, (below - above) / 2, tables[..., 3]])
        steady = 1 + len(self.model.steady)
        return parts[:steady].copy(), parts[steady:, 6:9].copy()
