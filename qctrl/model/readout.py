"""A real readout: what a detector reports for each outcome of an ideal measurement."""

from __future__ import annotations

import math
from functools import cache, cached_property
from itertools import product
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, model_validator

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.expressions import read_number
from qctrl.core.settings import Settings
from qctrl.metrology import fisher
from qctrl.metrology.classical_fisher import cfi, cfi_with_limits, limit_operators
from qctrl.parsing.operators import ROUNDING, TOLERANCE, as_nested_lists, is_vector, read_matrix
from qctrl.quantum import bloch
from qctrl.quantum.measurement import Measurement, eigenbasis

# A brighter detector tells all unequal outcomes apart, and is better described by its errors.
MAX_PHOTONS = 1000
# The last reading stands for all the high photon counts that together are less likely than this.
_TAIL_PROBABILITY = 1e-6
# Counts follow nearly one Poisson law while the outcomes add under this fraction to their variance.
_MAX_DIM_EXCESS_VARIANCE = 0.01
# Computed probabilities below this are rounding errors.
_PROBABILITY_FLOOR = 1e-12
# The best axis of a qubit is sought on a grid of angles, which is then refined around the best.
_AXIS_GRID_INTERVALS = 48
_AXIS_REFINEMENTS = 2
# How far printing with three decimals moves a probability.
_THREE_DECIMALS = 5.001e-4


def _real_array(source: Any) -> Array:
    """Return a number or a table as a real array. Raises ValueError unless it is finite."""
    is_number = isinstance(source, int | float) or getattr(source, "shape", None) == ()
    array = np.array(read_number(source)) if is_number else read_matrix(source)
    if array.imag.any() or not np.isfinite(array).all():
        raise ValueError("must hold real, finite numbers")
    return array.real


def _frequencies(counts: Array) -> Array:
    """Return a matrix of counts or percentages as probabilities, and any other unchanged.

    A row holds the shots of one true outcome, unless only the columns have equal totals.
    """
    is_whole = (counts == counts.round()).all()
    for rows in (counts, counts.T):
        totals = rows.sum(axis=1, keepdims=True)
        is_percent = np.abs(totals - 100).max() <= 100 * _THREE_DECIMALS * rows.shape[1]
        if (is_whole and not np.ptp(totals)) or (not is_whole and is_percent):
            return rows / totals
    totals = counts.sum(axis=1, keepdims=True)
    return counts / totals if is_whole and totals.all() else counts


def _confusion_matrix(source: Any) -> Array:
    """Return `readout.errors` as a checked matrix (true outcomes, readings)."""
    array = _real_array(source)
    if array.ndim == 2 and array.min() >= 0 and array.max() > 1:
        array = _frequencies(array)
    if array.min() < 0 or array.max() > 1:
        raise ValueError("must hold probabilities, from 0 to 1, or a matrix of counts")
    if array.shape in ((), (2,)):
        first, second = np.broadcast_to(array, 2)
        array = np.array([[1 - first, first], [second, 1 - second]])
    if array.ndim != 2 or min(array.shape) < 2:
        raise ValueError("must be two chances of an error, or a confusion matrix")
    for rounding, rows in product((ROUNDING, _THREE_DECIMALS), (array, array.T)):
        if np.abs(rows.sum(axis=1) - 1).max() <= rounding * rows.shape[1]:
            if np.ptp(rows, axis=0).max() <= TOLERANCE:
                raise ValueError("must tell the outcomes apart, but reads them all alike")
            return rows / rows.sum(axis=1, keepdims=True)
    raise ValueError(
        f"must have rows that add up to 1, but they give {brief(array.sum(axis=1).round(6))}"
    )


def _checked_errors(source: Any) -> Any:
    """Return `readout.errors` as plain data. Raises ValueError with the broken rule."""
    _confusion_matrix(source)
    return as_nested_lists(_real_array(source))


def _checked_photons(source: Any) -> Any:
    """Return `readout.photons` as a list. Raises ValueError with the broken rule."""
    means = _real_array(source)
    if not means.ndim or not is_vector(means) or means.size < 2:
        raise ValueError("must list a mean count for each of two or more outcomes")
    if means.min() < 0 or means.max() > MAX_PHOTONS:
        raise ValueError(f"must hold mean counts from 0 to {MAX_PHOTONS:,}")
    if not np.ptp(means):
        raise ValueError("must tell the outcomes apart, but they are all equally bright")
    return as_nested_lists(means.ravel())


