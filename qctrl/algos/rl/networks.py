"""The `network` registry: the actor-critic networks that A3C can train.

Every network is trained as a `torch.nn.Module`. The built-in ones also describe their weights and
play their episodes without torch, so that a stored policy can be used without importing it.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator

from qctrl.core.arrays import Array
from qctrl.core.registry import REGISTRIES, register, spec_of
from qctrl.core.settings import PositiveCount, Settings

if TYPE_CHECKING:
    import torch

Shapes = dict[str, tuple[int, ...]]
# Takes observations (episodes, inputs) and the memory of the last step, which is None at first.
# Returns the actor's outputs (episodes, outputs) and the new memory.
RolloutStep = Callable[[Array, Any], tuple[Array, Any]]


@dataclass(frozen=True)
class NetworkSizes:
    """What a network is built for."""

    inputs: int
    """The length of an observation."""
    outputs: int
    """The mean of each action, and then as many numbers again if the network learns σ."""
    trunk: tuple[int, ...]
    """`algo.trunk`, the widths of the layers that the actor and the critic share."""
    head: tuple[int, ...]
    """`algo.head`, the widths of the hidden layers of the actor, and of the critic."""


@dataclass(frozen=True)
class Initialization:
    """How the built-in networks draw their first weights."""

    scheme: Literal["scaled", "paper"]
    first_outputs: Array
    """The actor's outputs (outputs,) at the start, for the `scaled` scheme."""


class Network(Settings):
    """Base of all actor-critic networks. A subclass declares its keys, and defines `build`."""

    group = "network"

    @abstractmethod
    def build(self, sizes: NetworkSizes) -> torch.nn.Module:
        """Return a new module for `sizes.inputs` and `sizes.outputs`.

        It is called as `module(observations, memory)`, with float32 observations
        (steps, episodes, inputs). It returns the actor's outputs (steps, episodes, outputs), the
        critic's values (steps, episodes), and its memory after the last step. The memory is None
        at the start of an episode, and a network without one returns None.
        """

    def weight_shapes(self, sizes: NetworkSizes) -> Shapes:
        """Return the shape of each named weight, in the order of the flat vector of all weights."""
        from qctrl.algos.rl import modules

        weights = modules.named_weights(modules.build_module(self.build, sizes))
        return {name: tuple(weight.shape) for name, weight in weights.items()}

    def initial_weights(
        self, sizes: NetworkSizes, initialization: Initialization, random: np.random.Generator
    ) -> dict[str, Array]:
        """Return new random weights. By default they are those that the module gives itself."""
        from qctrl.algos.rl import modules

        weights = modules.named_weights(
            modules.build_module(self.build, sizes, int(random.integers(2**63)))
        )
        return {name: weight.detach().numpy() for name, weight in weights.items()}

    def rollout_step(self, sizes: NetworkSizes, weights: Array) -> RolloutStep:
        """Return the actor for one step at a time. It sees later changes to the flat `weights`."""
        from qctrl.algos.rl import modules

        return modules.FlatModule(modules.build_module(self.build, sizes), weights).rollout_step


AnyNetwork = Annotated[
    Network, PlainValidator(REGISTRIES["network"].build), PlainSerializer(spec_of)
]


class _BuiltIn(Network):
    """A trunk of ReLU layers, and heads for the actor and the critic. A layer is x W + b."""

    @abstractmethod
    def _features(self, sizes: NetworkSizes) -> int:
        """Return the number of inputs of each head."""

    def weight_shapes(self, sizes: NetworkSizes) -> Shapes:
        widths = {
            "trunk": [sizes.inputs, *sizes.trunk],
            "actor": [self._features(sizes), *sizes.head, sizes.outputs],
            "critic": [self._features(sizes), *sizes.head, 1],
        }
        shapes: Shapes = {}
        for part, layers in widths.items():
            for index, (inputs, outputs) in enumerate(pairwise(layers)):
                shapes[f"{part}.{index}.weight"] = (inputs, outputs)
                shapes[f"{part}.{index}.bias"] = (outputs,)
        return shapes

    def initial_weights(
        self, sizes: NetworkSizes, initialization: Initialization, random: np.random.Generator
    ) -> dict[str, Array]:
        """Return He's weights with small last layers, or those of the paper's authors."""
        last_layers = (f"actor.{len(sizes.head)}.", f"critic.{len(sizes.head)}.")
        weights = {}
        for name, shape in _BuiltIn.weight_shapes(self, sizes).items():
            is_bias = len(shape) == 1
            if initialization.scheme == "paper":
                weights[name] = np.ones(shape) if is_bias else random.normal(0, 0.01, shape)
            elif is_bias:
                is_output = name.startswith(last_layers[0])
                weights[name] = initialization.first_outputs if is_output else np.zeros(shape)
            else:
                gain = 0.01 if name.startswith(last_layers) else math.sqrt(2)
                weights[name] = random.normal(0, gain / math.sqrt(shape[0]), shape)
        return weights


