"""The simulator as a differentiable torch function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from qctrl.core.arrays import Array

# Takes pulses (…, steps, columns). Returns their scores (…) and the gradients by the pulses.
ScoreAndGradient = Callable[[Array], tuple[Any, Array]]


class _Score(torch.autograd.Function):
    """The autograd function whose gradient is computed by the simulator in the forward pass."""

    @staticmethod
    def forward(context: Any, pulses: Tensor, simulate: ScoreAndGradient) -> Tensor:
        scores, gradient = simulate(pulses.detach().to("cpu", torch.float64).numpy())
        context.save_for_backward(torch.from_numpy(gradient).to(pulses))
        return torch.from_numpy(np.asarray(scores)).to(pulses)

    @staticmethod
    @once_differentiable
    def backward(context: Any, by_score: Tensor) -> tuple[Tensor, None]:
        (gradient,) = context.saved_tensors
        return by_score[..., None, None] * gradient, None


def differentiable_score(simulate: ScoreAndGradient, pulses: Tensor) -> Tensor:
    """Return the scores of `pulses` from `simulate`, as a node of torch's graph."""
    return _Score.apply(pulses, simulate)
