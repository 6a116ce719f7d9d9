"""What an algorithm is given, what it reports, and the natural size of a control."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import TrainingError
from qctrl.core.settings import Settings, Text
from qctrl.problem.policy import Policy
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result


@dataclass(frozen=True, kw_only=True)
class Progress:
    """One point of the learning curve, which an algorithm gives to `Context.progress`.

    Args:
        step: counts up from the start.
        steps: the step by which the algorithm plans to end. It stays the same throughout a run.
        score: the score of the current pulse, or the mean over the current batch.
        best_score: the highest score so far.
        best: gives the best result so far, which is what is kept if the run stops here.
        evaluations: how many pulses have been simulated so far.
        metrics: further numbers for the learning curve.
        state: gives the arrays from which the run can go on; they come back as `Context.state`.
        fraction: the estimated share of the work that is done. Default: `step` over `steps`.
    """

    step: int
    steps: int
    score: float
    best_score: float
    best: Callable[[], Result]
    evaluations: int = 0
    metrics: Mapping[str, float] = field(default_factory=dict)
    state: Callable[[], dict[str, Array]] | None = None
    fraction: float | None = None


@dataclass(frozen=True, kw_only=True)
class Context:
    """What one run of an algorithm is given beside its problem.

    Args:
        seed: fixes all of the run's random choices; see `random`.
        progress: to be called often, since a run can be stopped cleanly only in this call.
        guess: a pulse (steps, columns) to start from, if there is one.
        state: the last `Progress.state`, if the run is resumed.
        policy: a trained network to start from, if `algo.init_policy` names one.
    """

    seed: int
    progress: Callable[[Progress], None]
    guess: Array | None = None
    state: Mapping[str, Array] | None = None
    policy: Policy | None = None

    def random(self, *stream: int) -> np.random.Generator:
        """Return a generator fixed by the seed and `stream`, so resuming needs no other state."""
        return np.random.default_rng([self.seed, *stream])


class Algorithm(Settings):
    """Base of all algorithms, which maximise a problem's score over pulses (steps, columns).

    A subclass declares its keys as annotated fields, and defines `run`. With `register`, it can be
    chosen by name.
    """

    group = "algo"
    takes_guess: ClassVar[bool] = True
    may_change_on_resume: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def run(self, problem: Problem, context: Context) -> Result:
        """Search for a pulse, printing and writing nothing."""

    def check(self, problem: Problem) -> None:
        """Raise InputError if these settings do not apply to `problem`."""

    @property
    def varies_probe(self) -> bool:
        """Whether the algorithm optimises the probe state too."""
        return False

    @property
    def varies_measurement(self) -> bool:
        """Whether the algorithm optimises the measurement too."""
        return False

    @property
    def guess_file(self) -> Path | None:
        """The pulse file that the settings name as the guess, if any."""
        return None

    def starting_pulse(self, problem: Problem) -> Array | None:
        """Return the guess to start from if none is given, or None to leave that to `run`."""
        return None


class FromGuess(Algorithm):
    """Base of the algorithms that can start from a pulse file."""

    init_file: Path | None = None
    """A pulse file or a run folder to start from. The run may have another `time.dt`."""

    @property
    def guess_file(self) -> Path | None:
        return self.init_file


class FromPolicy(Algorithm):
    """Base of the algorithms that train a network, and can go on from a trained one."""

    takes_guess = False

    init_policy: Text | None = None
    """A run whose network the training starts from: its folder, policy file or MLflow run id."""

    @abstractmethod
    def check_initial_policy(self, problem: Problem, policy: Policy) -> None:
        """Raise InputError if the network of `policy` cannot go on learning on `problem`."""


def natural_scale(problem: Problem) -> Array:
    """Return, for each column of a pulse, a change that matters whatever the units and the grid.

    Noise of this size in an amplitude turns the state by about one radian over the whole pulse.
    """
    lower, upper = problem.bounds
    scale = (upper - lower) / 2
    time = problem.time
    radian = 1 / (problem.dynamics.control_rates * math.sqrt(time.dt * time.total))
    scale[: len(radian)] = np.minimum(scale[: len(radian)], radian / problem.pulse.mean_envelope())
    scale[len(radian) :] /= 4
    return scale


def scattered_pulses(problem: Problem, count: int, random: np.random.Generator) -> Array:
    """Return random pulses (count, steps, columns): white noise of the natural scale, in bounds."""
    noise = random.normal(size=(count, problem.time.steps, len(problem.columns)))
    return problem.confined(problem.no_control() + natural_scale(problem) * noise)


def drift_cancelling_pulse(problem: Problem) -> Array:
    """Return the pulse within the bounds that comes closest to H = 0 on average in each step."""
    dynamics = problem.dynamics
    signals = dynamics.signals
    time = problem.time
    count = problem.control_count
    usable = problem.bounds[1][:count] > 0
    pulse = problem.no_control()
    amplitudes = np.array(
        [dynamics.amplitudes_for(term, usable)[0] for term in (dynamics.drift, *signals.terms)]
    )
    coefficients = signals.at(time.edges[1:] - time.dt / 2)[0][0]
    pulse[:, :count] = (
        -(amplitudes[0] + coefficients @ amplitudes[1:]) / problem.pulse.mean_envelope()
    )
    return problem.confined(pulse)


def require_finite(scores: Array) -> None:
    """Raise TrainingError if any score is NaN or infinite."""
    if not np.isfinite(scores).all():
        raise TrainingError("the objective is not finite (NaN or infinity)")
