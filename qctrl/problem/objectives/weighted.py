"""Objectives that weigh the variances of several parameters."""

from __future__ import annotations

from abc import abstractmethod
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.parsing.operators import TOLERANCE, as_nested_lists, is_vector, read_matrix
from qctrl.problem.objectives.base import Objective
from qctrl.problem.protocols import ProblemLike

# F, scaled to a unit diagonal, is singular if it has an eigenvalue below this.
_SINGULAR_EIGENVALUE = 1e-9
# This floor on those eigenvalues keeps the score of a singular F finite, and its gradient useful.
_RIDGE = 1e-13


def _weight_matrix(source: Any) -> Array:
    """Return the matrix W from a matrix or its diagonal. Raise ValueError unless W ≥ 0."""
    array = read_matrix(source)
    array = np.diag(array.ravel()) if is_vector(array) else array
    if array.ndim != 2 or array.imag.any() or not np.array_equal(array, array.T) or not array.any():
        raise ValueError("must be a list of weights or a real symmetric matrix, and not all zero")
    if np.linalg.eigvalsh(array)[0] < -TOLERANCE * np.abs(array).max():
        raise ValueError("must not be negative")
    return array.real


Weights = Annotated[Any, AfterValidator(lambda source: as_nested_lists(_weight_matrix(source)))]


class Weighted(Objective):
    """An objective that reports Tr W F⁻¹ for a Fisher matrix F, and maximises its inverse."""

    takes_kets = True

    weights: Weights | None = None
    """The weight matrix W, or its diagonal. Default: the identity."""

    def check(self, problem: ProblemLike) -> None:
        names = problem.unknown_values
        if self.weights is not None and len(self.weights) != len(names):
            raise InputError(
                f"objective.weights={brief(self.weights)} must have one row for each of the "
                f"{len(names)} unknowns {', '.join(names)}"
            )

    @abstractmethod
    def matrix(self, problem: ProblemLike, state: Array) -> Array:
        """Return the Fisher matrix (unknowns, unknowns) of one state (1 + unknowns, size)."""

    def information_and_gradient(
        self, problem: ProblemLike, matrices: Array
    ) -> tuple[Array, Array]:
        """Return 1/Tr W F⁻¹ for `matrices` F (batch, unknowns, unknowns), and its gradient by F."""
        scaled, scales = _with_unit_diagonal(problem, matrices)
        values, vectors = np.linalg.eigh(scaled)
        vectors = vectors / scales[:, :, None]
        inverse = (vectors / np.maximum(values, _RIDGE)[:, None]) @ vectors.swapaxes(1, 2)
        weights = self.weight_matrix(problem)
        information = 1 / np.einsum("ab,nba->n", weights, inverse)
        # ∂(1/Tr W F⁻¹)/∂F = F⁻¹ W F⁻¹ / (Tr W F⁻¹)².
        inverse *= information[:, None, None]
        return information, inverse @ weights @ inverse

    def value(self, problem: ProblemLike, states: Array) -> float:
        return np.inf if self.blind_spot(problem, states) else 1 / super().value(problem, states)

    def blind_spot(self, problem: ProblemLike, states: Array) -> str | None:
        scaled, scales = _with_unit_diagonal(problem, self.matrix(problem, states[0, 0]))
        values, vectors = np.linalg.eigh(scaled)
        weights = self.weight_matrix(problem)
        for vector in vectors.T[values < _SINGULAR_EIGENVALUE]:
            # The direction in which the parameters can move without the state changing.
            direction = np.where(np.abs(vector) > 1e-4, vector / scales, 0)
            direction /= direction[np.abs(direction).round(12).argmax()]
            if direction @ weights @ direction > 1e-12 * np.abs(weights).max():
                terms = (
                    f"{part:+.4g} {name}"
                    for part, name in zip(direction, problem.unknown_values, strict=True)
                    if part
                )
                return f"F is singular: the combination {' '.join(terms)} cannot be estimated"
        return None

    def weight_matrix(self, problem: ProblemLike) -> Array:
        """Return W (unknowns, unknowns)."""
        if self.weights is None:
            return np.eye(len(problem.unknown_values))
        return np.array(self.weights)


def _with_unit_diagonal(problem: ProblemLike, matrices: Array) -> tuple[Array, Array]:
    """Return F_ab/√(F_aa F_bb), which is free of the parameters' units, and the scales √F_aa."""
    largest = problem.dynamics.rates[1 : 1 + matrices.shape[-1]] * problem.time.total
    scales = np.sqrt(np.maximum(np.einsum("...aa->...a", matrices), 1e-14 * largest**2))
    return matrices / (scales[..., :, None] * scales[..., None, :]), scales
