"""Controls as the sensor sees them, after the `Response` of the line."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from qctrl.core.arrays import Array
from qctrl.model.response import Response

GAUSS_POINTS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
# The two segments of a substep, from the samples at its Gauss points; see `kernels/magnus.py`.
MIXING = 0.5 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 3


class Filter:
    """Takes controls (batch, segments, controls) with equally many segments in each step.

    In each substep u is taken as the straight line through its samples, which is filtered exactly.
    """

    def __init__(self, response: Response, dt: float) -> None:
        self._response, self._dt = response, dt
        self.memory = math.ceil(response.duration / dt)
        """How many earlier steps a step still feels."""
        self._transfer = lru_cache(maxsize=8)(self._transfer_of)

    def apply(self, controls: Array, steps: int, adjoint: bool = False) -> Array:
        substeps = controls.shape[1] // 2
        transfer = self._transfer(substeps // steps, substeps)
        if adjoint:
            transfer = transfer.conj().swapaxes(1, 2)
        waves = np.fft.rfft(controls.reshape(len(controls), substeps, 2, -1), 2 * substeps, axis=1)
        mixed = transfer[:, :, :1] * waves[:, :, :1] + transfer[:, :, 1:] * waves[:, :, 1:]
        seen = np.fft.irfft(mixed, axis=1)[:, :substeps]
        return np.ascontiguousarray(seen).reshape(controls.shape)

    def _transfer_of(self, in_a_step: int, substeps: int) -> Array:
        """The Fourier transform of what each substep's segments give to those of later ones."""
        length, response = self._dt / in_a_step, self._response
        since_start = length * (np.arange(substeps)[:, None] + GAUSS_POINTS)
        since_end = np.maximum(since_start - length, 0)
        # Of u = 1 in one substep, and of u rising from 0 to 1 over it.
        flat = response.to_step(since_start) - response.to_step(since_end)
        rising = (response.to_ramp(since_start) - response.to_ramp(since_end)) / length
        rising -= response.to_step(since_end)
        lines = np.linalg.inv(MIXING @ np.column_stack([np.ones(2), GAUSS_POINTS]))
        blocks = MIXING @ np.stack([flat, rising], axis=2) @ lines
        return np.fft.rfft(blocks, 2 * substeps, axis=0)
