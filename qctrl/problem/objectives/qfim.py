"""`objective=qfim`: several parameters at once."""

from __future__ import annotations

from qctrl.core.arrays import Array
from qctrl.core.registry import register
from qctrl.metrology import fisher
from qctrl.problem.objectives.weighted import Weighted
from qctrl.problem.protocols import ProblemLike


@register("qfim")
class QFIM(Weighted):
    """Minimises Tr W F⁻¹, the bound on the weighted sum of variances. Its inverse is the score."""

    def information_and_cotangent(self, problem: ProblemLike, states: Array) -> tuple[Array, Array]:
        matrices, pull_back = fisher.matrix_and_pull_back(states[:, 0])
        information, matrix_cotangent = self.information_and_gradient(problem, matrices)
        return information, pull_back(matrix_cotangent)[:, None]

    def matrix(self, problem: ProblemLike, state: Array) -> Array:
        return fisher.qfim(state)
