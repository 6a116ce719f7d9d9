"""The base class of objectives, and the default objective: the quantum Fisher information."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.registry import register
from qctrl.core.settings import NonNegative, Settings
from qctrl.engine.propagators.base import FigureOfMerit
from qctrl.metrology import fisher
from qctrl.model.spaces import Space
from qctrl.problem.protocols import ProblemLike
from qctrl.quantum.measurement import Measurement


class Objective(Settings):
    """The base of all objectives. The score is `information` − penalties, and is maximised.

    Its methods get final states as (pulses, points, 1 + parameters, d² − 1): for each pulse and
    each of the `offsets`, the Bloch vector and its derivative by each parameter. Their
    `problem` is the whole `Problem`. It is annotated with `Any` here, so that a subclass may
    annotate it with `qctrl.Problem`.
    """

    group = "objective"
    takes_kets: ClassVar[bool] = False
    """If true, a pure state of more than two levels comes as complex (…, 1 + parameters, d): ψ and
    its derivatives. The cotangent must then be a new C-ordered array of the same kind."""

    energy_penalty: NonNegative = 0.0
    """The weight of ΔT Σ_jk A_jk², the energy of the amplitudes."""
    slew_penalty: NonNegative = 0.0
    """The weight of Σ_jk (A_j+1,k − A_jk)², the jumps between steps."""

    @abstractmethod
    def information_and_cotangent(self, problem: Any, states: Array) -> tuple[Array, Array]:
        """Return the information ≥ 0 to maximise, as (pulses,), and its gradient by `states`."""

    def figure(self, problem: Any) -> FigureOfMerit:
        """Return `information_and_cotangent` as a function of the states alone, for the engine."""
        return partial(self.information_and_cotangent, problem)

    def information(self, problem: Any, states: Array) -> Array:
        """Return the information (pulses,) without its gradient."""
        return self.information_and_cotangent(problem, states)[0]

    def value(self, problem: Any, states: Array) -> float:
        """Return the number to report, for a batch of one pulse."""
        return float(self.information(problem, states)[0])

    def prior_information(self, problem: Any) -> float:
        """Return the information that is known without a shot. A gain counts it on both sides."""
        return 0.0

    def check(self, problem: Any) -> None:
        """Raise InputError if this objective does not apply to `problem`."""

    def blind_spot(self, problem: Any, states: Array) -> str | None:
        """Return a sentence on what cannot be estimated from a batch of one pulse, or None."""
        return None

    @cached_property
    def fixed_measurement(self) -> Measurement | None:
        """The measurement, before any `readout`, if the objective prescribes one."""
        return None

    def measurement_in(self, space: Space) -> Measurement | None:
        """Return the `fixed_measurement` as matrices in the problem's `space`."""
        return self.fixed_measurement

    @property
    def awaits_povm(self) -> bool:
        """Whether `fixed_measurement` is only a default, which an algorithm may still replace."""
        return False

    def offsets(self, problem: Any) -> Array:
        """Return the points (points, parameters) to simulate, as offsets of the parameters."""
        return np.zeros((1, len(problem.dynamics.unknowns)))

    @property
    def penalised(self) -> bool:
        """Whether any penalty has a weight above zero."""
        return bool(self.energy_penalty or self.slew_penalty)

    def step_penalties(self, amplitudes: Array, dt: float) -> Array:
        """Return the penalty (pulses, steps) for `amplitudes` (pulses, steps, controls)."""
        jumps = np.diff(amplitudes, axis=1, prepend=amplitudes[:, :1])
        return (self.energy_penalty * dt * amplitudes**2 + self.slew_penalty * jumps**2).sum(axis=2)

    def penalty_gradient(self, amplitudes: Array, dt: float) -> Array:
        """Return the gradient of the total penalty by `amplitudes` (pulses, steps, controls)."""
        curvature = np.diff(
            amplitudes, n=2, axis=1, prepend=amplitudes[:, :1], append=amplitudes[:, -1:]
        )
        return 2 * (self.energy_penalty * dt * amplitudes - self.slew_penalty * curvature)


@register("qfi")
class QFI(Objective):
    """The quantum Fisher information F(T) = Tr ρL² of one parameter."""

    takes_kets = True

    def check(self, problem: ProblemLike) -> None:
        problem.require_one_unknown("objective=qfi")

    def information(self, problem: ProblemLike, states: Array) -> Array:
        return fisher.qfi(states[:, 0])

    def information_and_cotangent(self, problem: ProblemLike, states: Array) -> tuple[Array, Array]:
        return fisher.qfi_figure_of_merit(states)

    def figure(self, problem: ProblemLike) -> FigureOfMerit:
        return fisher.qfi_figure_of_merit
