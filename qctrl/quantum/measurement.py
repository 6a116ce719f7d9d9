"""Measurements, and the probabilities of their outcomes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qctrl.core.arrays import Array
from qctrl.quantum import bloch
from qctrl.quantum.matrices import FEW_LEVELS
from qctrl.quantum.states import (
    EIGENVALUE_FLOOR,
    are_kets,
    block_diagonal,
    blocks_of,
    coordinates_like,
    matrices_by_block,
)


@dataclass(frozen=True, eq=False)
class Measurement:
    """A POVM: outcome m has the probability Tr ρ effects[m].

    Effect m is E_m = Σ_n shares[m, n] |kets[n]⟩⟨kets[n]| + rest[m] × 1. For a basis that takes d²
    numbers, where the effects take d³.
    """

    kets: Array
    shares: Array
    rest: Array
    before_readout: Measurement | None = None
    """The underlying measurement, if the outcomes here are a detector's readings of it."""

    @classmethod
    def of_basis(cls, kets: Array, outcomes: Array | None = None) -> Measurement:
        """Return the projective measurement onto the orthonormal rows of `kets`.

        Each ket has its own outcome, or the one that `outcomes` gives it.
        """
        outcomes = np.arange(len(kets)) if outcomes is None else outcomes
        shares = np.equal.outer(np.arange(outcomes.max() + 1), outcomes).astype(float)
        return cls(kets, shares, np.zeros(len(shares)))

    @classmethod
    def of_effects(cls, effects: Array) -> Measurement:
        """Return the POVM with these `effects` (outcomes, d, d)."""
        weights, vectors = np.linalg.eigh(effects)
        outcome, column = np.nonzero(weights > EIGENVALUE_FLOOR)
        shares = np.equal.outer(np.arange(len(effects)), outcome) * weights[outcome, column]
        measurement = cls(vectors[outcome, :, column], shares, np.zeros(len(effects)))
        vars(measurement)["effects"] = effects  # Keep the given effects to the last digit.
        return measurement

    @property
    def outcomes(self) -> int:
        """The number of outcomes."""
        return len(self.shares)

    @property
    def levels(self) -> int:
        """The dimension d of the measured system."""
        return self.kets.shape[1]

    @cached_property
    def effects(self) -> Array:
        """The effects E_m, as (outcomes, d, d)."""
        return self.combined(np.eye(self.outcomes))

    @cached_property
    def effect_sizes(self) -> Array:
        """An estimate of the largest probability that each outcome can have."""
        return self.shares.max(axis=1) + self.rest

    @property
    def basis(self) -> Array | None:
        """The kets, as rows, if each outcome projects onto one of them, and otherwise None.

        A last outcome that stands for all other kets is left out.
        """
        if self.before_readout is not None:
            return self.before_readout.basis
        shares = self.shares[: len(self.kets)]
        if shares.shape[0] == shares.shape[1] and np.allclose(
            shares, np.eye(len(shares)), atol=1e-9
        ):
            return None if self.rest[: len(shares)].any() else self.kets
        return None

    @property
    def axis(self) -> Array | None:
        """For a qubit, the unit vector n along which outcome 0 is more likely than outcome 1.

        It is None unless there are two levels and two outcomes.
        """
        if self.before_readout is not None:
            return self.before_readout.axis
        if (self.outcomes, self.levels) != (2, 2):
            return None
        vector = bloch.coordinates(self.effects[0])
        return vector / (np.linalg.norm(vector) or 1)

    @property
    def generic_observable(self) -> Array:
        """A random combination (d, d) of the effects, which commutes with what they all do."""
        return self.combined(np.random.default_rng(0).uniform(size=self.outcomes))

    @property
    def is_sharp(self) -> bool:
        """Whether its effects are projectors, as they are without readout errors."""
        return bool(np.allclose(self.shares, self.shares.round()) and not self.rest.any())

    def confused(self, confusion: Array) -> Measurement:
        """Return the POVM that reports outcome m as n with the probability confusion[n, m]."""
        return Measurement(self.kets, confusion @ self.shares, confusion @ self.rest)

    def read_by(self, confusion: Array) -> Measurement:
        """Return the `confused` POVM, but with the `basis` and `axis` that the lab has to set."""
        return Measurement(self.kets, confusion @ self.shares, confusion @ self.rest, self)

    def probabilities(self, states: Array) -> Array:
        """Return the probabilities and their derivatives, as (..., 1 + parameters, outcomes)."""
        if are_kets(states):
            values = self.between(states[..., :1, :], states)
            values[..., 1:, :] *= 2
            return values
        if self.levels > FEW_LEVELS:
            return self.expectations_by_block(matrices_by_block(states))
        values = states @ self._coordinates.T / 2
        values[..., 0, :] += np.einsum("mii->m", self.effects).real / self.levels
        return values

    def cotangent(self, states: Array, of_probabilities: Array) -> Array:
        """Backpropagate a gradient from the outcome `probabilities` to the `states`."""
        if are_kets(states):
            cotangent = 2 * self._applied(of_probabilities, states[..., :1, :])
            from_derivatives = self._applied(of_probabilities[..., 1:, :], states[..., 1:, :])
            cotangent[..., 0, :] += 2 * from_derivatives.sum(axis=-2)
            return cotangent
        if self.levels > FEW_LEVELS:
            blocks = blocks_of(states)
            parts = self._parts([s.stop - s.start for s in blocks.slices]) if blocks else [self]
            return coordinates_like(states, [part.combined(of_probabilities) for part in parts]) / 2
        return of_probabilities @ self._coordinates / 2

    def between(self, bras: Array, kets: Array) -> Array:
        """Return Re ⟨bra|E_m|ket⟩ for each outcome m, as (..., outcomes)."""
        projections = ((bras @ self.kets.conj().T).conj() * (kets @ self.kets.conj().T)).real
        overlaps = (bras.conj() * kets).real.sum(axis=-1, keepdims=True)
        return projections @ self.shares.T + overlaps * self.rest

    def expectations(self, operators: Array) -> Array:
        """Return Tr A E_m, as (..., outcomes), for Hermitian `operators` A (..., d, d)."""
        projections = ((self.kets.conj() @ operators) * self.kets).real.sum(axis=-1)
        return (
            projections @ self.shares.T + np.einsum("...ii", operators).real[..., None] * self.rest
        )

    def expectations_by_block(self, blocks: Sequence[Array]) -> Array:
        """Return the `expectations` of operators that have these `blocks` along the diagonal."""
        parts = self._parts([block.shape[-1] for block in blocks])
        values = [part.expectations(block) for part, block in zip(parts, blocks, strict=True)]
        return np.sum(values, axis=0)

    def restricted(self, levels: slice) -> Measurement:
        """Return this measurement for states that lie within some consecutive `levels`."""
        kets = self.kets[:, levels]
        is_seen = kets.any(axis=1)
        return Measurement(kets[is_seen], self.shares[:, is_seen], self.rest)

    def _parts(self, block_levels: Sequence[int]) -> list[Measurement]:
        """Return the measurement `restricted` to each block, which is computed only once."""
        if len(block_levels) == 1:
            return [self]
        if "_block_parts" not in vars(self):
            ends = np.cumsum(block_levels)
            slices = map(slice, ends - block_levels, ends)
            vars(self)["_block_parts"] = [self.restricted(levels) for levels in slices]
        return list(vars(self)["_block_parts"])

    def combined(self, weights: Array) -> Array:
        """Return the operators Σ_m weights[..., m] E_m, as (..., d, d)."""
        projectors = (self.kets.T * (weights @ self.shares)[..., None, :]) @ self.kets.conj()
        return projectors + (weights @ self.rest)[..., None, None] * np.eye(self.levels)

    def _applied(self, weights: Array, kets: Array) -> Array:
        """Return `combined(weights)` times `kets`, without building the operators."""
        amplitudes = (weights @ self.shares) * (kets @ self.kets.conj().T)
        return amplitudes @ self.kets + (weights @ self.rest)[..., None] * kets

    @cached_property
    def _coordinates(self) -> Array:
        """The Bloch coordinates of the effects, as (outcomes, d² − 1)."""
        return bloch.coordinates(self.effects)


def eigenbasis(*blocks: Array) -> Measurement:
    """Return the measurement of a Hermitian operator, with its largest eigenvalue first.

    The operator is given whole, or as the `blocks` along its diagonal.
    """
    return Measurement.of_basis(eigenkets(blocks)[1])


def eigenkets(blocks: Sequence[Array]) -> tuple[Array, Array]:
    """Return the falling eigenvalues of a block-diagonal operator, and its eigenkets as rows."""
    values, vectors = zip(*map(np.linalg.eigh, blocks), strict=True)
    eigenvalues = np.concatenate(values)
    order = np.argsort(eigenvalues, kind="stable")[::-1]
    return eigenvalues[order], block_diagonal(vectors).T[order]
