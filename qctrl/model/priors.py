"""Priors of one unknown, with the quadrature rules that average a state over them.

Offsets are measured from the unknown's value, which is the prior mean. The rules are sized by the
*bandwidth* of the state: the highest frequency at which ρ oscillates as the unknown changes.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qctrl.core.arrays import Array

# A normal prior is cut off at this many standard deviations. The same margin in frequency keeps the
# aliasing of the trapezoid rule below exp(−6.5²/2) = 7e-10.
_TAIL = 6.5
# The weight function of the Van Trees bound for a uniform prior has this many terms.
_WEIGHT_TERMS = 16


@dataclass(frozen=True)
class Prior(ABC):
    """A symmetric distribution of the offset, with this `width`."""

    width: float

    @property
    @abstractmethod
    def reach(self) -> float:
        """The largest offset that is simulated."""

    @abstractmethod
    def points_for(self, bandwidth: float) -> int:
        """Return the number of points that integrate a state of this bandwidth to about 1e-8."""

    @abstractmethod
    def rule(self, points: int) -> tuple[Array, Array]:
        """Return the offsets (points,), and their weights, which add up to 1."""

    @abstractmethod
    def van_trees_bound(self, information: Array) -> Array:
        """Return the lower bound (...) on the mean squared error of any estimator.

        `information` (..., points) is the Fisher information of all shots at the points of `rule`.
        """


class NormalPrior(Prior):
    """A normal distribution, whose `width` is the standard deviation."""

    @property
    def reach(self) -> float:
        return _TAIL * self.width

    def points_for(self, bandwidth: float) -> int:
        return 1 + 2 * math.ceil(_TAIL * (bandwidth * self.width + _TAIL) / (2 * math.pi))

    def rule(self, points: int) -> tuple[Array, Array]:
        # The trapezoid rule needs O(bandwidth) points, where Gauss–Hermite needs O(bandwidth²).
        x = np.linspace(-_TAIL, _TAIL, points)
        density = np.exp(-(x**2) / 2)
        return self.width * x, density / density.sum()

    def van_trees_bound(self, information: Array) -> Array:
        # The Fisher information of the prior is 1/σ².
        return 1 / (information @ self.rule(information.shape[-1])[1] + self.width**-2)


class UniformPrior(Prior):
    """A uniform distribution, whose `width` is the half-width."""

    @property
    def reach(self) -> float:
        return self.width

    def points_for(self, bandwidth: float) -> int:
        angle = bandwidth * self.width
        return math.ceil(angle / 2 + 4 * angle ** (1 / 3) + 4)

    def rule(self, points: int) -> tuple[Array, Array]:
        nodes, weights = _gauss_legendre(points)
        return self.width * nodes, weights / 2

    def van_trees_bound(self, information: Array) -> Array:
        # The plain bound needs a density that vanishes at its ends. So this is the weighted form,
        # ⟨q⟩²/⟨F q² + q′²⟩, which holds for any q that vanishes there. For q = Σ c_k q_k, its
        # maximum is bᵀA⁻¹b, where b_k = ⟨q_k⟩ and A_kl = ⟨F q_k q_l + q_k′ q_l′⟩.
        nodes, weights = _gauss_legendre(information.shape[-1])
        legendre = np.polynomial.legendre.legvander(nodes, _WEIGHT_TERMS + 1).T
        orders = np.arange(1, _WEIGHT_TERMS + 1)[:, None]
        functions = (legendre[2:] - legendre[:-2]) / (2 * orders + 1)
        slopes = legendre[1:-1] / self.width
        weights = weights / 2
        means = functions @ weights
        matrices = (functions * (weights * information)[..., None, :]) @ functions.T
        matrices += (slopes * weights) @ slopes.T
        return np.linalg.inv(matrices) @ means @ means


@lru_cache(maxsize=16)
def _gauss_legendre(points: int) -> tuple[Array, Array]:
    from scipy.special import roots_legendre

    nodes, weights = roots_legendre(points)
    return nodes, weights
