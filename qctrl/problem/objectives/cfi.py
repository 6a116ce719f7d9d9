"""`objective=cfi`: the Fisher information of the measurement that the lab really makes."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.registry import register
from qctrl.core.settings import Fraction
from qctrl.physics import bloch, fisher
from qctrl.physics.measurement import Measurement
from qctrl.physics.operators import sized
from qctrl.physics.povm import Povm, measurement_of
from qctrl.physics.states import are_kets
from qctrl.problem.objectives.base import Objective

if TYPE_CHECKING:
    from qctrl.problem.problem import Problem

# Probabilities below which (∂p)²/p has lost some of its digits to rounding, and all of them.
_SMALL, _ZERO = 1e-7, 1e-11


@register("cfi")
class CFI(Objective):
    """Σ_m (∂p_m)²/p_m for a fixed POVM."""

    takes_kets = True

    povm: Povm = "X"
    """A list of effects, `{"basis": kets}`, or an observable whose eigenspaces are the outcomes."""
    readout_error: Fraction = 0.0
    """The probability that an outcome is reported as one of the others, each equally likely."""

    @cached_property
    def fixed_measurement(self) -> Measurement:
        ideal, error = measurement_of(self.povm), self.readout_error
        right = np.eye(ideal.outcomes)
        return ideal.confused((1 - error) * right + error * (1 - right) / (ideal.outcomes - 1))

    def check(self, problem: Problem) -> None:
        problem.require_one_unknown("objective=cfi")
        sized("objective.povm", self.fixed_measurement.kets[0], problem.dynamics.levels)

    def information_and_cotangent(self, problem: Problem, states: Array) -> tuple[Array, Array]:
        measurement, states = self.fixed_measurement, states[:, 0]
        chances, slopes = measurement.probabilities(states).swapaxes(0, 1)
        ratios = np.divide(slopes, chances, out=np.zeros_like(slopes), where=chances > _ZERO)
        terms = ratios * slopes
        if (rows := (chances < _SMALL).any(axis=1)).any():
            limits = _limits(measurement, states[rows])
            terms[rows] = np.where(chances[rows] > _ZERO, np.minimum(terms[rows], limits), limits)
        cotangent = measurement.cotangent(states, np.stack([-(ratios**2), 2 * ratios], axis=1))
        return terms.sum(axis=1), cotangent[:, None]


def _limits(measurement: Measurement, states: Array) -> Array:
    """(∂p)²/p ≤ Tr ρLEL always, with equality in the limit p → 0 along the parameter."""
    if are_kets(states):
        tangents = fisher.tangents(states)[:, 0]
        return 4 * measurement.between(tangents, tangents)
    sld = fisher.logarithmic_derivatives(states)[:, 0]
    return measurement.expectations(sld @ bloch.matrices(states)[:, 0] @ sld)
