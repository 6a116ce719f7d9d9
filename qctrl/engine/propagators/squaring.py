"""The propagator for a few levels that rotate far in each segment, as in the lab frame.

A series takes as many products as there are radians, and scaling and squaring takes only their
logarithm. Derivatives are carried as the parts of a *jet*: matrices with coefficients 1, ε, η and
εη, where ε² = η² = 0.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.model import Model, Segments
from qctrl.engine.propagators.base import Propagator

Jet = list[Array]

# The Taylor series of this order is exact to rounding up to this norm.
_ORDER = 12
_NORM = 0.25
# The largest size of a generator that it takes.
_MAX_ROWS = 256
# Segments are processed in chunks whose propagators have about this many entries.
_CHUNK_ENTRIES = 2**17


class SquaringPropagator(Propagator):
    """Exponentiates each segment's dense generator by scaling and squaring, in NumPy."""

    uses_blas = True

    @staticmethod
    def suits(model: Model) -> bool:
        """Return whether the generator of `model` is small enough to be held dense."""
        return _generator_size(model) <= _MAX_ROWS

    def cost(self, angle: float) -> float:
        product = (200 + 0.1 * _generator_size(self.model) ** 3) * (4 if self.model.pure else 1)
        return 20_000 + 15 * (_ORDER + math.log2(1 + angle / _NORM)) * product

    def evolve(self, segments: Segments, start: Array, save_after: Array) -> Array:
        wanted = set(save_after.tolist())
        trajectory = enumerate(self._trajectory(segments, start))
        return self._to_pairs(
            np.stack([pair for done, pair in trajectory if done in wanted], axis=1)
        )

    def forward(self, segments: Segments, start: Array) -> tuple[Array, Any]:
        tape = np.stack(list(self._trajectory(segments, start)), axis=1)
        return self._to_pairs(tape[:, -1]), tape

    def backward(self, segments: Segments, tape: Any, cotangents: Array) -> tuple[Array, Array]:
        """Return the gradient by `segments.varying`, and the cotangents of the initial pairs.

        For the cotangents (λ, μ) after a segment and the pair (ψ, s) before it, the figure of merit
        changes by the ε part of ⟨μ + ελ| δ exp(A + εȦ) |ψ + εs⟩. That is the overlap of δA with the
        εη part of exp((A + εȦ)† + η |μ + ελ⟩⟨ψ + εs|).
        """
        pair = self._to_vectors(cotangents, 0)[:, ::-1]
        gradient = np.empty(segments.varying.shape)
        varying = self._generators[1 + len(self.model.steady) :].conj()
        for chunk in reversed(self._chunks(segments)):
            part = segments.during(chunk)
            adjoint, norm = self._exponents(part, adjoint=True)
            propagators = _exponential(adjoint, norm)
            after: list[Array] = []
            for at in reversed(range(len(part.durations))):
                after.insert(0, pair)
                pair = _apply(propagators, at, pair)
            left = np.moveaxis(np.stack(after, axis=1), 2, 0)[..., None]
            right = np.moveaxis(tape[:, :-1][:, chunk], 2, 0)[..., None, :].conj()
            change = _exponential([*adjoint, *_product(list(left), list(right))], norm)[3]
            overlaps = np.tensordot(change, varying, ((2, 3), (1, 2))).real
            gradient[:, chunk] = overlaps * part.durations[:, None]
        return gradient, self._to_pairs(pair[:, ::-1])

    def _trajectory(self, segments: Segments, start: Array) -> Iterator[Array]:
        """Yield the pairs before each segment, and then the final ones."""
        pair = self._to_vectors(start, 1)
        pair = np.broadcast_to(pair, (len(segments.varying), *pair.shape[1:]))
        yield pair
        for chunk in self._chunks(segments):
            propagators = _exponential(*self._exponents(segments.during(chunk), adjoint=False))
            for at in range(propagators[0].shape[1]):
                yield (pair := _apply(propagators, at, pair))

    def _chunks(self, segments: Segments) -> list[slice]:
        """Return the slices of the segments that are exponentiated together."""
        length = max(
            1, _CHUNK_ENTRIES // (len(segments.varying) * _generator_size(self.model) ** 2)
        )
        return [slice(at, at + length) for at in range(0, len(segments.durations), length)]

    def _exponents(self, segments: Segments, adjoint: bool) -> tuple[Jet, float]:
        """Return the jet A + εȦ for each row and segment, and a bound on the norm of A."""
        shape = segments.varying.shape
        steady = len(self.model.steady)
        coefficients = np.zeros((2, *shape[:2], len(self._generators)))
        coefficients[0, ..., 0] = 1
        coefficients[0, ..., 1 : 1 + steady] = segments.steady[:, None]
        coefficients[1, ..., 1 : 1 + steady] = segments.steady_slopes[:, None]
        coefficients[0, ..., 1 + steady :] = segments.varying
        if segments.varying_slopes.size:
            coefficients[1, ..., 1 + steady :] = segments.varying_slopes
        coefficients *= segments.durations[:, None]
        generators = self._generators.conj().swapaxes(1, 2) if adjoint else self._generators
        rates = [term.spread + term.damping for term in self.model.terms]
        return list(np.tensordot(coefficients, generators, 1)), (abs(coefficients[0]) @ rates).max()

    @cached_property
    def _generators(self) -> Array:
        """The dense generator of each term, as (terms, size, size)."""
        if self.model.pure:
            return np.array([-1j * term.centered.toarray() for term in self.model.terms])
        return np.pad([term.table for term in self.model.terms], ((0, 0), (0, 1), (0, 0)))

    def _to_vectors(self, pairs: Array, trace: int) -> Array:
        """Append the `trace` to Bloch coordinates, which makes the equation linear. Kets stay."""
        if self.model.pure:
            return pairs
        return np.concatenate([pairs, np.tile([[trace], [0]], (len(pairs), 1, 1))], axis=2)

    def _to_pairs(self, vectors: Array) -> Array:
        """Return the pairs that `vectors` hold, which inverts `_to_vectors`."""
        return np.ascontiguousarray(vectors if self.model.pure else vectors[..., :-1])


def _generator_size(model: Model) -> int:
    """Return the number of rows of the generator: d for a ket, and d² otherwise."""
    return model.levels if model.pure else model.levels**2


def _product(a: Jet, b: Jet) -> Jet:
    """Return the product of two jets.

    The bits of a part's index say which of ε and η it multiplies.
    """
    return [
        sum((a[i] @ b[k ^ i] for i in range(1, k + 1) if i & k == i), a[0] @ b[k])
        for k in range(len(a))
    ]


def _exponential(exponent: Jet, norm: float) -> Jet:
    """Return exp(`exponent`) − 1, for an exponent of at most this `norm`.

    Leaving out the 1 keeps the digits that adding it would lose during the squaring.
    """
    squarings = max(0, math.ceil(math.log2(norm / _NORM))) if 0 < norm < math.inf else 0
    small = [part / 2.0**squarings for part in exponent]
    total = [part / _ORDER for part in small]
    for n in range(_ORDER - 1, 0, -1):
        total = [(a + b) / n for a, b in zip(small, _product(small, total), strict=True)]
    for _ in range(squarings):
        total = [2 * a + b for a, b in zip(total, _product(total, total), strict=True)]
    return total


def _apply(propagators: Jet, at: int, pair: Array) -> Array:
    """Return `pair` after segment `at`, where `propagators` holds exp(A + εȦ) − 1."""
    value, slope = (part[:, at].swapaxes(1, 2) for part in propagators)
    moved = pair + pair @ value
    moved[:, 1:] += pair[:, :1] @ slope
    return moved
