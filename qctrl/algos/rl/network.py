"""The layout of the actor-critic network, whose weights are one flat vector."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np

from qctrl.core.arrays import Array


@dataclass(frozen=True)
class Network:
    """A shared trunk of ReLU layers, then a head of the same widths for the actor and the critic.

    The actor gives the mean of a normal distribution for each output, through SoftShrink. If it
    `learns_sigma`, as many outputs again give σ through SoftPlus. A layer is x @ weight + bias.
    """

    inputs: int
    outputs: int
    trunk: tuple[int, ...]
    head: tuple[int, ...]
    shrink: float
    learns_sigma: bool

    @cached_property
    def actor_widths(self) -> Array:
        """From the observation to the actor's outputs. These layers come first in the vector."""
        return np.array(
            [self.inputs, *self.trunk, *self.head, self.outputs * (1 + self.learns_sigma)]
        )

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        actor, depth = self.actor_widths.tolist(), len(self.trunk)
        parts = {
            "trunk": actor[: depth + 1],
            "actor": actor[depth:],
            "critic": [*actor[depth:-1], 1],
        }
        shapes: dict[str, tuple[int, ...]] = {}
        for part, widths in parts.items():
            for index, (inputs, outputs) in enumerate(pairwise(widths)):
                shapes[f"{part}.{index}.weight"] = (inputs, outputs)
                shapes[f"{part}.{index}.bias"] = (outputs,)
        return shapes

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def views(self, flat: Array) -> dict[str, Array]:
        """The named weights, as views of `flat`."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), np.split(flat, ends[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def initial(self, scheme: Literal["scaled", "paper"], random: np.random.Generator) -> Array:
        """Either way the mean starts outside the dead zone of SoftShrink, which has no gradient."""
        flat = np.zeros(self.size, np.float32)
        last = (f"actor.{len(self.head)}.", f"critic.{len(self.head)}.")
        for name, part in self.views(flat).items():
            if scheme == "paper":
                part[:] = 1 if part.ndim == 1 else random.normal(0, 0.01, part.shape)
            elif part.ndim == 2:
                gain = 0.01 if name.startswith(last) else math.sqrt(2)
                part[:] = random.normal(0, gain / math.sqrt(len(part)), part.shape)
            elif name.startswith(last[0]):
                part[: self.outputs] = 1.2 * self.shrink
        return flat
