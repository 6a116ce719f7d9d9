"""Measurements, and the one that attains the quantum Fisher information."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qctrl.core.arrays import Array
from qctrl.physics import bloch, fisher


@dataclass(frozen=True, eq=False)
class Measurement:
    """A POVM: outcome m has the probability Tr ρ effects[m]."""

    effects: Array

    @property
    def basis(self) -> Array | None:
        """If each outcome projects onto one ket, those kets as rows."""
        weights, vectors = np.linalg.eigh(self.effects)
        is_projective = np.allclose(weights, np.eye(weights.shape[1])[-1], atol=1e-9)
        return vectors[:, :, -1] if is_projective else None

    @property
    def axis(self) -> Array | None:
        """For a qubit, the unit vector n along which outcome 0 is more likely than outcome 1."""
        if self.effects.shape != (2, 2, 2):
            return None
        vector = bloch.coordinates(self.effects[0])
        return vector / (np.linalg.norm(vector) or 1)

    def probabilities(self, states: Array) -> Array:
        """Each outcome's probability, then its derivatives: (..., 1 + parameters, outcomes)."""
        values = states @ bloch.coordinates(self.effects).T / 2
        values[..., 0, :] += np.einsum("mii->m", self.effects).real / self.effects.shape[-1]
        return values


def eigenbasis(operator: Array) -> Measurement:
    """The measurement of a Hermitian operator, with its largest eigenvalue first."""
    kets = np.linalg.eigh(operator)[1].T[::-1]
    return Measurement(kets[:, :, None] * kets[:, None, :].conj())


def optimal_measurement(state: Array) -> Measurement:
    """The eigenbasis of the SLD, whose classical Fisher information is the QFI."""
    return eigenbasis(fisher.logarithmic_derivatives(state)[0])