@register("mlp")
class MLP(_BuiltIn):
    """A multilayer perceptron, which sees only the present observation."""

    def build(self, sizes: NetworkSizes) -> torch.nn.Module:
        from qctrl.algos.rl.modules import ActorCritic

        return ActorCritic(sizes.inputs, sizes.outputs, sizes.trunk, sizes.head)

    def rollout_step(self, sizes: NetworkSizes, weights: Array) -> RolloutStep:
        from qctrl.algos.rl.kernels import dense_layers

        widths = np.array([sizes.inputs, *sizes.trunk, *sizes.head, sizes.outputs])
        return lambda observations, _: (dense_layers(weights, widths, observations, False), None)

    def _features(self, sizes: NetworkSizes) -> int:
        return (sizes.inputs, *sizes.trunk)[-1]


@register("gru")
class GRU(_BuiltIn):
    """A gated recurrent unit after the trunk. The heads see its memory beside its input."""

    memory: Annotated[PositiveCount, Field(le=1024)] = 32
    """The size of the hidden state."""

    def build(self, sizes: NetworkSizes) -> torch.nn.Module:
        from qctrl.algos.rl.modules import ActorCritic

        return ActorCritic(sizes.inputs, sizes.outputs, sizes.trunk, sizes.head, self.memory)

    def weight_shapes(self, sizes: NetworkSizes) -> Shapes:
        gates = 3 * self.memory
        return super().weight_shapes(sizes) | {
            "gru.weight_ih_l0": (gates, self._features(sizes) - self.memory),
            "gru.weight_hh_l0": (gates, self.memory),
            "gru.bias_ih_l0": (gates,),
            "gru.bias_hh_l0": (gates,),
        }

    def initial_weights(
        self, sizes: NetworkSizes, initialization: Initialization, random: np.random.Generator
    ) -> dict[str, Array]:
        weights = super().initial_weights(sizes, initialization, random)
        bound = self.memory**-0.5
        shapes = self.weight_shapes(sizes)
        return weights | {
            name: random.uniform(-bound, bound, shapes[name])
            for name in shapes
            if name not in weights
        }

    def rollout_step(self, sizes: NetworkSizes, weights: Array) -> RolloutStep:
        from qctrl.algos.rl.kernels import dense_layers, gru_cell

        named = unflatten(weights, self.weight_shapes(sizes))
        gates = [weight for name, weight in named.items() if name.startswith("gru.")]
        trunk_size = sum(weight.size for name, weight in named.items() if name.startswith("trunk."))
        actor = weights[trunk_size:]
        trunk_widths = np.array([sizes.inputs, *sizes.trunk])
        actor_widths = np.array([self._features(sizes), *sizes.head, sizes.outputs])

        def step(observations: Array, memory: Array | None) -> tuple[Array, Array]:
            if memory is None:
                memory = np.zeros((len(observations), self.memory), np.float32)
            features = dense_layers(weights, trunk_widths, observations, True)
            memory = gru_cell(features, memory, *gates)
            return dense_layers(actor, actor_widths, np.hstack([features, memory]), False), memory

        return step

    def _features(self, sizes: NetworkSizes) -> int:
        return (sizes.inputs, *sizes.trunk)[-1] + self.memory


def flatten(weights: Mapping[str, Array], shapes: Shapes) -> Array:
    """Return the named `weights` as one float32 vector, in the order of `shapes`."""
    return np.concatenate([np.ravel(weights[name]) for name in shapes], dtype=np.float32)


def unflatten(flat: Array, shapes: Shapes) -> dict[str, Array]:
    """Return the named weights as views of the vector `flat`."""
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    parts = zip(shapes.items(), np.split(flat, ends[:-1]), strict=True)
    return {name: part.reshape(shape) for (name, shape), part in parts}