@cache
def _neighboring_permutations(count: int) -> Array:
    """Return permutations of `count` items as rows: the identity, the reversal, and each swap."""
    first, second = np.triu_indices(count, 1)
    orders = np.tile(np.arange(count), (len(first), 1))
    rows = np.arange(len(first))
    orders[rows, first], orders[rows, second] = second, first
    return np.vstack([np.arange(count), np.arange(count)[::-1], orders])


def _populations(states: Array, kets: Array) -> Array:
    """Return p and ∂p (n, 2, d) of `states` in the bases whose kets are the columns of `kets`."""
    return (kets[:, None].conj() * (bloch.matrices(states) @ kets[:, None])).real.sum(axis=2)


class Readout(Settings):
    """What the detector makes of each outcome. With neither key, it is perfect.

    Args:
        errors: for two outcomes, the chance that the first is read as the second, and the reverse.
            Or a confusion matrix, whose row m has the chances of each reading of outcome m,
            or its counts.
        photons: the mean photon count of each outcome. A shot then reads as 0, 1, 2, … photons,
            by Poisson's law, after any `errors`.
    """

    group = "readout"

    errors: Annotated[Any, AfterValidator(_checked_errors)] | None = None
    photons: Annotated[Any, AfterValidator(_checked_photons)] | None = None

    @model_validator(mode="after")
    def _check_both(self) -> Self:
        if self.errors is not None and self.photons is not None:
            readings = _confusion_matrix(self.errors).shape[1]
            if readings != len(self.photons):
                raise InputError(
                    f"readout.photons={brief(self.photons)} must have one count for each of the "
                    f"{readings} readings of readout.errors"
                )
        return self

    @property
    def is_perfect(self) -> bool:
        return self.errors is None and self.photons is None

    @property
    def is_dim(self) -> bool:
        """Whether the total photon count holds nearly all the information of the histogram."""
        if self.photons is None:
            return False
        return bool(
            np.ptp(self.photons) ** 2 / 4 <= _MAX_DIM_EXCESS_VARIANCE * np.mean(self.photons)
        )

    @property
    def error_matrix(self) -> Array:
        """The `errors` as a matrix (readings, true outcomes)."""
        return _confusion_matrix(self.errors).T

    @cached_property
    def confusion(self) -> Array:
        """The probability of each reading given each true outcome, as (readings, outcomes)."""
        errors = None if self.errors is None else self.error_matrix
        if self.photons is None:
            assert errors is not None
            return errors
        from scipy.special import pdtrc

        brightest = max(self.photons)
        counts = np.arange(math.ceil(brightest + 10 * math.sqrt(brightest) + 10))
        survival = pdtrc(counts[:, None], self.photons)  # P(more photons than each count).
        survival = survival[
            : 1 + np.argmax(survival.max(axis=1) < _TAIL_PROBABILITY * min(brightest, 1))
        ]
        probabilities = -np.diff(survival, axis=0, prepend=1, append=0)
        return probabilities if errors is None else probabilities @ errors

    @cached_property
    def efficiency(self) -> float:
        """Roughly the fraction of the Fisher information that the readout keeps."""
        if self.is_perfect:
            return 1.0
        mean = self.confusion.mean(axis=1)
        variances = self.confusion.var(axis=1)
        return float(variances[mean > 0] @ (1 / mean[mean > 0]) / (self.confusion.shape[1] - 1))

    def check_outcomes(self, outcomes: int, whose: str) -> None:
        """Raise InputError unless the readout is for this many `outcomes`.

        `whose` ends the message, and says where that number comes from.
        """
        if not self.is_perfect and (declared := self.confusion.shape[1]) != outcomes:
            key = "photons" if self.errors is None else "errors"
            raise InputError(
                f"readout.{key}={brief(getattr(self, key))} is for {declared} outcomes, but {whose}"
            )

    def applied(self, measurement: Measurement) -> Measurement:
        """Return the measurement whose outcomes are this detector's readings of `measurement`."""
        return measurement if self.is_perfect else measurement.read_by(self.confusion)

    def read(self, probabilities: Array) -> Array:
        """Return the probabilities of the readings, from those of the outcomes (…, outcomes)."""
        return probabilities if self.is_perfect else probabilities @ self.confusion.T

    def information(self, ideal: Array) -> Array:
        """Return Σ (∂p)²/p of the readings, from p and ∂p (…, 2, outcomes) of the outcomes."""
        readings = self.read(ideal)
        return cfi(readings[..., 0, :], readings[..., 1, :], _PROBABILITY_FLOOR)

    def information_of_observables(self, states: Array, observables: Array) -> Array:
        """Return the Fisher information (n,) of measuring each observable (n, d, d) on its state.

        `states` are Bloch coordinates and their slopes, (n, 2, d² − 1).
        """
        kets = np.linalg.eigh(observables)[1][..., ::-1]
        probabilities, slopes = self.read(_populations(states, kets)).swapaxes(0, 1)
        effect_sizes = 1.0 if self.is_perfect else self.confusion.max(axis=1)

        def limits_of_rows(rows: Array) -> Array:
            images = limit_operators(states[rows]) @ kets[rows]
            return self.read((kets[rows].conj() * images).real.sum(axis=1))

        return cfi_with_limits(probabilities, slopes, effect_sizes, limits_of_rows)[0]

    def best_information(self, states: Array) -> Array:
        """Return the most Fisher information that can be read from each state (n, 2, d² − 1)."""
        return fisher.qfi(states) if self.is_perfect else self.best_observables(states)[0]

    def best_observables(self, states: Array, sign: int = 0) -> tuple[Array, Array]:
        """Return the most information from each state (n, 2, d² − 1), and observables that give it.

        For more than two levels, the observables have the eigenvectors of the SLD. A `sign` of ±1
        keeps to one side of the fringe, where the first outcome grows or falls with the parameter.
        """
        if self.is_perfect:
            return fisher.qfi(states), (sign or 1) * fisher.logarithmic_derivatives(states)[:, 0]
        if states.shape[-1] > 3:
            return self._best_assignment(states, sign)
        # The best axis lies in the plane of the Bloch vector and its slope. Where a reading has
        # p = 0 on some axis, the axes next to it give the limit of its information.
        plane = np.linalg.svd(states)[2][:, :2]
        rows = np.arange(len(states))
        best = np.zeros(len(states))
        span = np.pi
        for _ in range(1 + _AXIS_REFINEMENTS):
            angles = best[:, None] + span * np.linspace(-1, 1, _AXIS_GRID_INTERVALS + 1)
            axes = np.stack([np.cos(angles), np.sin(angles)], axis=-1) @ plane
            along = axes @ states.swapaxes(1, 2) / 2
            values = self.information(np.stack([along, -along], axis=-1) + np.array([[0.5], [0]]))
            values[sign * along[..., 1] < 0] = 0
            chosen = values.argmax(axis=1)
            span = 2 * span / _AXIS_GRID_INTERVALS
            best = angles[rows, chosen]
        return values[rows, chosen], bloch.matrices(axes[rows, chosen, None], trace=0)[:, 0]

    def _best_assignment(self, states: Array, sign: int) -> tuple[Array, Array]:
        """Return the most information and the observables that give it, for over two levels.

        It searches over which eigenvector of the SLD goes to which outcome. That matters because
        two outcomes may look alike to the detector.
        """
        kets = np.linalg.eigh(fisher.logarithmic_derivatives(states)[:, 0])[1]
        ideal = _populations(states, kets)
        levels = kets.shape[-1]
        values = np.zeros(len(states))
        orders = np.tile(np.arange(levels), (len(states), 1))
        for index, populations in enumerate(ideal):
            # Take the permutation that gains the most, until none gains anything.
            while True:
                candidates = orders[index][_neighboring_permutations(levels)]
                information = self.information(populations[:, candidates].swapaxes(0, 1))
                if information.max() <= values[index] * (1 + 1e-9):
                    break
                values[index] = information.max()
                orders[index] = candidates[information.argmax()]
        if sign:
            # The other side of the fringe gives each outcome the ket of the opposite eigenvalue.
            is_mirrored = sign * (orders[:, 0] - (levels - 1) / 2 + 0.25) < 0
            orders[is_mirrored] = levels - 1 - orders[is_mirrored]
            values = self.information(np.take_along_axis(ideal, orders[:, None], axis=2))
        kets = np.take_along_axis(kets, orders[:, None], axis=2)
        return values, (kets * -np.arange(levels)) @ kets.conj().swapaxes(1, 2)

    def best_measurement(self, state: Array) -> tuple[float, Measurement]:
        """Return the most information that can be read from one state, and its measurement."""
        values, observables = self.best_observables(state[None])
        return float(values[0]), self.applied(eigenbasis(observables[0]))
