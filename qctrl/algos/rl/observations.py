"""The observations that a network gets of the states (episodes, 1 + parameters, size).

`density` is the paper's state. `sensitivity` adds the time, and the derivative by each parameter as
a fraction of the largest possible at that time. Unlike ρ alone, that determines F. With more than
`FEW_LEVELS` levels, ρ has too many entries to learn from, so each observation has a shorter form.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import sparse

from qctrl.core.arrays import Array
from qctrl.metrology import fisher
from qctrl.problem.problem import Problem
from qctrl.quantum import bloch
from qctrl.quantum.matrices import FEW_LEVELS
from qctrl.quantum.states import are_kets, coordinates_of, matrices_of

Observation = Literal["sensitivity", "density"]


def observer(problem: Problem, observation: Observation) -> Density | Sensitivity:
    """Return the function that maps states and their step to observations (episodes, size)."""
    if observation == "density":
        return Density(problem)
    return Sensitivity(problem) if problem.dynamics.levels <= FEW_LEVELS else Moments(problem)


def observation_size(problem: Problem, observation: Observation) -> int:
    """Return the length of one observation, without any time features."""
    return observer(problem, observation).size


class Density:
    """Observes the real and imaginary part of each entry of ρ, by columns, or of a large ket.

    For many spins, it observes the block coordinates of ρ.
    """

    def __init__(self, problem: Problem) -> None:
        levels = problem.dynamics.levels
        self._blocks = problem.dynamics.space.blocks
        self._shows_ket = problem.dynamics.is_pure and levels > FEW_LEVELS
        self.size = 2 * (levels if self._shows_ket else levels**2)
        if self._blocks is not None:
            self.size = self._blocks.size

    def __call__(self, states: Array, step: int) -> Array:
        if self._blocks is not None:
            return states[:, 0].astype(np.float32)
        entries = states[:, 0] if self._shows_ket else matrices_of(states[:, :1]).swapaxes(2, 3)
        return entries.reshape(len(states), -1).view(float).astype(np.float32)


class Sensitivity:
    """Observes the Bloch vector, its scaled derivatives, and the time."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._blocks = 1 + len(problem.dynamics.unknowns)
        self._steps = problem.time.steps

    @property
    def size(self) -> int:
        return self._blocks * self._feature_count + 1

    def __call__(self, states: Array, step: int) -> Array:
        features = np.ascontiguousarray(self._features_of(states))
        return self._observe(features, self._weights[step], 2 * step / self._steps - 1)

    @property
    def _feature_count(self) -> int:
        """The number of features of the state. Each derivative has as many again."""
        return self._problem.dynamics.levels**2 - 1

    def _features_of(self, states: Array) -> Array:
        """Return the unscaled features (episodes, 1 + parameters, features) of the states."""
        return coordinates_of(states)

    @cached_property
    def _weights(self) -> Array:
        """The scale factors (steps + 1, 1 + parameters) of the state and of each derivative."""
        time = self._problem.time
        times = np.maximum(time.edges, time.dt)
        max_derivatives = np.outer(times, self._problem.dynamics.rates[1 : self._blocks])
        return np.hstack([np.ones((len(times), 1)), 1 / max_derivatives])

    @cached_property
    def _observe(self) -> Any:
        """The compiled kernel that scales the features and appends the time."""
        from qctrl.algos.rl.kernels import observe  # numba is slow to load.

        return observe


class Moments(Sensitivity):
    """Observes moments in place of the Bloch vector, for a system with many levels.

    They are the mean and the mean square of each Hamiltonian of the problem, scaled to ±1, and the
    norm of ρ or of its derivative. For a ket, the latter is √(F/2).
    """

    @property
    def _feature_count(self) -> int:
        return len(self._operators) + 1

    def _features_of(self, states: Array) -> Array:
        if not are_kets(states):
            norms = np.linalg.norm(states, axis=-1, keepdims=True) / np.sqrt(2)
            means = states @ self._coordinates.T / 2
            if self._problem.dynamics.space.blocks is None:  # Bloch coordinates omit the trace.
                means[:, 0] += [operator.diagonal().real.mean() for operator in self._operators]
                norms[:, 0] = np.hypot(norms[:, 0], self._problem.dynamics.levels**-0.5)
            return np.concatenate([means, norms], axis=-1)
        operators_on_ket = (self._stacked @ states[:, 0].T).T.reshape(
            len(states), -1, states.shape[-1]
        )
        means = (states.conj() @ operators_on_ket.swapaxes(1, 2)).real
        means[:, 1:] *= 2
        norms = np.ones((*states.shape[:2], 1))
        norms[:, 1:, 0] = np.sqrt(2) * np.linalg.norm(fisher.tangents(states), axis=-1)
        return np.concatenate([means, norms], axis=-1)

    @cached_property
    def _operators(self) -> list[Any]:
        """Each term's Hamiltonian, centred and scaled to ±1, and then the square of each.

        A term without a Hamiltonian keeps its place, so that a network fits other values.
        """
        scaled = [2 / (term.spread or 1) * term.centered for term in self._problem.dynamics.terms]
        return [*scaled, *(operator @ operator for operator in scaled)]

    @cached_property
    def _stacked(self) -> Any:
        """The operators as one sparse matrix (operators × levels, levels)."""
        return sparse.vstack(self._operators, format="csr")

    @cached_property
    def _coordinates(self) -> Array:
        """The coordinates of each operator."""
        if (blocks := self._problem.dynamics.space.blocks) is None:
            return np.array([bloch.coordinates(each.toarray()) for each in self._operators])
        parts = [[each[rows, rows].toarray() for rows in blocks.slices] for each in self._operators]
        return np.array([blocks.coordinates(matrices) for matrices in parts])
