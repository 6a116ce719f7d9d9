"""The tuner for the lab: it proposes batches of pulses, and learns from their counts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.processes import one_thread
from qctrl.core.registry import name_of
from qctrl.core.settings import Count, Seed, Settings
from qctrl.lab.counts import checked_counts, histogram_of_photons
from qctrl.lab.tuning.calibration import advise
from qctrl.lab.tuning.policy_gradient import PAIRS, Ascent, noise
from qctrl.lab.tuning.slopes import STENCIL, measured_information
from qctrl.physics.measurement import Measurement
from qctrl.problem.problem import Problem
from qctrl.problem.sampling import for_scans

Shots = Annotated[Count, Field(ge=10_000, le=10**12)]

# Runs of exploring rounds. After each, the pulse meets the model's advice in a contest.
_RUNS = (8, 16, 56)
ROUNDS = (*(kind for run in _RUNS for kind in (*["explore"] * run, "contest")), "measure")
# The shares of the shots for each contest, and for the measurement of the gain.
_CONTEST_SHARE, _MEASURE_SHARE = 0.03, 0.1
# A difference of this many standard errors is taken as real.
_SIGNIFICANT = 2.0
# The test signal is the largest that keeps this much of the model's F, and at least this many
# radians over the whole pulse at the fastest rate; a pure fringe keeps 80% at that.
_KEPT_BY_SIGNAL, _LEAST_SIGNAL = 0.8, 0.8
# The noise is the largest, of its usual size times these, that keeps this much of the model's F.
_SCALES, _KEPT_BY_NOISE = 2 ** np.arange(-4, 0.1, 0.5), 0.6


def readout_of(problem: Problem) -> Measurement:
    problem.require_one_unknown("tuning")
    if (measurement := problem.fixed_measurement) is None:
        raise InputError(
            f"objective={name_of(problem.objective)} does not say what is measured; tuning needs "
            "objective=cfi, with objective.povm"
        )
    return measurement


class _Budget(Settings):
    shots: Shots
    seed: Seed


@dataclass(frozen=True, eq=False)
class Batch:
    """Play each of `pulses` `shots` times, with the parameter moved by its one of `offsets`."""

    pulses: Array
    """(n, steps, columns)"""
    offsets: Array
    """(n,)"""
    shots: int


@dataclass(frozen=True)
class State:
    """All that the tuner has worked out, beside the rounds."""

    ascent: Ascent
    signal: float
    """The offset of the parameter in a test."""
    scale: float
    """Of the noise that explores."""
    is_advice_trusted: bool = False


class Tuner:
    """Improves a model's pulse on a device that differs from the model, from its counts alone.

    It climbs Σ (∂p)²/p by policy gradient, where ∂p is measured with a small test signal. Now and
    then it fits the model's control errors to the counts, and tries the model's pulse for those.
    The last round measures the gain on shots of its own.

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

    def __init__(
        self, problem: Problem, guess: Any, *, shots: int = 1_000_000, seed: int = 0
    ) -> None:
        measurement = readout_of(problem)
        budget = _Budget(shots=shots, seed=seed)
        self.problem, self.shots, self.seed = problem, budget.shots, budget.seed
        self.guess = problem.within_bounds(guess, "guess")
        self.rounds: list[tuple[Batch, Array]] = []
        """Each batch that has been played, with its counts."""
        self.pending: Batch | None = None
        """The batch that is waiting for its counts."""
        self._measurement = measurement
        self._state = State(
            Ascent.at(self.guess, measurement.outcomes), self._test_signal(), self._noise_scale()
        )

    @property
    def done(self) -> bool:
        return len(self.rounds) >= len(ROUNDS)

    @property
    def pulse(self) -> Array:
        """The best pulse so far. It is the guess again if that measured clearly better."""
        return self._state.ascent.pulse.copy()

    @property
    def shots_used(self) -> int:
        return sum(batch.shots * len(batch.offsets) for batch, _ in self.rounds)

    @property
    def gain(self) -> float | None:
        """Once done, the measured Fisher information of `pulse` over that of the guess.

        If the guess shows nothing above its error, this is a lower limit.
        """
        return self._gain()[0] if self.done else None

    @property
    def gain_error(self) -> float | None:
        """One standard error of `gain`."""
        return self._gain()[1] if self.done else None

    def propose(self) -> Batch:
        """The next batch, which stays the same until it gets its counts."""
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
        ascent = self._state.ascent
        if ROUNDS[len(self.rounds)] == "explore":
            ascent = ascent.updated(self.problem, batch.pulses[: 2 * PAIRS], counts, self._progress)
        elif self._challenger_wins(counts):
            ascent = Ascent.at(batch.pulses[-1], counts.shape[1])
        self._state = replace(self._state, ascent=ascent)
        self.rounds.append((batch, counts))
        self.pending = None

    def _next_batch(self) -> Batch:
        state, kind = self._state, ROUNDS[len(self.rounds)]
        random = np.random.default_rng([self.seed, len(self.rounds)])
        if kind == "explore":
            pulses = state.ascent.explore(self.problem, state.scale, self._progress, random)
            share = (1 - len(_RUNS) * _CONTEST_SHARE - _MEASURE_SHARE) / sum(_RUNS)
            offsets = np.repeat([state.signal, -state.signal], len(pulses))
            return Batch(
                np.tile(pulses, (2, 1, 1)), offsets, int(share * self.shots / len(offsets))
            )
        challenger, share = self.guess, _MEASURE_SHARE
        if kind == "contest":
            challenger, share = self._advised(random), _CONTEST_SHARE
        pulses = np.repeat([state.ascent.pulse, challenger], len(STENCIL), axis=0)
        return Batch(
            pulses, state.signal * np.tile(STENCIL, 2), int(share * self.shots / len(pulses))
        )

    def _advised(self, random: np.random.Generator) -> Array:
        """The guess stands in where the model is too costly to fit."""
        state = self._state
        parts = [(batch.pulses, batch.offsets, counts) for batch, counts in self.rounds]
        pulses, offsets, counts = map(np.concatenate, zip(*parts, strict=True))
        with one_thread():
            advice = advise(
                self.problem, self.guess, state.ascent.pulse, (pulses, offsets, counts), random
            )
        is_trusted = advice is not None and bool(advice.explains_counts)
        self._state = replace(state, is_advice_trusted=is_trusted)
        return self.guess if advice is None else advice.pulse

    def _challenger_wins(self, counts: Array) -> bool:
        """Advice that explains all the counts is surer than a contest, and need only not lose."""
        (held, held_error), (challenged, error) = self._measured(counts)
        margin = _SIGNIFICANT * np.hypot(held_error, error)
        if ROUNDS[len(self.rounds)] == "measure":
            return bool(challenged > held + margin)
        return bool(challenged > held - margin * self._state.is_advice_trusted)

    def _measured(self, counts: Array) -> list[tuple[float, float]]:
        return [measured_information(half, self._state.signal) for half in np.split(counts, 2)]

    def _gain(self) -> tuple[float, float]:
        if np.array_equal(self.pulse, self.guess):
            return 1.0, 0.0
        (after, after_error), (before, before_error) = self._measured(self.rounds[-1][1])
        before = max(before, before_error, 1e-300)  # Less than its error cannot be told from 0.
        return after / before, float(np.hypot(after_error, after / before * before_error) / before)

    @property
    def _progress(self) -> float:
        return len(self.rounds) / len(ROUNDS)

    def _test_signal(self) -> float:
        problem, unknown = self.problem, self.problem.dynamics.unknowns[0]
        signals = (
            _LEAST_SIGNAL / (problem.time.total * problem.dynamics.rates[1]) * 1.25 ** np.arange(7)
        )
        if unknown.is_rate:  # It must not become negative.
            if not unknown.value:
                raise InputError(
                    f"{unknown.name}=0 leaves no room for a test signal; a rate must be above 0"
                )
            return float(min(signals[0], unknown.value / STENCIL.max()))
        offsets = np.concatenate([signals, -signals, [0]])[:, None]
        states = for_scans(problem, self.seed).final(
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
        problem, simulator = self.problem, for_scans(self.problem, self.seed)
        changes = noise(problem, self.guess, PAIRS, np.random.default_rng(0))
        wanted = _KEPT_BY_NOISE * simulator.score(self.guess[None])[0]
        for scale in _SCALES[::-1]:
            if simulator.score(problem.confined(self.guess + scale * changes)).mean() >= wanted:
                break
        return float(scale)

    def __repr__(self) -> str:
        gain = f", gain={self.gain:.3g} ± {self.gain_error:.2g}" if self.done else ""
        return f"Tuner(shots_used={self.shots_used}, shots={self.shots}{gain})"
