"""Gradient ascent of the conditioned network on the mean score over its window."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from qctrl.algos.base import require_finite
from qctrl.algos.conditioned.policy import ConditionedPolicy
from qctrl.algos.torch_score import differentiable_score
from qctrl.core.arrays import Array
from qctrl.problem.protocols import ProblemLike
from qctrl.problem.simulator import Simulator

# The decay rates of Adam's two moments.
_BETA_1 = 0.9
_BETA_2 = 0.99


class ConditionedLearner:
    """The network of a `policy` with its optimiser, which may go on from a saved `state`.

    The optimiser is Adam with one second moment for each tensor, which keeps the direction of that
    tensor's gradient.
    """

    def __init__(self, policy: ConditionedPolicy, state: Mapping[str, Array] | None = None) -> None:
        self._first_policy = policy
        self._network = policy.to_torch()
        self._weights = dict(self._network.named_parameters())
        self._moments = {}
        for name, weight in self._weights.items():
            self._moments[f"mean.{name}"] = torch.zeros_like(weight)
            self._moments[f"square.{name}"] = weight.new_zeros(1)
        self.step = 0
        if state is not None:
            self._moments = {name: torch.tensor(state[name]) for name in self._moments}
            self.step = int(state["step"])

    def ascend(self, simulator: Simulator, offsets: Array, rate: float) -> float:
        """Take one step for these `offsets` (batch,) of the parameter. Return their mean score."""
        problem = simulator.problem
        wanted = self._network(torch.from_numpy(problem.dynamics.unknowns[0].value + offsets))
        scores = differentiable_score(
            lambda pulses: simulator.gradient(pulses, offsets[:, None])[:2],
            _clipped(problem, wanted),
        )
        require_finite(scores.detach().numpy())
        self._network.zero_grad()
        scores.sum().backward()

        self.step += 1
        with torch.no_grad():
            for name, weight in self._weights.items():
                assert weight.grad is not None
                mean = self._moments[f"mean.{name}"].lerp_(weight.grad, 1 - _BETA_1)
                square = self._moments[f"square.{name}"].lerp_(
                    weight.grad.square().mean(), 1 - _BETA_2
                )
                size = (square.item() / (1 - _BETA_2**self.step)) ** 0.5 + 1e-300
                weight.add_(mean, alpha=rate / size)
        return scores.mean().item()

    def state(self) -> dict[str, Array]:
        """Return a copy of the weights, the optimiser's moments and the step."""
        tensors = self._weights | self._moments
        arrays = {name: tensor.detach().numpy().copy() for name, tensor in tensors.items()}
        return arrays | {"step": np.array(self.step)}

    def policy(self) -> ConditionedPolicy:
        """Return the policy with the present weights."""
        first = self._first_policy
        weights = {name: weight.detach().numpy().copy() for name, weight in self._weights.items()}
        return ConditionedPolicy(first.problem, first.design, {**first.tensors, **weights})


def _clipped(problem: ProblemLike, wanted: Tensor) -> Tensor:
    """Return the pulses `wanted` within the bounds, with the gradient of projected ascent.

    A plain clip has no gradient outside the bounds, so an output would stay there for ever. Here
    it may move back inside, or along a bound.
    """
    pulses = torch.from_numpy(problem.confined(wanted.detach().numpy()))
    lower, upper = map(torch.from_numpy, problem.bounds)

    def project(gradient: Tensor) -> Tensor:
        leaves = torch.where(gradient > 0, wanted > upper, wanted < lower)
        gradient = gradient.masked_fill(leaves, 0)
        if (radius := problem.pulse.max_norm) is None:
            return gradient
        outward = pulses * torch.from_numpy(problem.in_norm) / radius
        is_at_bound = outward.square().sum(dim=-1, keepdim=True) > 1 - 1e-9
        along = (gradient * outward).sum(dim=-1, keepdim=True)
        return gradient - is_at_bound * along.clamp(min=0) * outward

    clipped = pulses + (wanted - wanted.detach())
    clipped.register_hook(project)
    return clipped
