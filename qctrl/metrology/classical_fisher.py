"""The classical Fisher information I = Σ_m (∂p_m)²/p_m of the outcomes m of a measurement.

Where p_m = 0 a term is 0/0, and its limit need not vanish: on a dark fringe, that term holds all
the information. The limit follows from the state, but not from p and ∂p. So use `cfi_and_gradient`
or `cfi_with_limits` where the state is known, and `cfi` where only the probabilities are.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qctrl.core.arrays import Array
from qctrl.metrology import fisher
from qctrl.quantum import bloch
from qctrl.quantum.measurement import Measurement
from qctrl.quantum.states import are_kets, matrices_by_block

# These thresholds are relative to the size of an outcome's effect, since rounding errors are too.
# Below the first, (∂p)²/p has lost some of its digits to rounding, and below the second, all.
_SMALL_PROBABILITY = 1e-7
_ZERO_PROBABILITY = 1e-11
# With several parameters there is no limit at p = 0, so outcomes rarer than this are left out.
_MIN_PROBABILITY_IN_MATRIX = 1e-9


def cfi(probabilities: Array, slopes: Array, floor: float = 1e-300) -> Array:
    """Return Σ (∂p)²/p over the last axis, from the probabilities p and their slopes ∂p alone.

    A probability below `floor` is raised to it, so an outcome with p = ∂p = 0 adds nothing.
    """
    return np.sum(slopes**2 / np.maximum(probabilities, floor), axis=-1)


def cfi_with_limits(
    probabilities: Array,
    slopes: Array,
    effect_sizes: Array | float,
    limits_of_rows: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """Return Σ (∂p)²/p (n,), with each term at its limit where p → 0, and ∂p/p (n, outcomes).

    Args:
        probabilities: p, (n, outcomes).
        slopes: ∂p, (n, outcomes).
        effect_sizes: about the largest probability that each outcome can have.
        limits_of_rows: takes a mask (n,), and returns Tr ρLEL for the effects E of those rows,
            where L is the SLD. This bounds (∂p)²/p, and is its limit as p → 0 along the parameter.
    """
    is_resolved = probabilities > _ZERO_PROBABILITY * effect_sizes
    ratios = np.divide(slopes, probabilities, out=np.zeros_like(slopes), where=is_resolved)
    terms = ratios * slopes
    rows: Array = np.any(probabilities < _SMALL_PROBABILITY * effect_sizes, axis=1)
    if rows.any():
        limits = limits_of_rows(rows)
        terms[rows] = np.where(is_resolved[rows], np.minimum(terms[rows], limits), limits)
    return terms.sum(axis=1), ratios


def cfi_and_gradient(measurement: Measurement, states: Array) -> tuple[Array, Array]:
    """Return I (n,) of states (n, 2, size), and its gradient (n, 2, outcomes) by p and by ∂p."""
    probabilities, slopes = measurement.probabilities(states).swapaxes(0, 1)
    information, ratios = cfi_with_limits(
        probabilities,
        slopes,
        measurement.effect_sizes,
        lambda rows: _limits(measurement, states[rows]),
    )
    return information, np.stack([-(ratios**2), 2 * ratios], axis=1)


def cfim_and_pull_back(
    measurement: Measurement, states: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """Return the matrices I_ab = Σ_m ∂_a p_m ∂_b p_m / p_m, and a function that backpropagates.

    `states` are (n, 1 + parameters, size). The function takes symmetric weights C, and returns the
    gradient of Σ C_ab I_ab by p and by each ∂_a p, as (n, 1 + parameters, outcomes).
    """
    values = measurement.probabilities(states)
    probabilities, slopes = values[:, :1], values[:, 1:]
    is_resolved = probabilities > _MIN_PROBABILITY_IN_MATRIX * measurement.effect_sizes
    ratios = np.divide(slopes, probabilities, out=np.zeros_like(slopes), where=is_resolved)

    def pull_back(weights: Array) -> Array:
        weighted = weights @ ratios
        by_probabilities = -np.sum(weighted * ratios, axis=1, keepdims=True)
        return np.concatenate([by_probabilities, 2 * weighted], axis=1)

    return ratios @ slopes.swapaxes(1, 2), pull_back


def limit_operators(states: Array) -> Array:
    """Return LρL (n, d, d) of Bloch coordinates (n, 2, d² − 1), where L is the SLD.

    Its expectation Tr LρL E is the limit of (∂p)²/p as the probability p of the effect E vanishes.
    """
    sld = fisher.logarithmic_derivatives(states)[:, 0]
    return sld @ bloch.matrices(states)[:, 0] @ sld


def _limits(measurement: Measurement, states: Array) -> Array:
    """Return Tr ρLEL for each state and each effect E, as (n, outcomes)."""
    if are_kets(states):
        tangents = fisher.tangents(states)[:, 0]
        return 4 * measurement.between(tangents, tangents)
    blocks = zip(fisher.slds_by_block(states), matrices_by_block(states), strict=True)
    return measurement.expectations_by_block(
        [(sld @ rho[:, :1] @ sld)[:, 0] for sld, rho in blocks]
    )
