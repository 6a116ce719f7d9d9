"""The tuner for the lab: it proposes batches of pulses, and learns from their counts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from qctrl.core.arguments import checks_types
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.processes import one_thread
from qctrl.core.registry import name_of
from qctrl.core.settings import Count, Seed, Settings
from qctrl.lab.counts import checked_counts, histogram_of_photons
from qctrl.lab.tuning.band import Band, model_bandwidth
from qctrl.lab.tuning.control_errors import fit_and_reoptimize
from qctrl.lab.tuning.information import Fringe, describe_gain, gain_and_error, value_and_error
from qctrl.lab.tuning.policy_gradient import PAIRS, PolicyGradientState, exploration_noise
from qctrl.problem.objectives.bayes import Bayes
from qctrl.problem.problem import Problem
from qctrl.problem.sampling import rough_simulator
from qctrl.problem.simulator import SimulatedProblem
from qctrl.quantum.measurement import Measurement

Shots = Annotated[Count, Field(ge=10_000, le=10**12)]

# The lengths of the runs of exploring rounds. After each run comes a contest: a round that compares
# the tuner's pulse with the one that the model gives for the fitted control errors.
_RUNS = (8, 16, 56)
ROUNDS = (*(kind for run in _RUNS for kind in (*["explore"] * run, "contest")), "measure")
# The shares of the shots for each contest, and for the measurement of the gain.
_CONTEST_SHARE = 0.03
_MEASURE_SHARE = 0.1
# A difference of this many standard errors is taken as real.
_SIGNIFICANT = 2.0
# The test signal is the largest that keeps this much of the model's F, and at least this many
# radians over the whole pulse at the fastest rate; a pure fringe keeps 80% at that.
_KEPT_BY_SIGNAL = 0.8
_MIN_SIGNAL = 0.8
# The ratio of one test signal to the next smaller one.
_SIGNAL_RATIO = 1.25
# A measured fringe can resize the test signal once its F is this many standard errors above zero.
_RESOLVED = 4.0
# The noise is the largest, of its usual size times these, that keeps this much of the model's F.
_NOISE_SCALES = 2 ** np.arange(-4, 0.1, 0.5)
_KEPT_BY_NOISE = 0.6


def tuning_measurement(problem: SimulatedProblem) -> Measurement:
    """Return the problem's fixed measurement, or raise InputError if it cannot be tuned."""
    problem.require_one_unknown("tuning")
    if isinstance(problem.objective, Bayes):
        raise InputError(
            "objective=bayes cannot be tuned, since the device has one value of the parameter and "
            "not a prior; tuning needs objective=cfi, with objective.povm"
        )
    if (measurement := problem.fixed_measurement) is None:
        raise InputError(
            f"objective={name_of(problem.objective)} does not say what is measured; tuning needs "
            "objective=cfi, with objective.povm"
        )
    return measurement


class _Arguments(Settings):
    """Validates the tuner's arguments `shots` and `seed`."""

    shots: Shots
    seed: Seed


@dataclass(frozen=True, eq=False)
class Batch:
    """Play each of `pulses` `shots` times, with the parameter moved by its entry of `offsets`."""

    pulses: Array
    """(n, steps, columns)"""
    offsets: Array
    """(n,)"""
    shots: int


@dataclass(frozen=True)
class TunerState:
    """All that the tuner has worked out, beside the rounds."""

    ascent: PolicyGradientState
    signal: float
    """The offset of the parameter in an exploring round."""
    scale: float
    """The size of the exploration noise, relative to its usual size."""
    is_advice_trusted: bool = False
    """Whether the last fit of the control errors explained all the counts."""


