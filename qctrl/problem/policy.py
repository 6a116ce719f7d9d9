"""Trained networks, which design a pulse for any value of the parameter."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from qctrl.core.arguments import check_real
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.registry import name_of
from qctrl.problem.problem import Problem

if TYPE_CHECKING:
    import torch

# A stochastic policy gives the best of this many pulses, as in the paper.
TRIALS = 100


@dataclass(frozen=True, eq=False, repr=False)
class Policy(ABC):
    """A trained network, which designs a pulse (steps, columns) for any value of the parameter.

    Get one from `Result.policy` or `load_policy`, and use it with `generate`.

    Args:
        problem: the problem that it was trained on.
        design: the settings from which the network is rebuilt.
        tensors: its weights, by name.
    """

    kind: ClassVar[str]

    problem: Problem
    design: Mapping[str, Any]
    tensors: Mapping[str, Array]

    @abstractmethod
    def best_pulses(self, problem: Problem, offsets: Array, trials: int, seed: int) -> Array:
        """Return the best of `trials` pulses for each row of `offsets`, as (rows, steps, columns).

        `offsets` (rows, unknowns) are added to the values of the parameters of `problem`.
        """

    @abstractmethod
    def tensor_shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each tensor that `design` calls for, by name."""

    def to_torch(self) -> torch.nn.Module:
        """Return the trained network as a new torch module, with its own copy of the weights.

        An A3C network maps observations (steps, episodes, inputs) and a memory to the actor's
        outputs, the critic's values and the new memory. The network of `algo=conditioned` maps
        values (n,) of the parameter to pulses (n, steps, columns), before they are clipped to the
        bounds.
        """
        raise NotImplementedError(f"a {self.kind} policy does not define to_torch")

    def pulse(self, omega: float) -> Array:
        """Return only the pulse for this value of the parameter. It is quicker than `generate`."""
        unknown = self.problem.require_one_unknown("Policy.pulse")
        check_real("omega", omega)
        offset = omega - unknown.value
        if not abs(offset) <= 2 * self.problem.window_offsets[-1]:
            self.problem.at(omega)  # This raises if the parameter cannot have that value.
        self.check_range(unknown.name, omega)
        return self.best_pulses(self.problem, np.array([[offset]], float), TRIALS, 0)[0]

    def check_range(self, name: str, value: float) -> None:
        """Warn if this policy cannot be trusted with this value of the parameter."""
        return None

    def check_window(self, problem: Problem) -> None:
        """Warn if this policy cannot be trusted at an edge of the window of `problem`."""
        for name, value in problem.unknown_values.items():
            for edge in problem.window_offsets[[0, -1]]:
                self.check_range(name, value + edge)

    def check_fits(
        self, problem: Problem, subject: str = "the network", any_time_grid: bool = False
    ) -> None:
        """Raise InputError if the network's inputs or outputs mean something else in `problem`."""
        trained = _interface(self.problem)
        requested = _interface(problem)
        for key, value in requested.items():
            if value != trained[key] and not (any_time_grid and key.startswith("time.")):
                raise InputError(
                    f"{key}={brief(value)} does not fit {subject}, which was trained with "
                    f"{key}={brief(trained[key])}"
                )

    def __repr__(self) -> str:
        weights = sum(np.size(tensor) for tensor in self.tensors.values())
        return f"Policy(kind={self.kind!r}, weights={weights})"


def _interface(problem: Problem) -> dict[str, Any]:
    """Return the settings that fix the meaning of a network's inputs and outputs, by key."""
    dynamics = problem.dynamics
    return {
        "system.levels": dynamics.levels,
        "system.controls": list(dynamics.control_terms),
        "unknowns": list(problem.unknown_values),
        "pulse": name_of(problem.pulse),
        "time.dt": problem.time.dt,
        "time.total": problem.time.total,
    }
