"""The network on a whole batch, forward and back.

It has a few thousand weights. An autodiff library would spend longer on its graph than on the
products, and longer on its import than a short run takes. The tests hold the gradient to torch's.
"""

from __future__ import annotations

import numpy as np

from qctrl.algos.rl import kernels
from qctrl.algos.rl.network import Network
from qctrl.core.arrays import Array


class Backpropagation:
    """For the flat `weights`, any later change to which it sees."""

    def __init__(self, network: Network, weights: Array) -> None:
        self._gradient = np.zeros_like(weights)
        self._weights, self._slopes = network.views(weights), network.views(self._gradient)
        self._trunk = [f"trunk.{index}" for index in range(len(network.trunk))]
        self._heads = [
            [f"{part}.{index}" for index in range(len(network.head) + 1)]
            for part in ("actor", "critic")
        ]
        self._last = {head[-1] for head in self._heads}
        self._tape: dict[str, tuple[Array, Array]] = {}
        self._memory: dict[str, Array] = {}

    def forward(self, observations: Array) -> tuple[Array, Array]:
        """The actor's outputs (rows, outputs), and the critic's values (rows,)."""
        features = self._forward(self._trunk, observations)
        outputs, values = (self._forward(head, features) for head in self._heads)
        return outputs, values[:, 0]

    def backward(self, of_outputs: Array, of_values: Array) -> Array:
        """The flat gradient, from the derivatives by what `forward` last gave."""
        actor, critic = self._heads
        by_actor = self._backward(actor, of_outputs, goes_on=bool(self._trunk))
        by_critic = self._backward(critic, of_values[:, None], goes_on=bool(self._trunk))
        if self._trunk:
            self._backward(self._trunk, by_actor + by_critic, goes_on=False)
        return self._gradient

    def _forward(self, layers: list[str], x: Array) -> Array:
        for name in layers:
            y = self._product(name, x, self._weights[f"{name}.weight"])
            kernels.activate(y, self._weights[f"{name}.bias"], name not in self._last)
            self._tape[name], x = (x, y), y
        return x

    def _backward(self, layers: list[str], cotangent: Array, goes_on: bool) -> Array:
        cotangent = np.ascontiguousarray(cotangent, np.float32)
        for name in reversed(layers):
            x, y = self._tape[name]
            # y is not needed again, and becomes the cotangent before the activation.
            kernels.deactivate(cotangent, y, self._slopes[f"{name}.bias"], name not in self._last)
            np.matmul(x.T, y, self._slopes[f"{name}.weight"])
            if goes_on or name != layers[0]:
                cotangent = self._product(f"{name} back", y, self._weights[f"{name}.weight"].T)
        return cotangent

    def _product(self, key: str, a: Array, b: Array) -> Array:
        """Into the memory of the last pass: new pages would cost as much as the product."""
        if len(self._memory.get(key, ())) != len(a):
            self._memory[key] = np.empty((len(a), b.shape[1]), np.float32)
        return np.dot(a, b, self._memory[key])
