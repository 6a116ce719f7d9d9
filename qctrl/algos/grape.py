"""GRAPE, gradient ascent pulse engineering: ascent on the exact gradient of the score.

`grape` searches in rounds, because the landscape has many local optima. A round takes a batch of
starts a short way uphill together, which is cheap on the batched engine, and then runs L-BFGS-B
from the most promising. The first starts are scattered around the control that cancels the drift;
in later rounds half of them are the best pulse with a stretch redrawn.
"""

from __future__ import annotations

import math
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field
from threadpoolctl import threadpool_limits

from qctrl.algos.base import (
    Algorithm,
    Context,
    Progress,
    drift_cancelling_pulse,
    natural_scale,
    require_finite,
)
from qctrl.algos.caveats import noting_a_standstill
from qctrl.algos.variables import Variables
from qctrl.algos.work import estimate_work
from qctrl.core.arrays import Array
from qctrl.core.registry import register
from qctrl.core.settings import Count, PositiveCount
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.simulator import ROUGH, Simulator

# What a search may spend by default, in units of `estimate_work`: a few seconds for a qubit.
_WORK_BUDGET = 5e9
_BATCH_ITERATIONS = 100
_MOST_ROUNDS, _MOST_STARTS = 10, 256
# A round is worth having with this many starts. They come in eights, which fill the engine's lanes.
_FEWEST_FOR_A_ROUND, _STARTS_AT_ONCE = 32, 8

# The scatter of a start, in natural scales, from gentle to wild: good optima lie at any distance.
_GENTLEST, _WILDEST = 0.3, 8.0
# This share of the starts is around the control that cancels the drift, the rest around the guess.
_AROUND_THE_CENTRE = 0.75
# The best pulse gets up to two stretches redrawn, each of up to a tenth of its steps, with a kick
# of about so many radians.
_MOST_STRETCHES, _STRETCHES_IN_A_PULSE, _KICK = 2, 10, (0.3, 2.0)

# Adam's moments take these shares of each new gradient: short memories, for a hundred iterations.
_MEAN_SHARE, _SQUARE_SHARE = 0.15, 0.1
# Its step in natural scales, which falls linearly to this fraction.
_FIRST_STEP, _LAST_FRACTION = 0.4, 0.05
# Iterations between the points of the learning curve, for a batch and for L-BFGS-B in a search.
_REPORT_BATCH, _REPORT_DESCENT = 10, 20


class FromGuess(Algorithm):
    init_file: Path | None = None
    """A pulse file to start from."""

    @property
    def guess_file(self) -> Path | None:
        return self.init_file


@register("grape")
class Grape(FromGuess):
    iterations: Count = 500
    """The most iterations of one L-BFGS-B run. With 0, the result is the guess."""
    starts: Annotated[PositiveCount, Field(le=10_000)] | None = None
    """Starts in a round. 1 only refines the guess. Default: up to 256, by the problem's cost."""
    rounds: PositiveCount | None = None
    """Rounds of the search. Default: up to 10, by the problem's cost."""
    optimize_probe: bool = False
    """Optimise the probe state, as a pure state, together with the pulse."""

    @property
    def varies_probe(self) -> bool:
        return self.optimize_probe

    def run(self, problem: Problem, context: Context) -> Result:
        guess = problem.no_control() if context.guess is None else context.guess
        if self.iterations == 0:
            return Result(problem, guess, "no iterations", guess=guess)
        variables = Variables(problem, self.optimize_probe)
        search = _Search(self, variables, context, guess)
        while search.round < search.rounds:
            for start in search.climb(search.draw_starts())[: search.descents]:
                search.descend(start, search.rough)
            search.end_round()
        converged = search.descend(search.best, problem.simulator, final=True)
        result = search.result("converged" if converged else "iteration limit")
        same_probe = np.allclose(result.problem.dynamics.probe, problem.dynamics.probe)
        return noting_a_standstill(result) if search.starts == 1 and same_probe else result


