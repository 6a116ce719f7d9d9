"""The controls that reach the sensor, after the `Response` of the line."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from qctrl.core.arrays import Array
from qctrl.model.response import Response

# The two Gauss points of a substep, in units of its length.
GAUSS_POINTS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
# This matrix turns the samples at a substep's Gauss points into the values of its two segments; see
# `kernels/magnus.py`.
MIXING = 0.5 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 3


class Filter:
    """Filters controls (batch, segments, controls) with equally many segments in each step.

    In each substep, u is taken as linear through its two samples, and is then filtered exactly.
    """

    def __init__(self, response: Response, dt: float) -> None:
        self._response = response
        self._dt = dt
        self.memory = math.ceil(response.duration / dt)
        """The number of earlier steps that still affect a step."""
        self._transfer = lru_cache(maxsize=8)(self._transfer_of)

    def apply(self, controls: Array, steps: int, adjoint: bool = False) -> Array:
        """Return the filtered `controls`. With `adjoint`, backpropagate a gradient by them."""
        substeps = controls.shape[1] // 2
        transfer = self._transfer(substeps // steps, substeps)
        if adjoint:
            transfer = transfer.conj().swapaxes(1, 2)
        spectrum = np.fft.rfft(
            controls.reshape(len(controls), substeps, 2, -1), 2 * substeps, axis=1
        )
        mixed = transfer[:, :, :1] * spectrum[:, :, :1] + transfer[:, :, 1:] * spectrum[:, :, 1:]
        filtered = np.fft.irfft(mixed, axis=1)[:, :substeps]
        return np.ascontiguousarray(filtered).reshape(controls.shape)

    def _transfer_of(self, substeps_per_step: int, substeps: int) -> Array:
        """Return the transfer function (frequencies, 2, 2) between the segments of substeps.

        It is the Fourier transform of the response of later substeps' two segments to those of one
        substep.
        """
        length = self._dt / substeps_per_step
        response = self._response
        since_start = length * (np.arange(substeps)[:, None] + GAUSS_POINTS)
        since_end = np.maximum(since_start - length, 0)
        # These are the responses to u = 1 in one substep, and to u rising from 0 to 1 over it.
        flat = response.step_response(since_start) - response.step_response(since_end)
        rising = (response.ramp_response(since_start) - response.ramp_response(since_end)) / length
        rising -= response.step_response(since_end)
        linear_fit = np.linalg.inv(MIXING @ np.column_stack([np.ones(2), GAUSS_POINTS]))
        blocks = MIXING @ np.stack([flat, rising], axis=2) @ linear_fit
        return np.fft.rfft(blocks, 2 * substeps, axis=0)
