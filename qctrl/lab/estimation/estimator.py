"""The adaptive estimator for the lab: it proposes an experiment and takes the counts."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.lab.counts import checked_counts, histogram_of_photons
from qctrl.lab.estimation.adapted_time_rule import Timing, pulses_of
from qctrl.lab.estimation.posterior import Inference
from qctrl.lab.estimation.proposal import Proposal
from qctrl.lab.estimation.state_table import StateTable
from qctrl.lab.estimation.whole_pulse import WholePulse
from qctrl.lab.estimation.whole_pulse_rule import Designer, check_estimable
from qctrl.problem.policy import Policy
from qctrl.problem.problem import Problem

# An interval wider than this many standard deviations is that of the readout, not of the shots.
_WIDE = 40


class UnexplainedCountsWarning(UserWarning):
    """No value of the parameter in the window explains the counts."""


class ReadoutWarning(UserWarning):
    """The readout has errors that were not declared, or the counts cannot rule them out."""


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
    time: float = 0.0
    """That all shots have taken, with their `time.overhead`."""


class Estimator:
    """Bayesian estimation of one parameter, from a prior that is uniform over the window.

    The posterior is Π_rounds Π_m p_m(θ)^(counts_m). Each round is chosen to narrow it the most.

    Args:
        problem: the sensor, with its `window` and any `readout`.
        source: gives the pulses: a trained policy, one fixed pulse (steps, columns), or None for
            no control.
        adapt_time: also choose how long each round senses, up to T, for the least error in the time
            spent. The window may then span thousands of fringes.

    Examples:
        >>> estimator = Estimator(Problem(time={"dt": 1, "total": 10}))
        >>> proposal = estimator.propose(shots=20)
        >>> estimator.update([12, 8]).shots
        20
    """

    def __init__(self, problem: Problem, source: Any = None, *, adapt_time: bool = False) -> None:
        check_estimable(problem)
        if isinstance(source, Policy):
            source.check_fits(problem)
        else:
            source = (
                problem.no_control()
                if source is None
                else problem.checked_pulse(source, "source").copy()
            )
        self.problem, self.source, self.adapt_time = problem, source, bool(adapt_time)
        self._experiment: Timing | WholePulse = (
            Timing(problem, StateTable(problem, pulses_of(problem, source)))
            if adapt_time
            else WholePulse(Designer(problem, source))
        )
        if isinstance(source, Policy):
            source.check_window(problem)
        self.rounds: list[tuple[Proposal, Array]] = []
        """Each proposal that has been played, with its counts."""
        self.pending: Proposal | None = None
        """The proposal that is waiting for its counts."""
        self._taken_in = 0
        self._has_named_errors = False

    def propose(self, shots: int | None = None) -> Proposal:
        """The next experiment. By default its size grows with the shots taken so far."""
        if shots is not None and (
            isinstance(shots, bool) or not isinstance(shots, int | np.integer) or shots < 1
        ):
            raise InputError(f"shots={brief(shots)} must be a whole number, at least 1")
        self.pending = self._up_to_date().propose(shots and int(shots))
        return self.pending

    def update(self, counts: Any) -> Estimate:
        """Take the number of times that each outcome of the last proposal was seen.

        With `readout.photons`, those are the shots that gave 0, 1, 2, … photons. For a dim readout,
        the total of all photons will do.
        """
        if self.pending is None:
            raise InputError(
                "update() needs a proposal that has no counts yet; call propose() first"
            )
        if self.problem.readout.photons is not None:
            counts = histogram_of_photons(counts, self.pending.shots, self.problem.readout)
        array = checked_counts(counts, (self.pending.measurement.outcomes,))
        self.rounds.append((self.pending, array))
        self.pending = None
        return self.estimate()

    def estimate(self) -> Estimate:
        """What is known so far. Warns if the counts fit no value, or not the declared readout."""
        centre, known = self.problem.dynamics.unknowns[0].value, self._up_to_date().inference()
        half_width, overhead = self.problem.window_offsets[-1], self.problem.time.overhead
        shots = int(sum(counts.sum() for _, counts in self.rounds))
        time = float(sum(counts.sum() * (one.time + overhead) for one, counts in self.rounds))
        if not known.explained:
            warnings.warn(
                f"no value from {centre - half_width:.4g} to {centre + half_width:.4g} "
                "explains the counts; check the window, the noise model, the readout and the order "
                "of the outcomes",
                UnexplainedCountsWarning,
                stacklevel=2,
            )
            return Estimate(centre + known.mean, np.inf, (-np.inf, np.inf), shots, False, time)
        self._warn_of_the_readout(known)
        low, high = (centre + known.interval).tolist()
        return Estimate(centre + known.mean, known.std, (low, high), shots, True, time)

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

    def _up_to_date(self) -> Timing | WholePulse:
        for proposal, counts in self.rounds[self._taken_in :]:
            self._experiment.add(proposal, counts)
            self._taken_in += 1
        return self._experiment
