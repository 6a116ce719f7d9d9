"""The propagator for a qubit without jumps, by quaternions."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.model import NoisyCoefficients, Segments
from qctrl.engine.propagators.base import Propagator
from qctrl.engine.propagators.bloch import OMEGA_COLUMNS, OMEGA_ROWS


class SU2Propagator(Propagator):
    """Multiplies rotations. It is the quickest while each is by a few radians at most."""

    keeps_tape = False
    takes_noisy_coefficients = True

    def cost(self, angle: float) -> float:
        return 12 + 8 * angle

    def evolve(self, segments: Segments, start: Array, save_after: Array) -> Array:
        return self._evolve(segments, start, save_after)[0]

    def forward(self, segments: Segments, start: Array) -> tuple[Array, Any]:
        pairs, rotations = self._evolve(segments, start, np.array([len(segments.durations)]))
        return pairs[:, 0], (start, rotations)

    def backward(self, segments: Segments, tape: Any, cotangents: Array) -> tuple[Array, Array]:
        if isinstance(segments.varying, NoisyCoefficients):
            gradient = self._kernels.pull_back_realizations(
                *self._axes, *segments, *tape, cotangents
            )
        else:
            gradient = self._kernels.pull_back(*self._axes, *segments, *tape, cotangents)
        return gradient, cotangents

    def _evolve(self, segments: Segments, start: Array, save_after: Array) -> tuple[Array, Array]:
        """Return the pairs after each of `save_after` segments, and each row's total rotation."""
        kernels = self._kernels
        varying = segments.varying
        if isinstance(varying, NoisyCoefficients):
            kernel = kernels.evolve_realizations
            rows = varying.last - varying.first
        else:
            kernel = kernels.evolve
            rows = len(varying)
        pairs = np.empty((rows, len(save_after), 2, 3))
        rotations = np.empty((rows, 8))
        kernel(*self._axes, *segments, start, save_after, pairs, rotations)
        return pairs, rotations

    @cached_property
    def _kernels(self) -> Any:
        from qctrl.engine.kernels import su2_pulse  # numba is slow to load.

        return su2_pulse

    @cached_property
    def _axes(self) -> list[Array]:
        """The rotation vectors Ω of the drift, of the steady terms and of the varying terms."""
        axes = np.array([term.table[OMEGA_ROWS, OMEGA_COLUMNS] for term in self.model.terms])
        return np.split(axes, [1, 1 + len(self.model.steady)])
