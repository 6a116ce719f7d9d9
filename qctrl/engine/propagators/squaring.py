"""A few levels that turn far in each segment, as in the lab frame: by scaling and squaring.

A series takes as many products as there are radians, and this only their logarithm. Derivatives
ride along as the parts of a *jet*: matrices with coefficients 1, ε, η and εη, where ε² = η² = 0.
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
_ORDER, _NORM = 12, 0.25
_MAX_ROWS = 256
# Segments are worked through in stretches whose propagators have about this many entries.
_STRETCH = 2**17


class SquaringPropagator(Propagator):
    uses_blas = True

    @staticmethod
    def suits(model: Model) -> bool:
        return _rows_of(model) <= _MAX_ROWS

    def cost(self, angle: float) -> float:
        product = (200 + 0.1 * _rows_of(self.model) ** 3) * (4 if self.model.pure else 1)
        return 20_000 + 15 * (_ORDER + math.log2(1 + angle / _NORM)) * product

    def evolve(self, segments: Segments, start: Array, save_after: Array) -> Array:
        wanted = set(save_after.tolist())
        path = enumerate(self._path(segments, start))
        return self._pairs(np.stack([pair for done, pair in path if done in wanted], axis=1))

    def forward(self, segments: Segments, start: Array) -> tuple[Array, Any]:
        tape = np.stack(list(self._path(segments, start)), axis=1)
        return self._pairs(tape[:, -1]), tape

    def backward(self, segments: Segments, tape: Any, cotangents: Array) -> tuple[Array, Array]:
        """For the cotangents (λ, μ) after a segment and the pair (ψ, s) before it, the score moves
        with the ε part of ⟨μ + ελ| δ exp(A + εȦ) |ψ + εs⟩. That is the overlap of δA with the
        εη part of exp((A + εȦ)† + η |μ + ελ⟩⟨ψ + εs|)."""
        pair, gradient = self._vectors(cotangents, 0)[:, ::-1], np.empty(segments.varying.shape)
        varying = self._generators[1 + len(self.model.steady) :].conj()
        for stretch in reversed(self._stretches(segments)):
            part = segments.during(stretch)
            adjoint, norm = self._exponents(part, adjoint=True)
            propagators = _exponential(adjoint, norm)
            after: list[Array] = []
            for at in reversed(range(len(part.durations))):
                after.insert(0, pair)
                pair = _applied(propagators, at, pair)
            left = np.moveaxis(np.stack(after, axis=1), 2, 0)[..., None]
            right = np.moveaxis(tape[:, :-1][:, stretch], 2, 0)[..., None, :].conj()
            change = _exponential([*adjoint, *_product(list(left), list(right))], norm)[3]
            overlaps = np.tensordot(change, varying, ((2, 3), (1, 2))).real
            gradient[:, stretch] = overlaps * part.durations[:, None]
        return gradient, self._pairs(pair[:, ::-1])

    def _path(self, segments: Segments, start: Array) -> Iterator[Array]:
        """The pairs before each segment, and at the end."""
        pair = self._vectors(start, 1)
        pair = np.broadcast_to(pair, (len(segments.varying), *pair.shape[1:]))
        yield pair
        for stretch in self._stretches(segments):
            propagators = _exponential(*self._exponents(segments.during(stretch), adjoint=False))
            for at in range(propagators[0].shape[1]):
                yield (pair := _applied(propagators, at, pair))

    def _stretches(self, segments: Segments) -> list[slice]:
        length = max(1, _STRETCH // (len(segments.varying) * _rows_of(self.model) ** 2))
        return [slice(at, at + length) for at in range(0, len(segments.durations), length)]

    def _exponents(self, segments: Segments, adjoint: bool) -> tuple[Jet, float]:
        """A + εȦ for each row and segment, and a bound on the norm of A."""
        shape, steady = segments.varying.shape, len(self.model.steady)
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
        if self.model.pure:
            return np.array([-1j * term.centred.toarray() for term in self.model.terms])
        return np.pad([term.table for term in self.model.terms], ((0, 0), (0, 1), (0, 0)))

    def _vectors(self, pairs: Array, trace: int) -> Array:
        """Bloch coordinates get the trace as their last, which makes the equation linear."""
        if self.model.pure:
            return pairs
        return np.concatenate([pairs, np.tile([[trace], [0]], (len(pairs), 1, 1))], axis=2)

    def _pairs(self, vectors: Array) -> Array:
        return np.ascontiguousarray(vectors if self.model.pure else vectors[..., :-1])


def _rows_of(model: Model) -> int:
    return model.levels if model.pure else model.levels**2


def _product(a: Jet, b: Jet) -> Jet:
    """The bits of a part's index say which of ε and η it goes with."""
    return [
        sum((a[i] @ b[k ^ i] for i in range(1, k + 1) if i & k == i), a[0] @ b[k])
        for k in range(len(a))
    ]


def _exponential(exponent: Jet, norm: float) -> Jet:
    """exp − 1, which keeps the digits that adding 1 would lose while it is squared."""
    squarings = max(0, math.ceil(math.log2(norm / _NORM))) if 0 < norm < math.inf else 0
    small = [part / 2.0**squarings for part in exponent]
    total = [part / _ORDER for part in small]
    for n in range(_ORDER - 1, 0, -1):
        total = [(a + b) / n for a, b in zip(small, _product(small, total), strict=True)]
    for _ in range(squarings):
        total = [2 * a + b for a, b in zip(total, _product(total, total), strict=True)]
    return total


def _applied(propagators: Jet, at: int, pair: Array) -> Array:
    whole, slope = (part[:, at].swapaxes(1, 2) for part in propagators)
    moved = pair + pair @ whole
    moved[:, 1:] += pair[:, :1] @ slope
    return moved
