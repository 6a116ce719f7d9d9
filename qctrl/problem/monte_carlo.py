"""A Monte Carlo estimate, which carries its standard error through any function of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from qctrl.core.arrays import Array


@dataclass(frozen=True, eq=False)
class MonteCarloEstimate:
    """A quantity that is computed from the mean of independent replicates.

    Args:
        variants: the quantity along a first axis. The first row uses all replicates. Each of the
            next `replicates` rows leaves one out. In each further row but the last, one replicate
            was simulated with twice the noise time step. In the last row, the state has lost as
            much coherence as the tolerance allows. An exact quantity has only the first row.
        replicates: the number of replicates.
    """

    variants: Array
    replicates: int = 0

    @classmethod
    def of_replicates(cls, means: Array, coarse: Array, tolerance: float) -> MonteCarloEstimate:
        """Return the mean of the Bloch coordinates `means` (replicates, …).

        `coarse` holds the first few of them again, at twice the noise time step. `tolerance` is the
        variance of a phase that the simulation may have left out.
        """
        count = len(means)
        mean = means.mean(axis=0)
        left_out = (count * mean - means) / (count - 1)
        coarsened = mean + (coarse - means[: len(coarse)]) / count
        dephased = mean * (1 - tolerance / 2)
        return cls(np.concatenate([mean[None], left_out, coarsened, dephased[None]]), count)

    def map(
        self, function: Callable[..., Array], *others: MonteCarloEstimate
    ) -> MonteCarloEstimate:
        """Return `function` of this quantity and the `others`. It must keep the first axis.

        Replicates of the same number are left out together. The error is therefore right whether
        the quantities share their noise realisations or not.
        """
        inputs = (self, *others)
        with np.errstate(divide="ignore", invalid="ignore"):
            variants = np.asarray(function(*(estimate.variants for estimate in inputs)))
        replicates = max(estimate.replicates for estimate in inputs)
        return MonteCarloEstimate(variants, replicates)

    @property
    def value(self) -> Array:
        """The estimate from all replicates."""
        return self.variants[0]

    @cached_property
    def error(self) -> Array:
        """One standard error, from sampling, the noise time step and the tolerance together."""
        if not self.replicates:
            return np.zeros(np.shape(self.value))
        shift, shift_error = self.time_step_shift
        with np.errstate(invalid="ignore"):
            time_step_variance = np.maximum(shift**2 - shift_error**2, 0)
            variance = self.sampling_error**2 + time_step_variance + self.tolerance_error**2
        return np.where(np.isfinite(variance), np.sqrt(variance), np.inf)

    @cached_property
    def sampling_error(self) -> Array:
        """The jackknife's standard error. It includes the bias of a function that is not linear."""
        left_out = self.variants[1 : 1 + self.replicates]
        with np.errstate(invalid="ignore"):
            scatter = np.sqrt((self.replicates - 1) * left_out.var(axis=0))
            bias = (self.replicates - 1) * (left_out.mean(axis=0) - self.value)
        return np.hypot(_student_factor(self.replicates) * scatter, bias)

    @property
    def tolerance_error(self) -> Array:
        """How far the modes of the noise that were left out may move the value."""
        return np.abs(self.variants[-1] - self.value)

    @cached_property
    def time_step_shift(self) -> tuple[Array, Array]:
        """How far twice the noise time step moves the value, and the standard error of that.

        The method converges at least linearly, so the shift bounds the error of the step in use.
        """
        with np.errstate(invalid="ignore"):
            shifts = self.replicates * (self.variants[1 + self.replicates : -1] - self.value)
            if not len(shifts):
                return np.zeros(np.shape(self.value)), np.zeros(np.shape(self.value))
            return np.abs(shifts.mean(axis=0)), shifts.std(axis=0, ddof=1) / np.sqrt(len(shifts))


@cache
def _student_factor(replicates: int) -> float:
    """Return the factor by which two standard errors of so few replicates still cover 95.4%."""
    from scipy.special import ndtr, stdtrit

    return float(stdtrit(replicates - 1, ndtr(2)) / 2)
