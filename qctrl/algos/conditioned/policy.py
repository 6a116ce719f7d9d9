"""The trained network of `algo=conditioned`. Using it does not import torch."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import brief
from qctrl.problem.policy import Policy
from qctrl.problem.problem import Problem

if TYPE_CHECKING:
    import torch


class OutsideWindowWarning(UserWarning):
    """A conditioned policy was asked for a value that it was not trained for."""


@dataclass(frozen=True, eq=False, repr=False)
class ConditionedPolicy(Policy):
    """Maps the parameter's position x ∈ [−1, 1] in the window to a whole pulse:

    u = scale × (W₀ + x W₁ + Σ_i tanh(a_i x + b_i) W_i+2 / √hidden),  clipped to the bounds
    """

    kind = "conditioned"

    def tensor_shapes(self) -> dict[str, tuple[int, ...]]:
        hidden = self.design["hidden"]
        pulse = self.problem.no_control().shape
        return {
            "hidden.weight": (hidden,),
            "hidden.bias": (hidden,),
            "output.weight": (2 + hidden, *pulse),
            "scale": pulse[1:],
        }

    def best_pulses(self, problem: Problem, offsets: Array, trials: int, seed: int) -> Array:
        """Return the pulse for each offset. The network is deterministic, so it needs no trials."""
        tensors = self.tensors
        x = self._positions(problem.dynamics.unknowns[0].value + offsets[:, 0])
        hidden = np.tanh(x[:, None] * tensors["hidden.weight"] + tensors["hidden.bias"])
        features = np.column_stack([np.ones_like(x), x, hidden / np.sqrt(hidden.shape[1])])
        return problem.confined(
            np.tensordot(features, tensors["output.weight"], 1) * tensors["scale"]
        )

    def to_torch(self) -> torch.nn.Module:
        from qctrl.algos.conditioned.module import ConditionedNetwork

        return ConditionedNetwork(self.design["centre"], self.design["half_width"], self.tensors)

    def check_range(self, name: str, value: float) -> None:
        if abs(self._positions(np.array(value))) > 1 + 1e-9:
            center = self.design["centre"]
            half_width = self.design["half_width"]
            warnings.warn(
                f"{name}={brief(value)} is outside the window that the network was trained for, "
                f"{center - half_width:.6g} to {center + half_width:.6g}; the pulse may be poor",
                OutsideWindowWarning,
                stacklevel=3,
            )

    def weights_for(self, center: float, half_width: float, scale: Array) -> dict[str, Array]:
        """Return the weights that give the same pulses with another window and `scale`."""
        # The old position is x = shift + stretch × the new one.
        shift = self._positions(np.array(center))
        stretch = half_width / self.design["half_width"]
        output = (
            self.tensors["output.weight"] * self.tensors["scale"] / np.where(scale > 0, scale, 1)
        )
        output[0] += shift * output[1]
        output[1] *= stretch
        return {
            "hidden.weight": stretch * self.tensors["hidden.weight"],
            "hidden.bias": self.tensors["hidden.bias"] + shift * self.tensors["hidden.weight"],
            "output.weight": output,
        }

    def _positions(self, values: Array) -> Array:
        """Return the position x of each value of the parameter, where the window is −1 ≤ x ≤ 1."""
        return (values - self.design["centre"]) / self.design["half_width"]
