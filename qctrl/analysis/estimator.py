"""The adaptive estimator for the lab: it proposes an experiment and takes the counts."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from qctrl.algos.policy import Policy
from qctrl.analysis.design import Designer, Likelihood, credible_interval, next_round, normalised
from qctrl.arrays import Array
from qctrl.errors import InputError, brief
from qctrl.physics.measurement import Measurement
from qctrl.physics.problem import Problem

# Counts are unexplained if the best value in the window gives a worse fit less often than this.
_FALSE_ALARM = 1e-5


class UnexplainedCountsWarning(UserWarning):
    """No value of the parameter in the window explains the counts."""


@dataclass(frozen=True, eq=False)
class Proposal:
    """Prepare the probe, play `pulse`, make `measurement`, and do so `shots` times."""

    pulse: Array
    measurement: Measurement
    shots: int


@dataclass(frozen=True)
class Estimate:
    value: float
    """The mean of the posterior."""
    std: float
    interval: tuple[float, float]
    """Holds the truth with 95% probability."""
    shots: int
    consistent: bool
    """False if no value in the window explains the counts. The interval is then unbounded."""


class Estimator:
    """Bayesian estimation of one parameter, from a prior that is uniform over the window.

    `source` gives the pulses: a trained policy, one fixed pulse, or None for no control.

    >>> estimator = Estimator(Problem(time={"dt": 1, "total": 10}))
    >>> proposal = estimator.propose(shots=20)
    >>> estimator.update([12, 8]).shots
    20
    """

    def __init__(self, problem: Problem, source: Any = None) -> None:
        if isinstance(source, Policy):
            source.check_fits(problem)
        else:
            source = (
                problem.no_control()
                if source is None
                else problem.checked_pulse(source, "source").copy()
            )
        self.problem, self.source, self._designer = problem, source, Designer(problem, source)
        if isinstance(source, Policy):
            source.check_window(problem)
        self.rounds: list[tuple[Proposal, Array]] = []
        """Each proposal that has been played, with its counts."""
        self.pending: Proposal | None = None
        """The proposal that is waiting for its counts."""
        self._likelihoods: dict[Proposal, Likelihood] = {}

    def propose(self, shots: int | None = None) -> Proposal:
        """The next experiment. By default its size grows with the shots taken so far."""
        planned, is_check = next_round([int(counts.sum()) for _, counts in self.rounds])
        if shots is None:
            shots = planned
        elif isinstance(shots, bool) or not isinstance(shots, int | np.integer) or shots < 1:
            raise InputError(f"shots={brief(shots)} must be a whole number, at least 1")
        grid, log_likelihood = self._fit()
        pulse, measurement = self._designer.design(
            self._designer.choose(grid, normalised(log_likelihood)[None], shots, is_check)[0]
        )
        self.pending = Proposal(pulse.copy(), measurement, int(shots))
        return self.pending

    def update(self, counts: Any) -> Estimate:
        """Take the number of times that each outcome of the last proposal was seen."""
        if self.pending is None:
            raise InputError(
                "update() needs a proposal that has no counts yet; call propose() first"
            )
        outcomes = len(self.pending.measurement.effects)
        try:
            array = np.array(counts, dtype=float)
        except (TypeError, ValueError):
            array = np.zeros(0)
        if array.shape != (outcomes,) or not np.all(
            np.isfinite(array) & (array >= 0) & (array == array.round())
        ):
            raise InputError(
                f"counts={brief(counts)} must be {outcomes} whole numbers ≥ 0, one for each outcome"
            )
        self.rounds.append((self.pending, array))
        self.pending = None
        return self.estimate()

    def estimate(self) -> Estimate:
        """What is known so far. Warns if the counts fit no value in the window."""
        centre, (grid, log_likelihood) = self._designer.centre, self._fit()
        posterior = normalised(log_likelihood)
        mean = float(posterior @ grid)
        if not self._explains(log_likelihood.max()):
            warnings.warn(
                f"no value from {centre + grid[0]:.4g} to {centre + grid[-1]:.4g} explains the "
                "counts; check the window, the noise model and the order of the outcomes",
                UnexplainedCountsWarning,
                stacklevel=2,
            )
            return Estimate(centre + mean, np.inf, (-np.inf, np.inf), self._shots, False)
        low, high = (centre + credible_interval(grid, posterior)).tolist()
        std = float(np.sqrt(posterior @ (grid - mean) ** 2))
        return Estimate(centre + mean, std, (low, high), self._shots, True)

    @property
    def _shots(self) -> int:
        return int(sum(counts.sum() for _, counts in self.rounds))

    def _fit(self) -> tuple[Array, Array]:
        """A grid of offsets, and the log-likelihood of all counts on it."""
        grid = self._designer.grid(self._shots)
        total = np.zeros(len(grid))
        for proposal, counts in self.rounds:
            if proposal not in self._likelihoods:
                self._likelihoods[proposal] = self._designer.likelihood_of(
                    proposal.pulse, proposal.measurement
                )
            total += np.log(self._likelihoods[proposal](grid)) @ counts
        return grid, total

    def _explains(self, best_log_likelihood: float) -> bool:
        """The G-test of the best value against free probabilities in each round."""
        from scipy.special import chdtrc, xlogy

        seen = [counts for _, counts in self.rounds if counts.any()]
        perfect = sum(xlogy(counts, counts / counts.sum()).sum() for counts in seen)
        freedom = sum(len(counts) - 1 for counts in seen)
        return not seen or bool(
            chdtrc(freedom, max(2 * (perfect - best_log_likelihood), 0)) > _FALSE_ALARM
        )
