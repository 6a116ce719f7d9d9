"""The adaptive estimator for the lab: it proposes an experiment and takes the counts."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from qctrl.core.arguments import checks_types
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.lab.counts import checked_counts, histogram_of_photons
from qctrl.lab.estimation.adapted_time_rule import AdaptedTimeRule
from qctrl.lab.estimation.posterior import Inference, Posterior, ReadoutChange
from qctrl.lab.estimation.proposal import Proposal
from qctrl.lab.estimation.rule import check_estimable
from qctrl.lab.estimation.whole_pulse_rule import WholePulseRule
from qctrl.problem.policy import Policy
from qctrl.problem.problem import Problem
from qctrl.problem.sampling import SamplingWarning

# An interval wider than this many standard deviations is that of the readout, not of the shots.
_WIDE = 40
# The table's error exceeds the shot noise once the shots count for less than this share.
SAMPLING_LIMITED = 0.5


class UnexplainedCountsWarning(UserWarning):
    """No value of the parameter in the window explains the counts."""


class ReadoutWarning(UserWarning):
    """The readout has errors that were not declared, or the counts cannot rule them out."""


@dataclass(frozen=True)
class Estimate:
    """The estimate of the parameter from all the counts so far."""

    value: float
    """The mean of the posterior."""
    std: float
    """The posterior's standard deviation, for the declared readout until the counts reject it."""
    interval: tuple[float, float]
    """Holds the truth with 95% probability, whatever readout errors the counts leave open.

    Declared errors that the counts cannot check are trusted, with a warning.
    """
    shots: int
    consistent: bool
    """False if no value in the window explains the counts. The interval is then unbounded."""
    time: float = 0.0
    """The time that all shots have taken, with their `time.overhead`."""


class Estimator:
    """Bayesian estimation of one parameter, from a prior that is uniform over the window.

    The posterior is Π_rounds Π_m p_m(θ)^(counts_m). Each round is chosen to narrow it the most.

    Under classical noise, each shot is taken to see a new realisation. The probabilities p_m are
    then sampled, and the posterior includes their error.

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

    @checks_types("problem")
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
        self.problem = problem
        self.source = source
        self.adapt_time = bool(adapt_time)
        self._rule = (AdaptedTimeRule if adapt_time else WholePulseRule)(problem, source)
        self._posterior = self._rule.prior()
        if isinstance(source, Policy):
            source.check_window(problem)
        self.rounds: list[tuple[Proposal, Array]] = []
        """Each proposal that has been played, with its counts."""
        self.pending: Proposal | None = None
        """The proposal that is waiting for its counts."""
        self._has_reported_change = False
        self._has_reported_sampling = False

    def propose(self, shots: int | None = None) -> Proposal:
        """Return the next experiment. By default its size grows with the shots taken so far."""
        if shots is not None and (
            isinstance(shots, bool) or not isinstance(shots, int | np.integer) or shots < 1
        ):
            raise InputError(f"shots={brief(shots)} must be a whole number, at least 1")
        self.pending = self._rule.propose(self._current_posterior(), shots and int(shots))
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
        """Return the estimate so far. Warn if the counts fit no value, or not the readout."""
        inference = self._current_posterior().inference()
        center = self.problem.dynamics.unknowns[0].value
        value = center + inference.density.mean
        overhead = self.problem.time.overhead
        shots = int(sum(self._posterior.shots))
        time = float(np.dot(self._posterior.shots, np.add(self._posterior.times, overhead)))
        if not inference.explained:
            half_width = self.problem.window_offsets[-1]
            warnings.warn(
                f"no value from {center - half_width:.4g} to {center + half_width:.4g} "
                "explains the counts; check the window, the noise model, the readout and the order "
                "of the outcomes",
                UnexplainedCountsWarning,
                stacklevel=2,
            )
            return Estimate(value, np.inf, (-np.inf, np.inf), shots, False, time)
        self._warn_of_the_readout(inference)
        self._warn_of_sampling(shots)
        low, high = (center + inference.interval).tolist()
        return Estimate(value, inference.density.std, (low, high), shots, True, time)

    def _warn_of_the_readout(self, inference: Inference) -> None:
        """Warn if the counts reject the declared readout, or if they cannot check it."""
        change = inference.readout_change
        if change is not None and not self._has_reported_change:
            self._has_reported_change = True
            warnings.warn(
                f"the counts show {_describe(change)}; the estimate allows for that, but check the "
                "readout and the noise model",
                ReadoutWarning,
                stacklevel=3,
            )
        elif inference.interval_without_trust is not None:
            low, high = self.problem.dynamics.unknowns[0].value + inference.interval_without_trust
            warnings.warn(
                "these counts cannot check the declared readout, so the interval holds only if "
                f"that is exact; if it may be off by 5%, the interval is {low:.3g} to {high:.3g}",
                ReadoutWarning,
                stacklevel=3,
            )
        elif change is None and np.ptp(inference.interval) > _WIDE * inference.density.std:
            warnings.warn(
                "these pulses and measurements can hardly tell the parameter from a readout error: "
                "the interval allows for one, but value and std hold only if there is none",
                ReadoutWarning,
                stacklevel=3,
            )

    def _warn_of_sampling(self, shots: int) -> None:
        """Warn, once, when the sampling of the classical noise starts to limit the precision."""
        effective = self._posterior.effective_shots
        if effective < SAMPLING_LIMITED * shots and not self._has_reported_sampling:
            self._has_reported_sampling = True
            warnings.warn(
                f"the sampling of the classical noise now limits the precision: {shots:,} shots "
                f"count as {effective:,.0f}. The interval allows for that, and more shots will "
                f"hardly narrow it; lower sampling.error={self.problem.sampling.error:g} to sample "
                "for longer",
                SamplingWarning,
                stacklevel=3,
            )

    def _current_posterior(self) -> Posterior:
        """Return the posterior, after adding any rounds that it lacks."""
        for proposal, counts in self.rounds[len(self._posterior.shots) :]:
            self._posterior.add(proposal, counts)
        return self._posterior


def _describe(change: ReadoutChange) -> str:
    """Return the words for a change of the readout, which follow "the counts show"."""
    if change.mean_photons is not None:
        means = ", ".join(f"{mean:.3g}" for mean in change.mean_photons)
        return (
            "another brightness or contrast than the problem has, as if the outcomes gave about "
            f"[{means}] photons"
        )
    if change.contrast_loss < 0.005:
        return "other readout errors than the problem has"
    return (
        f"less contrast than the problem has, as if about {change.contrast_loss:.0%} of the shots "
        "gave an outcome whatever the state"
    )
