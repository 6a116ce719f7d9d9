"""Gradient checkpointing, for pulses whose tape would not fit in memory."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.model import Segments
from qctrl.engine.propagators.base import Propagator, PropagatorWrapper

# A longer tape is not kept whole.
MAX_TAPE_BYTES = 2**28


class CheckpointedPropagator(PropagatorWrapper):
    """Keeps only the state before each chunk of segments, and recomputes the rest when needed.

    That takes a third more time, and memory that grows as the root of the number of segments.
    """

    def cost(self, angle: float) -> float:
        return self._inner.cost(angle) * 4 / 3

    def evolve(self, segments: Segments, start: Array, save_after: Array) -> Array:
        return self._inner.evolve(segments, start, save_after)

    def forward(self, segments: Segments, start: Array) -> tuple[Array, Any]:
        count = len(segments.durations)
        save_after = np.append(np.arange(0, count, math.isqrt(count)), count)
        states = self._inner.evolve(segments, start, save_after)
        return states[:, -1].copy(), (save_after, states)

    def backward(self, segments: Segments, tape: Any, cotangents: Array) -> tuple[Array, Array]:
        save_after, states = tape
        gradient = np.empty(segments.varying.shape)
        for index in reversed(range(len(save_after) - 1)):
            chunk = slice(save_after[index], save_after[index + 1])
            part = segments.during(chunk)
            _, chunk_tape = self._inner.forward(part, states[:, index].copy())
            gradient[:, chunk], cotangents = self._inner.backward(part, chunk_tape, cotangents)
        return gradient, cotangents


def checkpointed_if_long(propagator: Propagator, tape_bytes: int) -> Propagator:
    """Return `propagator`, with checkpointing if its tape of `tape_bytes` is too long to keep."""
    return CheckpointedPropagator(propagator) if tape_bytes > MAX_TAPE_BYTES else propagator
