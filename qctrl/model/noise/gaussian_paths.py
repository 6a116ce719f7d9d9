"""Paths of a stationary Gaussian noise, as a linear map of independent standard normal numbers.

A short or smooth noise is a sum of a few modes (`modes.py`). A long and rough one would need so
many that their cost grows as N² or faster. It is drawn by FFT instead (`circulant.py`).
"""

from __future__ import annotations

import copy
from typing import Self

import numpy as np

from qctrl.core.arrays import Array
from qctrl.model.noise.base import ClassicalNoise
from qctrl.model.noise.circulant import Circulant, embed
from qctrl.model.noise.modes import TooManyModes, modes
from qctrl.model.noise.paths import PathSampler

# Up to this many noise time steps, or up to this many modes, a sum of modes is quicker than an FFT.
_MAX_STEPS_FOR_MODES = 256
_FEW_MODES = 128
# At most so many coordinates of a noise can be given evenly spread samples.
_MAX_LEADING = 512
_MAX_DIRECTIONS = 16


class GaussianPaths(PathSampler):
    """Draws β = Σ_k z_k × mode k + a part by FFT, for independent standard normal z.

    Args:
        noise: names the noise in messages.
        blocks: its covariances, as `covariances` returns them.
        noise_step: the length of a noise time step.
        rate: how fast β = 1 turns the state.
        tolerance: the variance of a phase by which the paths may differ from the noise.
    """

    def __init__(
        self, noise: ClassicalNoise, blocks: Array, noise_step: float, rate: float, tolerance: float
    ) -> None:
        self.steps = len(blocks)
        reach = rate * noise_step * self.steps
        variance = float(blocks[0, 0, 0])
        self._circulant: Circulant | None = None
        self._directions: Array | None = None
        max_modes = None if self.steps <= _MAX_STEPS_FOR_MODES else _FEW_MODES
        try:
            self._modes = modes(noise, blocks, variance, reach, tolerance, max_modes)
        except TooManyModes:
            self._circulant, remainder = embed(noise, blocks, noise_step, reach, tolerance)
            self._modes = modes(noise, remainder, variance, reach, tolerance)
        variances = np.mean(self._modes[..., 0] ** 2, axis=1)
        if self._circulant is not None:
            self._modes = self._modes.astype(np.float32)
            variances = np.concatenate([variances, self._circulant.variances])
        self.dimensions = len(variances)
        self._leading = np.argsort(-variances, kind="stable")[:_MAX_LEADING]
        self.strengths = rate**2 * variances[self._leading]
        self.cost = 0.02 * self._modes.size + 4 * self.dimensions
        if self._circulant is not None:
            self.cost += self._circulant.cost

    def draw(self, leading: Array, random: np.random.Generator) -> Array:
        count, given = leading.shape
        dtype = self._modes.dtype
        normals = random.standard_normal((count, self.dimensions), dtype=dtype)
        if self._directions is None:
            normals[:, self._leading[:given]] = leading
        else:
            directions = self._directions[:given]
            normals += (leading.astype(dtype) - normals @ directions.T) @ directions
        if self._circulant is None:
            return np.tensordot(normals, self._modes, 1)
        paths = self._circulant.paths(normals[:, len(self._modes) :])
        if len(self._modes):
            paths += np.tensordot(normals[:, : len(self._modes)], self._modes, 1)
        return paths

    def aligned_with(self, gradients: Array) -> Self:
        # A shot that is stopped early does not depend on the later steps.
        gradients = np.pad(gradients, ((0, 0), (0, self.steps - gradients.shape[1]), (0, 0)))
        # The leading coordinates become the principal axes of the gradients by z. A rotation of z
        # leaves its distribution unchanged, so any choice of axes gives the right mean.
        by_normals = np.tensordot(gradients, self._modes, ([1, 2], [1, 2]))
        if self._circulant is not None:
            by_normals = np.hstack([by_normals, self._circulant.backpropagate(gradients)])
        _, sizes, directions = np.linalg.svd(by_normals, full_matrices=False)
        aligned = copy.copy(self)
        aligned._directions = directions[:_MAX_DIRECTIONS].astype(self._modes.dtype)
        aligned.strengths = sizes[:_MAX_DIRECTIONS] ** 2
        return aligned