class Tuner:
    """Improves a model's pulse on a device that differs from the model, from its counts alone.

    It raises the classical Fisher information by policy gradient, and measures the slope of each
    probability with a small test signal. Three times, it fits the errors of the controls to the
    counts, and tries the best pulse for those errors. The last round measures the gain.

    Args:
        problem: the model. Its `objective="cfi"` gives the readout, and its bounds are kept.
        guess: the pulse (steps, columns) to start from.
        shots: the most that all rounds take together, at least 10,000.
        seed: fixes the pulses that are tried.

    Examples:
        >>> problem = Problem(time={"dt": 1, "total": 10}, objective="cfi")
        >>> batch = Tuner(problem, guess=problem.no_control()).propose()
        >>> batch.pulses.shape, batch.offsets.shape, batch.shots
        ((64, 10, 3), (64,), 158)
    """

    @checks_types("problem")
    def __init__(
        self, problem: Problem, guess: Any, *, shots: int = 1_000_000, seed: int = 0
    ) -> None:
        measurement = tuning_measurement(problem)
        arguments = _Arguments(shots=shots, seed=seed)
        self.problem = problem
        self.shots = arguments.shots
        self.seed = arguments.seed
        self.guess = problem.within_bounds(guess, "guess")
        self.rounds: list[tuple[Batch, Array]] = []
        """Each batch that has been played, with its counts."""
        self.pending: Batch | None = None
        """The batch that is waiting for its counts."""
        self._measurement = measurement
        self._band = Band.of(problem)
        self._state = TunerState(
            PolicyGradientState.at(self.guess, measurement.outcomes),
            self._test_signal(),
            self._noise_scale(),
        )

    @property
    def done(self) -> bool:
        """Whether all rounds have been played."""
        return len(self.rounds) >= len(ROUNDS)

    @property
    def pulse(self) -> Array:
        """The best pulse so far. It is the guess again if that measured clearly better."""
        return self._state.ascent.pulse.copy()

    @property
    def shots_used(self) -> int:
        """The shots of all the rounds that have been played."""
        return sum(batch.shots * len(batch.offsets) for batch, _ in self.rounds)

    @property
    def gain(self) -> float | None:
        """Once done, the measured Fisher information of `pulse` over that of the guess.

        If the shots are too few to give it an error bar, as when the guess shows next to no
        information, this is a lower limit at 97.7% confidence and `gain_error` is infinite.
        """
        return self._gain[0] if self.done else None

    @property
    def gain_error(self) -> float | None:
        """One standard error of `gain`, or infinity if `gain` is only a lower limit."""
        return self._gain[1] if self.done else None

    def propose(self) -> Batch:
        """Return the next batch, which stays the same until it gets its counts."""
        if self.done:
            raise InputError(f"the tuner is done: it has spent its shots={self.shots}")
        if self.pending is None:
            self.pending = self._next_batch()
        return Batch(self.pending.pulses.copy(), self.pending.offsets.copy(), self.pending.shots)

    def update(self, counts: Any) -> None:
        """Take how often each outcome was seen, as (n, outcomes), for the last batch.

        With `readout.photons`, a row holds the shots that gave 0, 1, 2, … photons. For a dim
        readout, the total of its photons will do.
        """
        if (batch := self.pending) is None:
            raise InputError("update() needs a batch that has no counts yet; call propose() first")
        readout = self.problem.readout
        if readout.photons is not None and np.iterable(counts):
            counts = [histogram_of_photons(row, batch.shots, readout) for row in counts]
        counts = checked_counts(counts, (len(batch.offsets), self._measurement.outcomes))
        if not counts.sum(axis=1).all():
            raise InputError(f"counts={brief(counts)} must have at least one shot of each pulse")
        state = self._state
        if ROUNDS[len(self.rounds)] == "explore":
            pulses = batch.pulses[: 2 * PAIRS]
            ascent = state.ascent.updated(self.problem, pulses, counts, self._progress)
            self._state = replace(state, ascent=ascent)
        else:
            self._state = self._after_comparison(batch, counts)
        self.rounds.append((batch, counts))
        self.pending = None

    def _next_batch(self) -> Batch:
        """Return the batch of the next round, which explores or compares two pulses."""
        state = self._state
        kind = ROUNDS[len(self.rounds)]
        random = np.random.default_rng([self.seed, len(self.rounds)])
        if kind == "explore":
            pulses = state.ascent.explore(self.problem, state.scale, self._progress, random)
            share = (1 - len(_RUNS) * _CONTEST_SHARE - _MEASURE_SHARE) / sum(_RUNS)
            offsets = np.repeat([state.signal, -state.signal], len(pulses))
            return Batch(
                np.tile(pulses, (2, 1, 1)), offsets, int(share * self.shots / len(offsets))
            )
        is_contest = kind == "contest"
        challenger = self._reoptimized_pulse(random) if is_contest else self.guess
        share = _CONTEST_SHARE if is_contest else _MEASURE_SHARE
        offsets = self._band.design(share * self.shots / 2)
        pulses = np.repeat([state.ascent.pulse, challenger], len(offsets), axis=0)
        return Batch(pulses, np.tile(offsets, 2), int(share * self.shots / len(pulses)))

    def _reoptimized_pulse(self, random: np.random.Generator) -> Array:
        """Return the best pulse for the fitted errors, or the guess if a fit costs too
        much.

        It also notes in the state whether the fit explains the counts.
        """
        state = self._state
        parts = [(batch.pulses, batch.offsets, counts) for batch, counts in self.rounds]
        pulses, offsets, counts = map(np.concatenate, zip(*parts, strict=True))
        with one_thread():
            reoptimization = fit_and_reoptimize(
                self.problem, self.guess, state.ascent.pulse, (pulses, offsets, counts), random
            )
        is_trusted = reoptimization is not None and bool(reoptimization.explains_counts)
        self._state = replace(state, is_advice_trusted=is_trusted)
        return self.guess if reoptimization is None else reoptimization.pulse

    def _after_comparison(self, batch: Batch, counts: Array) -> TunerState:
        """Return the state with the better of the two pulses, and a test signal that suits it."""
        state = self._state
        fringes = self._fringes(batch, counts)
        random = np.random.default_rng([self.seed, len(self.rounds)])
        measured = [value_and_error(fringe.information(random)) for fringe in fringes]
        winner = int(self._challenger_wins(*measured))
        ascent = (
            PolicyGradientState.at(batch.pulses[-1], counts.shape[1]) if winner else state.ascent
        )
        information, error = measured[winner]
        signal = state.signal
        if information > _RESOLVED * error:
            # A better pulse has a faster fringe, which a signal sized for the guess may overshoot.
            smallest = _MIN_SIGNAL / model_bandwidth(self.problem)
            while signal > smallest and fringes[winner].share_seen_by(signal) < _KEPT_BY_SIGNAL:
                signal = max(signal / _SIGNAL_RATIO, smallest)
        return replace(state, ascent=ascent, signal=signal)

    def _challenger_wins(
        self, incumbent: tuple[float, float], challenger: tuple[float, float]
    ) -> bool:
        """Return whether the challenger replaces the incumbent, from the F and error of each."""
        lead = challenger[0] - incumbent[0]
        margin = _SIGNIFICANT * np.hypot(incumbent[1], challenger[1])
        if ROUNDS[len(self.rounds)] == "measure":
            return bool(lead > margin)
        # A fit that explains all the counts is surer than a contest, so it need only not lose.
        return bool(lead > -margin * self._state.is_advice_trusted)

    def _fringes(self, batch: Batch, counts: Array) -> list[Fringe]:
        """Return the fringes of the incumbent and the challenger, which each have half a batch."""
        counts_photons = self.problem.readout.photons is not None
        halves = zip(np.split(batch.offsets, 2), np.split(counts, 2), strict=True)
        return [Fringe(self._band, offsets, half, counts_photons) for offsets, half in halves]

    @cached_property
    def _gain(self) -> tuple[float, float]:
        """The gain and its standard error, from the counts of the last round."""
        if np.array_equal(self.pulse, self.guess):
            return 1.0, 0.0
        random = np.random.default_rng(self.seed)
        after, before = (fringe.information(random) for fringe in self._fringes(*self.rounds[-1]))
        return gain_and_error(after, before)

    @property
    def _progress(self) -> float:
        """The share of the rounds that have been played."""
        return len(self.rounds) / len(ROUNDS)

    def _test_signal(self) -> float:
        """Return the largest offset whose finite difference keeps most of the guess's F."""
        problem = self.problem
        unknown = problem.dynamics.unknowns[0]
        signals = _MIN_SIGNAL / model_bandwidth(problem) * _SIGNAL_RATIO ** np.arange(7)
        if unknown.is_noise:
            return float(min(signals[0], self._band.largest_offset))
        offsets = np.concatenate([signals, -signals, [0]])[:, None]
        states = rough_simulator(problem, self.seed).final(
            np.tile(self.guess, (len(offsets), 1, 1)), offsets
        )
        values = self._measurement.probabilities(states)
        slopes = np.subtract(*np.split(values[:-1, 0], 2)) / (2 * signals[:, None])
        weights = 1 / np.maximum(values[-1, 0], 1e-6)
        is_small = (
            slopes**2 @ weights
            > _KEPT_BY_SIGNAL * values[-1, 1] ** 2 @ weights + 1e-12 / signals**2
        )
        return float(signals[max(np.cumprod(is_small).sum() - 1, 0)])

    def _noise_scale(self) -> float:
        """Return the largest scale of the exploration noise that keeps enough of the guess's F."""
        problem = self.problem
        simulator = rough_simulator(problem, self.seed)
        changes = exploration_noise(problem, self.guess, PAIRS, np.random.default_rng(0))
        wanted = _KEPT_BY_NOISE * simulator.score(self.guess[None])[0]
        for scale in _NOISE_SCALES[::-1]:
            if simulator.score(problem.confined(self.guess + scale * changes)).mean() >= wanted:
                break
        return float(scale)

    def __repr__(self) -> str:
        gain = f", gain={describe_gain(*self._gain)}" if self.done else ""
        return f"Tuner(shots_used={self.shots_used}, shots={self.shots}{gain})"
