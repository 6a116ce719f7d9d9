"""Any method, for any number of parameters and any number of segments."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.model import Segments
from qctrl.engine.propagators.base import Propagator


class _Adaptor(Propagator):
    def __init__(self, propagator: Propagator) -> None:
        super().__init__(propagator.model)
        self._method, self.tape, self.uses_blas = propagator, propagator.tape, propagator.uses_blas


class MultiparameterPropagator(_Adaptor):
    """Takes states (rows, 1 + parameters, size), and gives each parameter a row of pairs.

    The slopes in its `Segments` have an axis of parameters after that of rows.
    """

    def __init__(self, propagator: Propagator, parameters: int) -> None:
        super().__init__(propagator)
        self._count = parameters

    def cost(self, angle: float) -> float:
        return self._count * self._method.cost(angle)

    def evolve(self, segments: Segments, start: Array, save_after: Array) -> Array:
        pairs = self._method.evolve(
            self._spread(segments), self._split(start, segments), save_after
        )
        return self._joined(pairs, summed=False)

    def forward(self, segments: Segments, start: Array) -> tuple[Array, Any]:
        spread = self._spread(segments)
        pairs, tape = self._method.forward(spread, self._split(start, segments))
        return self._joined(pairs, summed=False), (spread, tape)

    def backward(self, segments: Segments, tape: Any, cotangents: Array) -> tuple[Array, Array]:
        pairs = self._split(cotangents, segments)
        pairs[:, 0] /= self._count  # Each copy of the state takes its share.
        gradient, pairs = self._method.backward(tape[0], tape[1], pairs)
        gradient = gradient.reshape(-1, self._count, *gradient.shape[1:]).sum(axis=1)
        return gradient, self._joined(pairs, summed=True)

    def _spread(self, segments: Segments) -> Segments:
        rows, count = len(segments.varying), self._count

        def values(array: Array) -> Array:
            return array.repeat(count, axis=0) if len(array) == rows else array

        def slopes(array: Array) -> Array:
            array = array.repeat(rows // len(array), axis=0)
            return array.reshape(rows * count, *array.shape[2:])

        return Segments(
            segments.durations,
            values(segments.steady),
            slopes(segments.steady_slopes),
            values(segments.varying),
            slopes(segments.varying_slopes),
        )

    def _split(self, states: Array, segments: Segments) -> Array:
        pairs = np.empty((len(segments.varying), self._count, 2, states.shape[-1]), states.dtype)
        pairs[:, :, 0], pairs[:, :, 1] = states[:, :1], states[:, 1:]
        return pairs.reshape(-1, 2, states.shape[-1])

    def _joined(self, pairs: Array, summed: bool) -> Array:
        pairs = np.moveaxis(pairs.reshape(-1, self._count, *pairs.shape[1:]), 1, -2)
        first = pairs[..., 0, :, :]
        first = first.sum(axis=-2, keepdims=True) if summed else first[..., :1, :]
        return np.concatenate([first, pairs[..., 1, :, :]], axis=-2)


class CheckpointedPropagator(_Adaptor):
    """Keeps only the state before each stretch, and goes over it again on the way back.

    That takes a third more time, and memory that grows as the root of the number of segments.
    """

    def cost(self, angle: float) -> float:
        return self._method.cost(angle) * 4 / 3

    def evolve(self, segments: Segments, start: Array, save_after: Array) -> Array:
        return self._method.evolve(segments, start, save_after)

    def forward(self, segments: Segments, start: Array) -> tuple[Array, Any]:
        count = len(segments.durations)
        save_after = np.append(np.arange(0, count, math.isqrt(count)), count)
        states = self._method.evolve(segments, start, save_after)
        return states[:, -1].copy(), (save_after, states)

    def backward(self, segments: Segments, tape: Any, cotangents: Array) -> tuple[Array, Array]:
        (save_after, states), gradient = tape, np.empty(segments.varying.shape)
        for index in reversed(range(len(save_after) - 1)):
            stretch = slice(save_after[index], save_after[index + 1])
            part = segments.during(stretch)
            _, inner = self._method.forward(part, states[:, index].copy())
            gradient[:, stretch], cotangents = self._method.backward(part, inner, cotangents)
        return gradient, cotangents