class _Search:
    """One run of `Grape`. Points are rows of `Variables`."""

    def __init__(
        self, settings: Grape, variables: Variables, context: Context, guess: Array
    ) -> None:
        self.settings, self.variables, self.context, self.guess = (
            settings,
            variables,
            context,
            guess,
        )
        problem = variables.problem
        self.rough = problem.simulator_at(ROUGH)
        self.centre = drift_cancelling_pulse(problem)
        self.batch_iterations = min(settings.iterations, _BATCH_ITERATIONS)

        work = estimate_work(problem, np.abs(self.centre[0]) + natural_scale(problem))
        affordable = _WORK_BUDGET / (work * _BATCH_ITERATIONS)
        self.rounds = settings.rounds or int(
            np.clip(affordable / _FEWEST_FOR_A_ROUND, 1, _MOST_ROUNDS)
        )
        affordable_starts = min(
            _MOST_STARTS, _STARTS_AT_ONCE * math.ceil(affordable / self.rounds / _STARTS_AT_ONCE)
        )
        self.starts = settings.starts or affordable_starts
        self.descents = 2 if affordable > _FEWEST_FOR_A_ROUND else 1
        if self.starts == 1:
            self.rounds = 0

        self.best = variables.pack(guess[None])[0]
        self.best_score = float(variables.gradient(self.rough, self.best[None])[0][0])
        self.round = self.step = self.evaluations = 0
        if context.state is not None:
            self.best, self.best_score = context.state["best"], float(context.state["best_score"])
            self.round, self.step, self.evaluations = context.state["counters"].tolist()
        self._remember()

    def draw_starts(self) -> Array:
        random, variables = self.context.random(self.round), self.variables
        count, (steps, columns) = self.starts, self.guess.shape
        sizes = np.exp(random.uniform(math.log(_GENTLEST), math.log(_WILDEST), (count, 1, 1)))
        noise = random.normal(size=(count, steps, columns))
        noise += random.normal(size=(count, 1, columns)) / math.sqrt(steps)
        centres = np.where(
            random.random((count, 1, 1)) < _AROUND_THE_CENTRE, self.centre, self.guess
        )
        points = variables.pack(centres + sizes * noise * variables.scale, random)
        if self.round == 0:
            points[:2] = variables.pack(np.array([self.guess, self.centre]))
            return points
        for index in range(count // 2):
            pulse = variables.pulses(self.best[None])[0]
            for _ in range(random.integers(1, _MOST_STRETCHES + 1)):
                stretch = random.integers(1, max(1, steps // _STRETCHES_IN_A_PULSE) + 1)
                first = random.integers(steps - stretch + 1)
                kick = random.normal(size=columns) * random.uniform(*_KICK) * math.sqrt(steps)
                pulse[first : first + stretch] = self.centre[0] + kick * variables.scale / stretch
            points[index] = variables.with_pulse(self.best, pulse)
        return points

    def climb(self, points: Array) -> Array:
        """Adam on the whole batch, projected into the bounds. Returns the points, best first."""
        mean, square = np.zeros_like(points), np.zeros((len(points), 1))
        for iteration in range(1, self.batch_iterations + 1):
            scores, gradient = self.variables.gradient(self.rough, points)
            self._offer(points, scores, report=iteration % _REPORT_BATCH == 1)
            if iteration == self.batch_iterations:
                break
            # One second moment for each start keeps the direction of its gradient.
            mean += _MEAN_SHARE * (gradient - mean)
            square += _SQUARE_SHARE * (np.mean(gradient**2, axis=1, keepdims=True) - square)
            size = np.sqrt(square / (1 - (1 - _SQUARE_SHARE) ** iteration)) + 1e-300
            rate = _FIRST_STEP * (1 + _LAST_FRACTION - iteration / self.batch_iterations)
            points = self.variables.clip(points + rate * mean / size)
        return points[np.argsort(-scores, kind="stable")]

    def descend(self, start: Array, simulator: Simulator, final: bool = False) -> bool:
        """L-BFGS-B from `start`. Returns whether it converged."""
        from scipy.optimize import Bounds, minimize

        if final:
            self.best_score = -np.inf  # Scores at the rough tolerance do not compare with these.
        unit = abs(self.variables.gradient(simulator, start[None])[0][0]) or 1.0
        calls = 0

        def loss(point: Array) -> tuple[float, Array]:
            nonlocal calls
            scores, gradient = self.variables.gradient(simulator, point[None])
            self._offer(
                point[None], scores, report=calls % (_REPORT_DESCENT if self.rounds else 1) == 0
            )
            calls += 1
            return -scores[0] / unit, -gradient[0] / unit

        options = {"maxiter": self.settings.iterations, "gtol": 1e-9, "maxcor": 20}
        options["ftol"] = 1e-10 if final and simulator.problem.pulse.constant else 1e-8
        bounds = Bounds(self.variables.lower, self.variables.upper)
        # BLAS threads only slow down matrices this small.
        with threadpool_limits(1):
            outcome = minimize(
                loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            )
        self._report(-outcome.fun * unit)
        return bool(outcome.status != 1)

    def end_round(self) -> None:
        self.round += 1
        self._remember()

    def result(self, stop_reason: str = "interrupted") -> Result:
        problem, pulse = self.variables.unpack(self.best)
        found = Result(problem, pulse, stop_reason, guess=self.guess)
        given = Result(self.variables.problem, self.guess, stop_reason, guess=self.guess)
        return given if given.score >= found.score else found

    def _remember(self) -> None:
        """A resumed run repeats the round that was under way."""
        self._state = {
            "best": self.best,
            "best_score": np.array(self.best_score),
            "counters": np.array([self.round, self.step, self.evaluations]),
        }

    def _offer(self, points: Array, scores: Array, report: bool) -> None:
        require_finite(scores)
        self.evaluations += len(points)
        self.step += 1
        leader = scores.argmax()
        if scores[leader] > self.best_score:
            self.best, self.best_score = points[leader].copy(), float(scores[leader])
        if report:
            self._report(float(scores[leader]))

    def _report(self, score: float) -> None:
        first = int(self._state["counters"][1])
        each_round = first / self.round if self.round else self.batch_iterations + 100
        expected = first + each_round * (self.rounds - self.round) + 50
        self.context.progress(
            Progress(
                step=self.step,
                steps=max(self.step, int(expected)),
                evaluations=self.evaluations,
                score=score,
                best_score=self.best_score,
                best=self.result,
                state=lambda: self._state,
            )
        )
