"""Adam for a batch of starts, tuned for runs of about a hundred iterations."""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array

# 1 − β₁ and 1 − β₂. The memories are short, to suit short runs.
_MEAN_SHARE = 0.15
_SQUARE_SHARE = 0.1
# The learning rate falls linearly to this fraction of its first value.
_FINAL_RATE_FRACTION = 0.05


class Adam:
    """Turns the successive gradients (starts, variables) of one run into steps uphill."""

    def __init__(self, shape: tuple[int, ...], iterations: int, learning_rate: float) -> None:
        self._iterations = iterations
        self._learning_rate = learning_rate
        self._iteration = 0
        self._mean = np.zeros(shape)
        # One second moment for each start keeps the direction of its gradient.
        self._square = np.zeros((shape[0], 1))

    def step(self, gradient: Array) -> Array:
        """Return what to add to the points at which `gradient` was taken."""
        self._iteration += 1
        self._mean += _MEAN_SHARE * (gradient - self._mean)
        self._square += _SQUARE_SHARE * (np.mean(gradient**2, axis=1, keepdims=True) - self._square)
        size = np.sqrt(self._square / (1 - (1 - _SQUARE_SHARE) ** self._iteration)) + 1e-300
        rate = self._learning_rate * (1 + _FINAL_RATE_FRACTION - self._iteration / self._iterations)
        return rate * self._mean / size
