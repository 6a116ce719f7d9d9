"""Realisations of all the classical noise of a problem, in the form that the engine takes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.model.noise.base import ClassicalNoise


class Source(NamedTuple):
    """A classical noise model, and what it acts on."""

    noise: ClassicalNoise
    on_controls: bool
    places: list[int]
    """The indices of the controls that it multiplies, or else the index of its signal term."""


class NoiseRealizations(NamedTuple):
    """Paths of the noise, as β = m₀ + m₁x in each noise time step (see `modes.py`).

    The axis of length 2 holds m₀ and m₁. Static noise has one time step. An array on which no noise
    acts has a last axis of length 0.
    """

    added: Array
    """What is added to each signal term, (realisations, noise time steps, 2, terms)."""
    gains: Array
    """The relative error of each control, (realisations, noise time steps, 2, controls)."""
    weights: Array | None = None
    """The probability (realisations,) of each realisation, or None if all are equally likely."""

    def coarsened(self) -> NoiseRealizations:
        """Return the same realisations, as noise time steps of twice the length would hold them."""
        return NoiseRealizations(
            _linear_over_pairs(self.added), _linear_over_pairs(self.gains), self.weights
        )


# A single realisation with no noise, for problems that have no classical noise.
NOISELESS_REALIZATION = NoiseRealizations(np.zeros((1, 1, 2, 0)), np.zeros((1, 1, 2, 0)))


def _linear_over_pairs(noise: Array) -> Array:
    """Return `noise` projected onto one linear function in each pair of noise time steps.

    Both arrays are (realisations, noise time steps, 2, terms).
    """
    paired = noise.shape[1] // 2 * 2
    left = noise[:, 0:paired:2]
    right = noise[:, 1:paired:2]
    mean = (left[:, :, 0] + right[:, :, 0]) / 2
    # The line's change from the middle of the pair to the middle of one of its steps.
    tilt = 3 * (right[:, :, 0] - left[:, :, 0]) / 8 + (left[:, :, 1] + right[:, :, 1]) / 8
    projected = noise.copy()
    projected[:, 0:paired:2] = np.stack([mean - tilt, tilt], axis=2)
    projected[:, 1:paired:2] = np.stack([mean + tilt, tilt], axis=2)
    return projected
