"""`algo=cma`: the covariance matrix adaptation evolution strategy, which needs no gradient."""

from __future__ import annotations

import warnings
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from qctrl.algos.base import (
    Context,
    FromGuess,
    Progress,
    drift_cancelling_pulse,
    natural_scale,
    require_finite,
)
from qctrl.algos.variables import Variables
from qctrl.algos.work import estimate_work
from qctrl.core.arrays import Array
from qctrl.core.processes import one_thread
from qctrl.core.registry import register
from qctrl.core.settings import Count, Positive, PositiveCount
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.sampling import validation_simulator
from qctrl.problem.sequences import baselines
from qctrl.problem.simulator import ROUGH, SEARCH

# What a search may spend by default, in units of `estimate_work`, and in generations of a round.
_WORK_BUDGET = 2e11
_FEWEST_GENERATIONS, _MOST_GENERATIONS = 30, 500
# With more variables, a full covariance takes longer to learn and to factor than it saves.
_MOST_FOR_FULL_COVARIANCE = 100
# Under classical noise: the fresh members of a generation, and the generations between judgements.
_REALIZATIONS, _JUDGED_EVERY = 32, 10
# A round ends when its scores agree to this share.
_SETTLED = 1e-7
# The weight of the squared distance by which a sample lies outside the bounds.
_OUTSIDE = 1e-3


def evolution_strategy(start: Array, sigma: float, size: int, random: np.random.Generator) -> Any:
    """pycma's, which here prints nothing, touches no file, and leaves NumPy's own seed alone."""
    with warnings.catch_warnings(action="ignore"):
        import cma  # Slow to load.

    options = {
        "popsize": size,
        "CMA_diagonal": len(start) > _MOST_FOR_FULL_COVARIANCE,
        "randn": lambda *shape: random.standard_normal(shape),
        "seed": np.nan,
        "signals_filename": "",
        "verbose": -10,
    }
    return cma.CMAEvolutionStrategy(start, sigma, options)


@register("cma")
class CMA(FromGuess):
    generations: Count | None = None
    """The most in one round. Default: up to 500, by the problem's cost."""
    rounds: PositiveCount = 4
    """Fresh starts, which take turns: at the guess, and at the control that cancels the drift."""
    population: Annotated[PositiveCount, Field(ge=8, le=10_000)] = 32
    """Pulses in a generation."""
    sigma: Positive = 0.5
    """Their first spread, in natural scales."""

    def run(self, problem: Problem, context: Context) -> Result:
        guess = problem.no_control() if context.guess is None else context.guess
        with one_thread():
            return _Evolution(self, problem, context, guess).run()


class _Evolution:
    """One run of `CMA`. A resumed run repeats the round that was under way."""

    def __init__(self, settings: CMA, problem: Problem, context: Context, guess: Array) -> None:
        self.settings, self.problem, self.context, self.guess = settings, problem, context, guess
        self.variables, self.validation_simulator = (
            Variables(problem, False),
            validation_simulator(problem, context.seed, ROUGH),
        )
        self.is_sampled = problem.dynamics.ensemble is not None
        second = [one.pulse for one in baselines(problem)[:1]] or [drift_cancelling_pulse(problem)]
        self.starts = self.variables.pack(np.array([guess, *second]))
        work = estimate_work(problem, np.abs(second[0]).mean(axis=0) + natural_scale(problem))
        work *= settings.rounds * settings.population * (_REALIZATIONS if self.is_sampled else 1)
        affordable = int(np.clip(_WORK_BUDGET / work, _FEWEST_GENERATIONS, _MOST_GENERATIONS))
        self.generations = affordable if settings.generations is None else settings.generations
        self.best, self.best_score, self.round, self.step = self.starts[0], -np.inf, 0, 0
        self.converged_rounds = 0
        if (state := context.state) is None:
            self._keep(self.starts, self.variables.scores(self.validation_simulator, self.starts))
        else:
            self.best, self.best_score = state["best"], float(state["best_score"])
            self.round, self.step = state["counters"].tolist()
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
        settings, variables, problem = self.settings, self.variables, self.problem
        state = {"best": self.best, "best_score": np.array(self.best_score)}
        state["counters"] = np.array([self.round, self.step])
        state["converged_rounds"] = np.array(self.converged_rounds)
        start, random = self.starts[self.round % 2], self.context.random(self.round)
        # The library needs two variables; a spare one does no harm.
        strategy = evolution_strategy(
            np.append(start, 0), settings.sigma, settings.population, random
        )
        for generation in range(self.generations):
            asked = strategy.ask()
            free = np.array(asked)[:, :-1]
            points, simulator = variables.clip(free), problem.simulator_at(ROUGH)
            simulator = simulator.drawn(
                _REALIZATIONS, self.context.seed, SEARCH, self.step, matched=True
            )
            scores = variables.scores(simulator, points)
            require_finite(scores)
            outside = _OUTSIDE * np.ptp(scores) * np.sum((free - points) ** 2, axis=1)
            strategy.tell(asked, (outside - scores).tolist())
            self.step += 1
            has_converged = np.ptp(scores) <= _SETTLED * np.abs(scores).max()
            if not self.is_sampled:
                self._keep(points, scores)
            elif has_converged or (self.generations - generation) % _JUDGED_EVERY == 1:
                mean = variables.clip(strategy.mean[None, :-1])
                self._keep(mean, variables.scores(self.validation_simulator, mean))
            self.context.progress(
                Progress(
                    step=self.step,
                    steps=self.step
                    - generation
                    - 1
                    + self.generations * (settings.rounds - self.round),
                    evaluations=self.step * settings.population,
                    score=float(scores.mean()),
                    best_score=self.best_score,
                    best=self._result,
                    state=lambda: state,
                )
            )
            if has_converged:
                self.converged_rounds += 1
                break

    def _keep(self, points: Array, scores: Array) -> None:
        if scores.max() > self.best_score:
            self.best, self.best_score = points[scores.argmax()].copy(), float(scores.max())

    def _result(self, stop_reason: str = "interrupted") -> Result:
        return Result(
            self.problem, self.variables.unpack(self.best)[1], stop_reason, guess=self.guess
        )
