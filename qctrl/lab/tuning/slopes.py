"""Fisher information from counts: how fast the outcomes move under a small, known test signal."""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array

# Offsets in units of the test signal, with the weight of each in p and in its slope. They are right
# to fourth order, and each offset comes about as often as its weight is large.
STENCIL = np.array([1, 1, 1, 1, -1, -1, -1, -1, 2, -2])
_OF_CHANCE = np.where(np.abs(STENCIL) == 1, 1 / 6, -1 / 6)
_OF_SLOPE = np.sign(STENCIL) * np.where(np.abs(STENCIL) == 1, 1 / 6, -1 / 12)


def frequencies(counts: Array) -> Array:
    return counts / counts.sum(axis=-1, keepdims=True)


def measured_information(counts: Array, signal: float) -> tuple[float, float]:
    """Σ (∂p)²/p and its standard error, from the `counts` of one pulse at each of `STENCIL`."""
    seen, shots = frequencies(counts), counts.sum(axis=1, keepdims=True)
    of_slope = _OF_SLOPE[:, None] / signal
    # The weights of p may take it below what was seen of a rare outcome.
    chances = np.maximum(_OF_CHANCE @ seen, (seen.mean(axis=0) + 1 / shots.sum()) / 4)
    slopes, scatter = (of_slope * seen).sum(axis=0), of_slope**2 * seen * (1 - seen) / shots
    # Noise in a slope adds to its square, and is taken off.
    floor = scatter.sum(axis=0) @ (1 / chances)
    by_seen = 2 * slopes / chances * of_slope - (slopes / chances) ** 2 * _OF_CHANCE[:, None]
    spread = (seen * by_seen**2).sum(axis=1) - (seen * by_seen).sum(axis=1) ** 2
    variance = spread @ (1 / shots[:, 0]) + 2 * floor**2
    return max(float(slopes**2 @ (1 / chances) - floor), 0.0), float(np.sqrt(variance))
