"""`objective=cfi`: the Fisher information of the measurement that the lab really makes."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.registry import register
from qctrl.core.settings import Fraction
from qctrl.metrology import fisher
from qctrl.parsing.povm import Povm, measurement_of
from qctrl.problem.objectives.weighted import Weighted
from qctrl.problem.protocols import ProblemLike
from qctrl.quantum import bloch
from qctrl.quantum.measurement import Measurement
from qctrl.quantum.states import are_kets

# Probabilities below which (∂p)²/p has lost some of its digits to rounding, and all of them.
# They are relative to the size of the outcome's effect, since rounding errors are too.
_SMALL, _ZERO = 1e-7, 1e-11
# With several parameters it has no limit at p = 0, so outcomes rarer than this count for nothing.
_UNSEEN = 1e-9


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
        return self.misread(measurement_of(self.povm))

    @property
    def awaits_povm(self) -> bool:
        return bool(self.povm == type(self).model_fields["povm"].default)

    def misread(self, ideal: Measurement) -> Measurement:
        right, error = np.eye(ideal.outcomes), self.readout_error
        return ideal.confused((1 - error) * right + error * (1 - right) / (ideal.outcomes - 1))

    def check(self, problem: ProblemLike) -> None:
        if self.weights is not None and len(problem.unknown_values) == 1:
            raise InputError(f"objective.weights={brief(self.weights)} needs several unknowns")
        super().check(problem)

    def information_and_cotangent(self, problem: ProblemLike, states: Array) -> tuple[Array, Array]:
        measurement = problem.fixed_measurement
        assert measurement is not None
        information, of_probabilities = self.measured(problem, measurement, states[:, 0])
        return information, measurement.cotangent(states[:, 0], of_probabilities)[:, None]

    def measured(
        self, problem: ProblemLike, measurement: Measurement, states: Array
    ) -> tuple[Array, Array]:
        """The information of any `measurement`, and its derivative by the `probabilities`."""
        probabilities = measurement.probabilities(states)
        if states.shape[1] > 2:
            matrices, ratios = _matrices(measurement, probabilities)
            information, of_matrix = self.weighed(problem, matrices)
            pulled = of_matrix @ ratios
            of_chances = -np.sum(pulled * ratios, axis=1, keepdims=True)
            return information, np.concatenate([of_chances, 2 * pulled], axis=1)
        chances, slopes = probabilities.swapaxes(0, 1)
        is_seen = chances > _ZERO * measurement.effect_sizes
        ratios = np.divide(slopes, chances, out=np.zeros_like(slopes), where=is_seen)
        terms = ratios * slopes
        if (rows := (chances < _SMALL * measurement.effect_sizes).any(axis=1)).any():
            limits = _limits(measurement, states[rows])
            terms[rows] = np.where(is_seen[rows], np.minimum(terms[rows], limits), limits)
        return terms.sum(axis=1), np.stack([-(ratios**2), 2 * ratios], axis=1)

    def matrix(self, problem: ProblemLike, state: Array) -> Array:
        measurement = problem.fixed_measurement
        assert measurement is not None
        return _matrices(measurement, measurement.probabilities(state[None]))[0][0]

    def value(self, problem: ProblemLike, states: Array) -> float:
        if len(problem.unknown_values) > 1:
            return super().value(problem, states)
        return float(self.information(problem, states)[0])

    def blind_spot(self, problem: ProblemLike, states: Array) -> str | None:
        return super().blind_spot(problem, states) if len(problem.unknown_values) > 1 else None


def _matrices(measurement: Measurement, probabilities: Array) -> tuple[Array, Array]:
    """I_ab = Σ_m ∂_a p_m ∂_b p_m / p_m, and each ∂_a p_m / p_m."""
    chances, slopes = probabilities[:, :1], probabilities[:, 1:]
    is_seen = chances > _UNSEEN * measurement.effect_sizes
    ratios = np.divide(slopes, chances, out=np.zeros_like(slopes), where=is_seen)
    return ratios @ slopes.swapaxes(1, 2), ratios


def _limits(measurement: Measurement, states: Array) -> Array:
    """(∂p)²/p ≤ Tr ρLEL always, with equality in the limit p → 0 along the parameter."""
    if are_kets(states):
        tangents = fisher.tangents(states)[:, 0]
        return 4 * measurement.between(tangents, tangents)
    sld = fisher.logarithmic_derivatives(states)[:, 0]
    return measurement.expectations(sld @ bloch.matrices(states)[:, 0] @ sld)
