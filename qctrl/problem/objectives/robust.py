"""`objective=robust`: one pulse for the whole window."""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.registry import register
from qctrl.metrology import fisher
from qctrl.model.grids import trapezoid_weights
from qctrl.problem.objectives.base import Objective
from qctrl.problem.protocols import ProblemLike

# The minimum has corners, so a search maximises the power mean of order −p, just above it.
_POWER = 300


@register("robust")
class Robust(Objective):
    """The trapezoid mean of F(T) over the window, or with `worst_case` its minimum."""

    takes_kets = True

    worst_case: bool = False
    """Maximise the minimum of F(T) over the window, and not its mean."""

    def check(self, problem: ProblemLike) -> None:
        problem.require_one_unknown("objective=robust")

    def offsets(self, problem: ProblemLike) -> Array:
        return problem.window_offsets[:, None].copy()

    def information_and_cotangent(self, problem: ProblemLike, states: Array) -> tuple[Array, Array]:
        values, cotangent = fisher.qfi_and_cotangent(states)
        if not self.worst_case:
            weights = trapezoid_weights(values.shape[1])
            return values @ weights, cotangent * weights[:, None, None]
        values = np.maximum(values, 1e-300)
        minimum = values.min(axis=1, keepdims=True)
        terms = (minimum / values) ** _POWER
        power_mean = minimum * terms.mean(axis=1, keepdims=True) ** (-1 / _POWER)
        weights = terms / terms.sum(axis=1, keepdims=True) * (power_mean / values)
        return power_mean[:, 0], cotangent * weights[..., None, None]

    def information(self, problem: ProblemLike, states: Array) -> Array:
        values = fisher.qfi(states)
        if self.worst_case:
            return values.min(axis=1)
        return values @ trapezoid_weights(values.shape[1])
