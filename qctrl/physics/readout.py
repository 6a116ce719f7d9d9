"""`objective=cfi`: the Fisher information of the measurement that the lab really makes."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import AfterValidator

from qctrl.arrays import Array
from qctrl.physics import bloch, fisher
from qctrl.physics.measurement import Measurement
from qctrl.physics.objectives import Objective
from qctrl.physics.operators import TOLERANCE, hermitian_matrix, matrix, portable, sized
from qctrl.registry import register
from qctrl.settings import Fraction

if TYPE_CHECKING:
    from qctrl.physics.problem import Problem

# Probabilities below which (∂p)²/p has lost some of its digits to rounding, and all of them.
_SMALL, _ZERO = 1e-7, 1e-11


def _is_list_of_operators(source: Any) -> bool:
    if isinstance(source, np.ndarray):
        return source.ndim == 3
    try:
        return isinstance(source, list | tuple) and matrix(source[0]).ndim == 2
    except IndexError:
        raise ValueError("must hold at least two effects") from None


def _effects(source: Any) -> Array:
    """The effects as given, or the projectors onto an observable's eigenspaces, largest first."""
    if not _is_list_of_operators(source):
        values, vectors = np.linalg.eigh(hermitian_matrix(source))
        gaps = np.flatnonzero(np.diff(values) > TOLERANCE * np.abs(values).max()) + 1
        effects = [space @ space.conj().T for space in np.split(vectors, gaps, axis=1)][::-1]
    else:
        effects = [hermitian_matrix(effect) for effect in source]
    if len(effects) < 2 or len({effect.shape for effect in effects}) > 1:
        raise ValueError("must have at least two outcomes, with effects of one size")
    for index, effect in enumerate(effects):
        if (lowest := np.linalg.eigvalsh(effect)[0]) < -TOLERANCE:
            raise ValueError(
                f"must have positive effects, but effect {index} has eigenvalue {lowest:.3g}"
            )
    if (miss := np.abs(sum(effects) - np.eye(len(effects[0]))).max()) > TOLERANCE:
        raise ValueError(
            f"must have effects that add up to the identity, but they miss it by {miss:.3g}"
        )
    return np.array(effects)


def _povm(source: Any) -> Any:
    _effects(source)
    return (
        [portable(effect) for effect in source]
        if _is_list_of_operators(source)
        else portable(source)
    )


@register("cfi")
class CFI(Objective):
    """Σ_m (∂p_m)²/p_m for a fixed POVM."""

    povm: Annotated[Any, AfterValidator(_povm)] = "X"
    """A list of effects, or one observable whose eigenspaces are the outcomes."""
    readout_error: Fraction = 0.0
    """The probability that an outcome is reported as one of the others, each equally likely."""

    @cached_property
    def fixed_measurement(self) -> Measurement:
        effects = _effects(self.povm)
        others = (np.eye(effects.shape[1]) - effects) / (len(effects) - 1)
        return Measurement((1 - self.readout_error) * effects + self.readout_error * others)

    def check(self, problem: Problem) -> None:
        problem.require_one_unknown("objective=cfi")
        sized("objective.povm", self.fixed_measurement.effects[0], problem.dynamics.levels)

    def information_and_cotangent(self, problem: Problem, states: Array) -> tuple[Array, Array]:
        measurement, states = self.fixed_measurement, states[:, 0]
        chances, slopes = measurement.probabilities(states).swapaxes(0, 1)
        ratios = np.divide(slopes, chances, out=np.zeros_like(slopes), where=chances > _ZERO)
        terms = ratios * slopes
        if (rows := (chances < _SMALL).any(axis=1)).any():
            # (∂p)²/p ≤ Tr ρLEL always, with equality in the limit p → 0 along the parameter.
            sld, rho = (
                fisher.logarithmic_derivatives(states[rows])[:, 0],
                bloch.matrices(states[rows])[:, 0],
            )
            limits = np.einsum("bij,mji->bm", sld @ rho @ sld, measurement.effects).real
            terms[rows] = np.where(chances[rows] > _ZERO, np.minimum(terms[rows], limits), limits)
        cotangent = (
            np.stack([-(ratios**2), 2 * ratios], axis=1)
            @ bloch.coordinates(measurement.effects)
            / 2
        )
        return terms.sum(axis=1), cotangent[:, None]
