"""Two levels, on the Bloch vector."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.model import NoisyCoefficients, Segments
from qctrl.engine.propagators.base import FigureOfMerit, Propagator
from qctrl.metrology.fisher import qfi_figure

_ROWS, _COLUMNS = [2, 0, 1], [1, 2, 0]  # Where [Ω×] has Ω.


class BlochPropagator(Propagator):
    # The kernels keep a tape of their own, of six pairs for each of four rows.
    tape = 24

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
        self, segments: Segments, start: Array, figure: FigureOfMerit, points: int
    ) -> tuple[Array, Array, Array]:
        if figure is not qfi_figure:
            return super().differentiate(segments, start, figure, points)
        # The kernels know F's closed form, which saves going forward twice.
        rows = len(segments.varying)
        return self._gradient(segments, start, np.empty(rows), np.empty((rows, 2, 3)))

    def _gradient(
        self, segments: Segments, start: Array, values: Array, cotangents: Array
    ) -> tuple[Array, Array, Array]:
        kernels, gradient = self._kernels, np.empty(segments.varying.shape)
        kernel = kernels.gradient_of_single_row if len(gradient) == 1 else kernels.gradient_of_rows
        kernel(*self._terms, *segments, start, values, gradient, cotangents)
        return values, gradient, cotangents

    @cached_property
    def _kernels(self) -> Any:
        from qctrl.engine.kernels import bloch  # numba is slow to load.

        return bloch

    @cached_property
    def _terms(self) -> tuple[Array, Array]:
        """The `terms` and the `axes` of the kernels."""
        tables = np.array([term.table for term in self.model.terms])
        above, below = tables[:, _COLUMNS, _ROWS], tables[:, _ROWS, _COLUMNS]
        diagonal = np.einsum("tii->ti", tables[..., :3])
        parts = np.hstack([diagonal, (below + above) / 2, (below - above) / 2, tables[..., 3]])
        steady = 1 + len(self.model.steady)
        return parts[:steady].copy(), parts[steady:, 6:9].copy()


class SU2Propagator(Propagator):
    """Without jumps, and while the segments turn the state by a few radians at most."""

    takes_noisy_coefficients = True

    def cost(self, angle: float) -> float:
        return 12 + 8 * angle

    def evolve(self, segments: Segments, start: Array, save_after: Array) -> Array:
        return self._evolve(segments, start, save_after)[0]

    def forward(self, segments: Segments, start: Array) -> tuple[Array, Any]:
        pairs, whole = self._evolve(segments, start, np.array([len(segments.durations)]))
        return pairs[:, 0], (start, whole)

    def backward(self, segments: Segments, tape: Any, cotangents: Array) -> tuple[Array, Array]:
        if isinstance(segments.varying, NoisyCoefficients):
            gradient = self._kernels.pull_back_realizations(
                *self._axes, *segments, *tape, cotangents
            )
        else:
            gradient = self._kernels.pull_back(*self._axes, *segments, *tape, cotangents)
        return gradient, cotangents

    def _evolve(self, segments: Segments, start: Array, save_after: Array) -> tuple[Array, Array]:
        kernels, varying = self._kernels, segments.varying
        if isinstance(varying, NoisyCoefficients):
            kernel, rows = kernels.evolve_realizations, varying.last - varying.first
        else:
            kernel, rows = kernels.evolve, len(varying)
        answer = np.empty((rows, len(save_after), 2, 3)), np.empty((rows, 8))
        kernel(*self._axes, *segments, start, save_after, *answer)
        return answer

    @cached_property
    def _kernels(self) -> Any:
        from qctrl.engine.kernels import su2_pulse  # numba is slow to load.

        return su2_pulse

    @cached_property
    def _axes(self) -> list[Array]:
        axes = np.array([term.table[_ROWS, _COLUMNS] for term in self.model.terms])
        return np.split(axes, [1, 1 + len(self.model.steady)])
