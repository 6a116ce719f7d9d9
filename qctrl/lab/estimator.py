"""The adaptive estimator for the lab: it proposes an experiment and takes the counts."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.lab.counts import checked_counts
from qctrl.lab.design import Designer, Likelihood, next_round
from qctrl.lab.inference import Inference, infer
from qctrl.physics.measurement import Measurement
from qctrl.problem.policy import Policy
from qctrl.problem.problem import Problem

# An interval wider than this many standard deviations is that of the readout, not of the shots.
_WIDE = 40


class UnexplainedCountsWarning(UserWarning):
    """No value of the parameter in the window explains the counts."""


class ReadoutWarning(UserWarning):
    """The readout has errors that were not declared, or the counts cannot rule them out."""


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
    """Of the posterior, which takes the readout as declared until the counts show otherwise."""
    interval: tuple[float, float]
    """Holds the truth with 95% probability, whatever readout errors the counts leave open."""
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
        self._inferred: tuple[int, Inference] | None = None
        self._has_named_errors = False

    def propose(self, shots: int | None = None) -> Proposal:
        """The next experiment. By default its size grows with the shots taken so far."""
        upcoming = next_round([int(counts.sum()) for _, counts in self.rounds])
        if shots is None:
            shots = upcoming.shots
        elif isinstance(shots, bool) or not isinstance(shots, int | np.integer) or shots < 1:
            raise InputError(f"shots={brief(shots)} must be a whole number, at least 1")
        known = self._infer()
        (index,) = self._designer.choose(
            known.grid,
            known.posterior[None],
            upcoming._replace(shots=shots),
            misread=known.misread is not None,
        )
        pulse, measurement = self._designer.design(index, upcoming.reverse)
        self.pending = Proposal(pulse.copy(), measurement, int(shots))
        return self.pending

    def update(self, counts: Any) -> Estimate:
        """Take the number of times that each outcome of the last proposal was seen."""
        if self.pending is None:
            raise InputError(
                "update() needs a proposal that has no counts yet; call propose() first"
            )
        array = checked_counts(counts, (self.pending.measurement.outcomes,))
        self.rounds.append((self.pending, array))
        self.pending = None
        return self.estimate()

    def estimate(self) -> Estimate:
        """What is known so far. Warns if the counts fit no value, or not the declared readout."""
        centre, known = self._designer.centre, self._infer()
        if not known.explained:
            warnings.warn(
                f"no value from {centre + known.grid[0]:.4g} to {centre + known.grid[-1]:.4g} "
                "explains the counts; check the window, the noise model, the readout and the order "
                "of the outcomes",
                UnexplainedCountsWarning,
                stacklevel=2,
            )
            return Estimate(centre + known.mean, np.inf, (-np.inf, np.inf), self._shots, False)
        self._warn_of_the_readout(known)
        low, high = (centre + known.interval).tolist()
        return Estimate(centre + known.mean, known.std, (low, high), self._shots, True)

    def _warn_of_the_readout(self, known: Inference) -> None:
        if known.misread is not None and not self._has_named_errors:
            self._has_named_errors = True
            warnings.warn(
                f"the counts show less contrast than the problem has, as if about "
                f"{known.misread.sum():.0%} of the shots gave an outcome whatever the state; the "
                "estimate allows for that, but check the readout and the noise model",
                ReadoutWarning,
                stacklevel=3,
            )
        elif known.misread is None and np.ptp(known.interval) > _WIDE * known.std:
            warnings.warn(
                "these pulses and measurements can hardly tell the parameter from a readout error: "
                "the interval allows for one, but value and std hold only if there is none",
                ReadoutWarning,
                stacklevel=3,
            )

    @property
    def _shots(self) -> int:
        return int(sum(counts.sum() for _, counts in self.rounds))

    def _infer(self) -> Inference:
        if self._inferred is None or self._inferred[0] != len(self.rounds):
            designer = self._designer
            grid = designer.grid(self._shots)
            # A round without shots stands first, so that there always is one.
            parts = [designer.likelihood(0), *(self._likelihood(p) for p, _ in self.rounds)]
            none = np.zeros(designer.measurements[0].outcomes)
            counts = np.array([none, *(counts for _, counts in self.rounds)])
            declared = np.zeros(len(grid))
            for part, seen in zip(parts, counts, strict=True):
                declared += np.log(part(grid)) @ seen
            known = infer(grid, declared, Likelihood.joined(parts), counts, designer.calibrated)
            self._inferred = len(self.rounds), known
        return self._inferred[1]

    def _likelihood(self, proposal: Proposal) -> Likelihood:
        if proposal not in self._likelihoods:
            self._likelihoods[proposal] = self._designer.likelihood_of(
                proposal.pulse, proposal.measurement
            )
        return self._likelihoods[proposal]
