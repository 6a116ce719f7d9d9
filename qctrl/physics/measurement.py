"""Projective measurements, and the one that attains the quantum Fisher information."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qctrl.arrays import Array
from qctrl.physics import bloch, fisher


@dataclass(frozen=True, eq=False)
class Measurement:
    """Outcome m projects onto the ket `basis[m]`."""

    basis: Array

    @property
    def projectors(self) -> Array:
        return self.basis[:, :, None] * self.basis[:, None, :].conj()

    @property
    def axis(self) -> Array | None:
        """For a qubit, the unit vector n: outcome 0 is +1 of n·σ, and outcome 1 is −1."""
        return bloch.coordinates(self.projectors[0]) if len(self.basis) == 2 else None


def eigenbasis(operator: Array) -> Measurement:
    """The measurement of a Hermitian operator, with its largest eigenvalue first."""
    return Measurement(np.linalg.eigh(operator)[1].T[::-1].copy())


def optimal_measurement(state: Array) -> Measurement:
    """The eigenbasis of the SLD, whose classical Fisher information is the QFI."""
    return eigenbasis(fisher.logarithmic_derivatives(state)[0])


def probabilities(states: Array, effects: Array) -> Array:
    """Tr ρE_m, then its derivative by each parameter: (..., 1 + parameters, outcomes)."""
    values = states @ bloch.coordinates(effects).T / 2
    values[..., 0, :] += np.einsum("mii->m", effects).real / effects.shape[-1]
    return values
