"""The conditioned policy as a torch module."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from qctrl.core.arrays import Array


class ConditionedNetwork(nn.Module):
    """Maps values (n,) of the parameter to pulses (n, steps, columns), before any clipping."""

    scale: Tensor

    def __init__(self, center: float, half_width: float, tensors: Mapping[str, Array]) -> None:
        super().__init__()
        self.center = center
        self.half_width = half_width
        self.hidden = nn.ParameterDict(
            {name: torch.tensor(tensors[f"hidden.{name}"]) for name in ("weight", "bias")}
        )
        self.output = nn.ParameterDict({"weight": torch.tensor(tensors["output.weight"])})
        self.register_buffer("scale", torch.tensor(tensors["scale"]))

    def forward(self, values: Tensor) -> Tensor:
        x = (values.to(self.scale)[..., None] - self.center) / self.half_width
        hidden = torch.tanh(x * self.hidden["weight"] + self.hidden["bias"])
        features = torch.cat([torch.ones_like(x), x, hidden / hidden.shape[-1] ** 0.5], dim=-1)
        return torch.tensordot(features, self.output["weight"], dims=1) * self.scale
