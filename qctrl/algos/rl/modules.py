"""The built-in actor-critic as a torch module, and what lets any module share its weights."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from qctrl.core.arrays import Array


class Dense(nn.Module):
    """The layer x W + b. Its weight is (inputs, outputs), as stored policies have it."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(inputs, outputs) * (2 / inputs) ** 0.5)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor) -> Tensor:
        return torch.addmm(self.bias, x, self.weight)


class ActorCritic(nn.Module):
    """A shared trunk, a GRU if `memory` is not 0, and then the actor and the critic."""

    def __init__(
        self, inputs: int, outputs: int, trunk: Sequence[int], head: Sequence[int], memory: int = 0
    ) -> None:
        super().__init__()
        features = (inputs, *trunk)[-1]
        self.trunk = _layers([inputs, *trunk])
        self.actor = _layers([features + memory, *head, outputs])
        self.critic = _layers([features + memory, *head, 1])
        self.gru = nn.GRU(features, memory) if memory else None

    def forward(
        self, observations: Tensor, memory: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the actor's outputs, the critic's values and the memory after the last step.

        The observations are (steps, episodes, inputs). Without a GRU, any leading axes will do.
        """
        leading = observations.shape[:-1]
        features = observations.reshape(-1, observations.shape[-1])
        for layer in self.trunk:
            features = layer(features).relu_()
        if self.gru is not None:
            hidden_states, memory = self.gru(features.view(*leading, -1), memory)
            features = torch.cat([features, hidden_states.flatten(end_dim=-2)], dim=1)
        outputs = _head(self.actor, features)
        values = _head(self.critic, features)
        return outputs.view(*leading, -1), values.view(leading), memory


def _layers(widths: Sequence[int]) -> nn.ModuleList:
    return nn.ModuleList(Dense(inputs, outputs) for inputs, outputs in pairwise(widths))


def _head(layers: nn.ModuleList, x: Tensor) -> Tensor:
    """Return x after the `layers`, with a ReLU after each but the last."""
    *hidden, last = layers
    for layer in hidden:
        x = layer(x).relu_()
    return last(x)


def build_module(build: Callable[[Any], nn.Module], sizes: Any, seed: int = 0) -> nn.Module:
    """Return the module `build(sizes)` in float32, without touching torch's own random state.

    It is in evaluation mode. Dropout would make the policy that learns differ from the one that
    played, and the workers could not share running statistics.
    """
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return build(sizes).float().eval()


def named_weights(module: nn.Module) -> dict[str, Tensor]:
    """Return the parameters of `module`, and then its buffers."""
    return dict(module.named_parameters()) | dict(module.named_buffers())


def with_weights(module: nn.Module, weights: Mapping[str, Array]) -> nn.Module:
    """Return `module`, after copying the named `weights` into it."""
    with torch.no_grad():
        for name, tensor in named_weights(module).items():
            tensor.copy_(torch.tensor(weights[name]))
    return module


class FlatModule:
    """A module whose weights are views of one NumPy vector, which processes can exchange."""

    def __init__(self, module: nn.Module, weights: Array) -> None:
        self.module = module
        self._tensors = list(named_weights(module).values())
        self._whole_numbers = []
        parts = torch.from_numpy(weights).split([tensor.numel() for tensor in self._tensors])
        for tensor, part in zip(self._tensors, parts, strict=True):
            if tensor.is_floating_point():
                tensor.data = part.view(tensor.shape)
            else:
                self._whole_numbers.append((tensor, part.view(tensor.shape)))

    def __call__(self, observations: Tensor, memory: Any = None) -> tuple[Tensor, Tensor, Any]:
        for tensor, stored in self._whole_numbers:
            tensor.copy_(stored)
        return self.module(observations, memory)

    def rollout_step(self, observations: Array, memory: Any) -> tuple[Array, Any]:
        """Return the actor's outputs for observations (episodes, inputs), and the new memory."""
        with torch.no_grad():
            outputs, _, memory = self(torch.from_numpy(observations)[None], memory)
        return outputs[0].contiguous().numpy(), memory

    def gradient(self, loss: Tensor) -> Tensor:
        """Return the gradient of `loss` by the flat weights. It is 0 for those that are fixed."""
        self.module.zero_grad()
        loss.backward()
        return torch.cat(
            [
                torch.zeros(tensor.numel(), dtype=torch.float32)
                if tensor.grad is None
                else tensor.grad.flatten()
                for tensor in self._tensors
            ]
        )
