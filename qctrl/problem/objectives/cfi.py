"""`objective=cfi`: the Fisher information of the measurement that the lab really makes."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.registry import register
from qctrl.core.settings import Fraction
from qctrl.metrology.classical_fisher import cfi_and_gradient, cfim_and_pull_back
from qctrl.model.spaces import Space
from qctrl.parsing.collective import is_collective
from qctrl.parsing.povm import Povm, measurement_of
from qctrl.problem.objectives.weighted import Weighted
from qctrl.problem.protocols import ProblemLike
from qctrl.quantum.measurement import Measurement


@register("cfi")
class CFI(Weighted):
    """I = Σ_m (∂p_m)²/p_m for a fixed POVM. For several parameters, it minimises Tr W I⁻¹."""

    omit_if_default = ("weights",)

    povm: Povm = "X"
    """A list of effects, `{"basis": kets}`, or an observable whose eigenspaces are the outcomes."""
    readout_error: Fraction = 0.0
    """The probability that an outcome is reported as one of the others, each equally likely."""

    @cached_property
    def fixed_measurement(self) -> Measurement:
        return self.with_readout_error(measurement_of(self.povm))

    def measurement_in(self, space: Space) -> Measurement:
        if not is_collective(self.povm):
            return self.fixed_measurement
        return self.with_readout_error(space.measurement(self.povm))

    @property
    def awaits_povm(self) -> bool:
        return bool(self.povm == type(self).model_fields["povm"].default)

    def with_readout_error(self, ideal: Measurement) -> Measurement:
        """Return the `ideal` measurement with its outcomes confused by `readout_error`."""
        identity = np.eye(ideal.outcomes)
        error = self.readout_error
        return ideal.confused(
            (1 - error) * identity + error * (1 - identity) / (ideal.outcomes - 1)
        )

    def check(self, problem: ProblemLike) -> None:
        if self.weights is not None and len(problem.unknown_values) == 1:
            raise InputError(f"objective.weights={brief(self.weights)} needs several unknowns")
        super().check(problem)

    def information_and_cotangent(self, problem: ProblemLike, states: Array) -> tuple[Array, Array]:
        measurement = problem.fixed_measurement
        assert measurement is not None
        information, probability_cotangent = self.measured(problem, measurement, states[:, 0])
        return information, measurement.cotangent(states[:, 0], probability_cotangent)[:, None]

    def measured(
        self, problem: ProblemLike, measurement: Measurement, states: Array
    ) -> tuple[Array, Array]:
        """Return the information (pulses,) of any `measurement`, and its cotangent.

        `states` is (pulses, 1 + unknowns, size). The cotangent is the gradient by the probabilities
        of the outcomes and their derivatives, as (pulses, 1 + unknowns, outcomes).
        """
        if states.shape[1] == 2:
            return cfi_and_gradient(measurement, states)
        matrices, pull_back = cfim_and_pull_back(measurement, states)
        information, matrix_cotangent = self.information_and_gradient(problem, matrices)
        return information, pull_back(matrix_cotangent)

    def matrix(self, problem: ProblemLike, state: Array) -> Array:
        measurement = problem.fixed_measurement
        assert measurement is not None
        return cfim_and_pull_back(measurement, state[None])[0][0]

    def value(self, problem: ProblemLike, states: Array) -> float:
        if len(problem.unknown_values) > 1:
            return super().value(problem, states)
        return float(self.information(problem, states)[0])

    def blind_spot(self, problem: ProblemLike, states: Array) -> str | None:
        return super().blind_spot(problem, states) if len(problem.unknown_values) > 1 else None
