"""Derivatives by several parameters, from a propagator that handles one."""

from __future__ import annotations

from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.model import Segments
from qctrl.engine.propagators.base import Propagator, PropagatorWrapper


class MultiparameterPropagator(PropagatorWrapper):
    """Evolves states (rows, 1 + parameters, size), as one row of pairs for each parameter.

    The slopes in its `Segments` have an axis of parameters after that of rows.
    """

    def __init__(self, propagator: Propagator, parameters: int) -> None:
        super().__init__(propagator)
        self._count = parameters
        self.keeps_tape = True  # The repeated segments are part of it.

    def cost(self, angle: float) -> float:
        return self._count * self._inner.cost(angle)

    def evolve(self, segments: Segments, start: Array, save_after: Array) -> Array:
        pairs = self._inner.evolve(
            self._repeat_segments(segments), self._split(start, segments), save_after
        )
        return self._join(pairs, summed=False)

    def forward(self, segments: Segments, start: Array) -> tuple[Array, Any]:
        repeated = self._repeat_segments(segments)
        pairs, tape = self._inner.forward(repeated, self._split(start, segments))
        return self._join(pairs, summed=False), (repeated, tape)

    def backward(self, segments: Segments, tape: Any, cotangents: Array) -> tuple[Array, Array]:
        pairs = self._split(cotangents, segments)
        pairs[:, 0] /= self._count  # Each copy of the state takes its share.
        gradient, pairs = self._inner.backward(tape[0], tape[1], pairs)
        gradient = gradient.reshape(-1, self._count, *gradient.shape[1:]).sum(axis=1)
        return gradient, self._join(pairs, summed=True)

    def _repeat_segments(self, segments: Segments) -> Segments:
        """Return `segments` with each row repeated for each parameter, with its own slopes."""
        rows = len(segments.varying)
        count = self._count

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
        """Return `states` as pairs (rows × parameters, 2, size)."""
        pairs = np.empty((len(segments.varying), self._count, 2, states.shape[-1]), states.dtype)
        pairs[:, :, 0] = states[:, :1]
        pairs[:, :, 1] = states[:, 1:]
        return pairs.reshape(-1, 2, states.shape[-1])

    def _join(self, pairs: Array, summed: bool) -> Array:
        """Return the states that `pairs` hold, which inverts `_split`.

        The copies of a state are equal, so the first is taken. Those of a cotangent are `summed`.
        """
        pairs = np.moveaxis(pairs.reshape(-1, self._count, *pairs.shape[1:]), 1, -2)
        first = pairs[..., 0, :, :]
        first = first.sum(axis=-2, keepdims=True) if summed else first[..., :1, :]
        return np.concatenate([first, pairs[..., 1, :, :]], axis=-2)
