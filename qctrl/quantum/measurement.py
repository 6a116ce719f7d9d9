"""Measurements, and the probabilities of their outcomes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qctrl.core.arrays import Array
from qctrl.quantum import bloch
from qctrl.quantum.matrices import FEW_LEVELS
from qctrl.quantum.states import EIGENVALUE_FLOOR, are_kets, matrices_of


@dataclass(frozen=True, eq=False)
class Measurement:
    """A POVM: outcome m has the probability Tr ρ effects[m].

    Effect m is Σ_n shares[m, n] |kets[n]⟩⟨kets[n]| + rest[m] × 1. For a basis that is d² numbers,
    where the effects are d³.
    """

    kets: Array
    shares: Array
    rest: Array
    before_readout: Measurement | None = None
    """What is measured, if the outcomes here are a detector's readings of that."""

    @classmethod
    def of_basis(cls, kets: Array, outcomes: Array | None = None) -> Measurement:
        """Orthonormal rows, each with its own outcome or with the one that `outcomes` gives it."""
        outcomes = np.arange(len(kets)) if outcomes is None else outcomes
        shares = np.equal.outer(np.arange(outcomes.max() + 1), outcomes).astype(float)
        return cls(kets, shares, np.zeros(len(shares)))

    @classmethod
    def of_effects(cls, effects: Array) -> Measurement:
        weights, vectors = np.linalg.eigh(effects)
        outcome, which = np.nonzero(weights > EIGENVALUE_FLOOR)
        shares = np.equal.outer(np.arange(len(effects)), outcome) * weights[outcome, which]
        measurement = cls(vectors[outcome, :, which], shares, np.zeros(len(effects)))
        vars(measurement)["effects"] = effects  # To the last digit.
        return measurement

    @property
    def outcomes(self) -> int:
        return len(self.shares)

    @property
    def levels(self) -> int:
        return self.kets.shape[1]

    @cached_property
    def effects(self) -> Array:
        return self.combined(np.eye(self.outcomes))

    @cached_property
    def effect_sizes(self) -> Array:
        """About the largest probability that each outcome can have."""
        return self.shares.max(axis=1) + self.rest

    @property
    def basis(self) -> Array | None:
        """If each outcome projects onto one ket, those kets as rows.

        A last outcome that stands for all other kets is left out.
        """
        if self.before_readout is not None:
            return self.before_readout.basis
        own = self.shares[: len(self.kets)]
        if own.shape[0] == own.shape[1] and np.allclose(own, np.eye(len(own)), atol=1e-9):
            return None if self.rest[: len(own)].any() else self.kets
        return None

    @property
    def axis(self) -> Array | None:
        """For a qubit, the unit vector n along which outcome 0 is more likely than outcome 1."""
        if self.before_readout is not None:
            return self.before_readout.axis
        if (self.outcomes, self.levels) != (2, 2):
            return None
        vector = bloch.coordinates(self.effects[0])
        return vector / (np.linalg.norm(vector) or 1)

    @property
    def is_sharp(self) -> bool:
        """Whether its effects are projectors, as they are without readout errors."""
        return bool(np.allclose(self.shares, self.shares.round()) and not self.rest.any())

    def confused(self, confusion: Array) -> Measurement:
        """Outcome m is reported as n with the probability confusion[n, m]."""
        return Measurement(self.kets, confusion @ self.shares, confusion @ self.rest)

    def read_by(self, confusion: Array) -> Measurement:
        """The same, but its `basis` and `axis` stay those that the lab has to set."""
        return Measurement(self.kets, confusion @ self.shares, confusion @ self.rest, self)

    def probabilities(self, states: Array) -> Array:
        """Each outcome's probability, then its derivatives: (..., 1 + parameters, outcomes)."""
        if are_kets(states):
            values = self.between(states[..., :1, :], states)
            values[..., 1:, :] *= 2
            return values
        if self.levels > FEW_LEVELS:
            return self.expectations(matrices_of(states))
        values = states @ self._coordinates.T / 2
        values[..., 0, :] += np.einsum("mii->m", self.effects).real / self.levels
        return values

    def cotangent(self, states: Array, of_probabilities: Array) -> Array:
        """That of `states`, from that of their `probabilities`."""
        if are_kets(states):
            pulled = 2 * self._applied(of_probabilities, states[..., :1, :])
            slopes = self._applied(of_probabilities[..., 1:, :], states[..., 1:, :])
            pulled[..., 0, :] += 2 * slopes.sum(axis=-2)
            return pulled
        if self.levels > FEW_LEVELS:
            return bloch.coordinates(self.combined(of_probabilities)) / 2
        return of_probabilities @ self._coordinates / 2

    def between(self, bras: Array, kets: Array) -> Array:
        """Re ⟨bra|E_m|ket⟩ for each outcome."""
        seen = ((bras @ self.kets.conj().T).conj() * (kets @ self.kets.conj().T)).real
        overlaps = (bras.conj() * kets).real.sum(axis=-1, keepdims=True)
        return seen @ self.shares.T + overlaps * self.rest

    def expectations(self, operators: Array) -> Array:
        """Tr A E_m of Hermitian operators, for each outcome."""
        seen = ((self.kets.conj() @ operators) * self.kets).real.sum(axis=-1)
        return seen @ self.shares.T + np.einsum("...ii", operators).real[..., None] * self.rest

    def combined(self, weights: Array) -> Array:
        """Σ_m weights[..., m] E_m."""
        projectors = (self.kets.T * (weights @ self.shares)[..., None, :]) @ self.kets.conj()
        return projectors + (weights @ self.rest)[..., None, None] * np.eye(self.levels)

    def _applied(self, weights: Array, kets: Array) -> Array:
        """`combined` times `kets`, without building it."""
        amplitudes = (weights @ self.shares) * (kets @ self.kets.conj().T)
        return amplitudes @ self.kets + (weights @ self.rest)[..., None] * kets

    @cached_property
    def _coordinates(self) -> Array:
        return bloch.coordinates(self.effects)


def eigenbasis(operator: Array) -> Measurement:
    """The measurement of a Hermitian operator, with its largest eigenvalue first."""
    return Measurement.of_basis(np.linalg.eigh(operator)[1].T[::-1].copy())
