"""`algo=cma`: the covariance matrix adaptation evolution strategy, which needs no gradient."""

from __future__ import annotations

import warnings
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from qctrl.algos.base import (
    Context,
    FromGuess,
    drift_cancelling_pulse,
    natural_scale,
    require_finite,
)
from qctrl.algos.tracker import Tracker
from qctrl.algos.variables import Variables
from qctrl.algos.work import Budget
from qctrl.core.arrays import Array
from qctrl.core.processes import one_thread
from qctrl.core.registry import register
from qctrl.core.settings import Count, Positive, PositiveCount
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.sampling import validation_simulator
from qctrl.problem.sequences import baseline_sequences
from qctrl.problem.simulator import ROUGH_TOLERANCE, SEARCH_STREAM

# The limits of the default number of generations in a round.
_MIN_GENERATIONS = 30
_MAX_GENERATIONS = 500
# With more variables, a full covariance takes longer to learn and to factor than it saves.
_MAX_VARIABLES_FOR_FULL_COVARIANCE = 100
# Under classical noise, each generation draws so many new realisations. The mean of the
# distribution is scored on the validation simulator at this interval of generations.
_REALIZATIONS = 32
_VALIDATION_INTERVAL = 10
# A round has converged when the scores of a generation agree to this relative tolerance.
_TOLERANCE = 1e-7
# The weight of the squared distance by which a sample lies outside the bounds.
_BOUNDARY_PENALTY = 1e-3


def evolution_strategy(start: Array, sigma: float, size: int, random: np.random.Generator) -> Any:
    """Return pycma's strategy around `start`, with a population of this `size`.

    It prints nothing, touches no file, and leaves NumPy's global seed alone.
    """
    with warnings.catch_warnings(action="ignore"):
        import cma  # Slow to load.

    options = {
        "popsize": size,
        "CMA_diagonal": len(start) > _MAX_VARIABLES_FOR_FULL_COVARIANCE,
        "randn": lambda *shape: random.standard_normal(shape),
        "seed": np.nan,
        "signals_filename": "",
        "verbose": -10,
    }
    return cma.CMAEvolutionStrategy(start, sigma, options)


@register("cma")
class CMA(FromGuess):
    """CMA-ES with restarts. It uses only the scores of pulses, and no gradient."""

    generations: Count | None = None
    """The most generations in one round. Default: up to 500, by the problem's cost."""
    rounds: PositiveCount = 4
    """Fresh starts, which take turns: at the guess, and at the control that cancels the drift."""
    population: Annotated[PositiveCount, Field(ge=8, le=10_000)] = 32
    """Pulses in a generation."""
    sigma: Positive = 0.5
    """The initial spread of those pulses, in natural scales."""

    def run(self, problem: Problem, context: Context) -> Result:
        guess = problem.no_control() if context.guess is None else context.guess
        with one_thread():
            return _Evolution(self, problem, context, guess).run()


class _Evolution:
    """One run of `CMA`. A resumed run repeats the round that was under way."""

    def __init__(self, settings: CMA, problem: Problem, context: Context, guess: Array) -> None:
        self.settings = settings
        self.problem = problem
        self.context = context
        self.guess = guess
        self.variables = Variables(problem, with_probe=False)
        self.validation_simulator = validation_simulator(problem, context.seed, ROUGH_TOLERANCE)
        self.is_sampled = problem.dynamics.ensemble is not None
        sequences = baseline_sequences(problem)
        second_start = sequences[0].pulse if sequences else drift_cancelling_pulse(problem)
        self.starts = self.variables.pack(np.array([guess, second_start]))

        typical_row = np.abs(second_start).mean(axis=0) + natural_scale(problem)
        realizations = _REALIZATIONS if self.is_sampled else 1
        simulations = settings.rounds * settings.population * realizations
        affordable = Budget.CMA.affordable(problem, typical_row, simulations)
        default = int(np.clip(affordable, _MIN_GENERATIONS, _MAX_GENERATIONS))
        self.generations = default if settings.generations is None else settings.generations

        self.tracker = Tracker(context, self.starts[0])
        self.round = 0
        self.converged_rounds = 0
        if (state := context.state) is None:
            self._validate(self.starts)
        else:
            self.round, step = state["counters"].tolist()
            self.tracker.restore(state, step, evaluations=step * settings.population)
            self.converged_rounds = int(state.get("converged_rounds", 0))

    def run(self) -> Result:
        while self.round < self.settings.rounds:
            self._run_round()
            self.round += 1
        return self._result(self._stop_reason())

    def _stop_reason(self) -> str:
        rounds = self.settings.rounds
        if self.converged_rounds in (0, rounds):
            return "converged" if self.converged_rounds else "generation limit"
        return f"{self.converged_rounds} of {rounds} rounds converged before the generation limit"

    def _run_round(self) -> None:
        """Run a new evolution strategy until it converges or reaches the generation limit."""
        settings = self.settings
        tracker = self.tracker
        checkpoint = tracker.checkpoint(
            counters=[self.round, tracker.step], converged_rounds=self.converged_rounds
        )
        # The library needs at least two variables, and a spare one does no harm.
        start = np.append(self.starts[self.round % 2], 0)
        random = self.context.random(self.round)
        strategy = evolution_strategy(start, settings.sigma, settings.population, random)
        for generation in range(self.generations):
            points, scores = self._run_generation(strategy)
            tracker.count_step(settings.population)
            has_converged = np.ptp(scores) <= _TOLERANCE * np.abs(scores).max()
            if not self.is_sampled:
                tracker.offer_batch(points, scores)
            elif has_converged or (self.generations - generation) % _VALIDATION_INTERVAL == 1:
                self._validate(self.variables.clip(strategy.mean[None, :-1]))
            tracker.report(
                float(scores.mean()),
                self.generations * settings.rounds,
                self._result,
                checkpoint.copy,
                restarts=self.round,
                fraction=(self.round + generation / self.generations) / settings.rounds,
            )
            if has_converged:
                self.converged_rounds += 1
                break

    def _run_generation(self, strategy: Any) -> tuple[Array, Array]:
        """Sample a population and update `strategy`. Return the clipped points and their scores."""
        samples = strategy.ask()
        unclipped = np.array(samples)[:, :-1]
        points = self.variables.clip(unclipped)
        simulator = self.problem.simulator_at(ROUGH_TOLERANCE).drawn(
            _REALIZATIONS, self.context.seed, SEARCH_STREAM, self.tracker.step, matched=True
        )
        scores = self.variables.scores(simulator, points)
        require_finite(scores)
        penalties = _BOUNDARY_PENALTY * np.ptp(scores) * np.sum((unclipped - points) ** 2, axis=1)
        strategy.tell(samples, (penalties - scores).tolist())
        return points, scores

    def _validate(self, points: Array) -> None:
        """Offer the points as the best so far, with their scores on the validation simulator."""
        self.tracker.offer_batch(points, self.variables.scores(self.validation_simulator, points))

    def _result(self, stop_reason: str = "interrupted") -> Result:
        _, pulse = self.variables.unpack(self.tracker.best)
        return Result(self.problem, pulse, stop_reason, guess=self.guess)
