"""The search of `grape`, in rounds, because the landscape has many local optima.

A round takes a batch of starts a short way uphill together, which is cheap on the batched engine,
and then runs L-BFGS-B from the most promising. The first starts are any standard sequences, and
pulses scattered around the control that cancels the drift; in later rounds half of them are the
best pulse with a stretch redrawn.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from qctrl.algos.ascent import lbfgs_ascent
from qctrl.algos.base import (
    Context,
    Progress,
    drift_cancelling_pulse,
    natural_scale,
    require_finite,
)
from qctrl.algos.grape.settings import GrapeSettings
from qctrl.algos.variables import Variables
from qctrl.algos.work import estimate_work
from qctrl.core.arrays import Array
from qctrl.problem.result import Result
from qctrl.problem.sampling import validation_simulator
from qctrl.problem.sequences import baselines
from qctrl.problem.simulator import ROUGH, Simulator

# What a search may spend by default, in units of `estimate_work`: a few seconds for a qubit.
_WORK_BUDGET = 5e9
_BATCH_ITERATIONS = 100
_MOST_ROUNDS, _MOST_STARTS = 10, 256
# A round is worth having with this many starts. They come in eights, which fill the engine's lanes.
_FEWEST_FOR_A_ROUND, _STARTS_AT_ONCE = 32, 8

# So many of the best standard sequences are among the first starts.
_SEQUENCES = 3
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


class Search:
    """One run of `Grape`. Points are rows of `Variables`."""

    def __init__(
        self, settings: GrapeSettings, variables: Variables, context: Context, guess: Array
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

        typical = np.abs(self.centre).max(axis=0) + natural_scale(problem)
        self.rounds, self.starts = self._size(estimate_work(problem, typical))
        if self.starts == 1:
            self.rounds = 0

        self.sequences = [one.pulse for one in baselines(problem)[:_SEQUENCES] if self.rounds]
        known = variables.pack(np.array([guess, *self.sequences[:1]]))
        scores = self._scores(known)
        self.best, self.best_score = known[scores.argmax()], float(scores.max())
        self.round = self.step = self.evaluations = 0
        if context.state is not None:
            self.best, self.best_score = context.state["best"], float(context.state["best_score"])
            self.round, self.step, self.evaluations = context.state["counters"].tolist()
        self._rerealization()

    def _size(self, work: float) -> tuple[int, int]:
        """The rounds, and the starts in each, if a gradient takes this much `work`."""
        affordable = _WORK_BUDGET / (work * _BATCH_ITERATIONS)
        self._descents = 2 if affordable > _FEWEST_FOR_A_ROUND else 1
        rounds = self.settings.rounds or int(
            np.clip(affordable / _FEWEST_FOR_A_ROUND, 1, _MOST_ROUNDS)
        )
        starts = _STARTS_AT_ONCE * math.ceil(affordable / rounds / _STARTS_AT_ONCE)
        return rounds, self.settings.starts or min(_MOST_STARTS, starts)

    def run_round(self) -> None:
        points, scores = self.adam_ascent(
            self.draw_starts(), lambda _: self.rough, self.batch_iterations
        )
        for index in np.argsort(-scores, kind="stable")[: self._descents]:
            self.lbfgs_ascent(points[index], self.rough, self.settings.iterations)

    def finish(self) -> str:
        """Refine the best point at full accuracy. Returns why that stopped."""
        self.best_score = -np.inf  # Scores at the rough tolerance do not compare with these.
        simulator = self.variables.problem.simulator
        return self.lbfgs_ascent(self.best, simulator, self.settings.iterations, final=True)[1]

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
            known = np.array([self.guess, *self.sequences, self.centre])[:count]
            points[: len(known)] = variables.pack(known)
            return points
        for index in range(count // 2):
            pulse = variables.pulses(self.best[None])[0]
            for _ in range(random.integers(1, _MOST_STRETCHES + 1)):
                stretch = random.integers(1, max(1, steps // _STRETCHES_IN_A_PULSE) + 1)
                first = random.integers(steps - stretch + 1)
                kick = random.normal(size=columns) * random.uniform(*_KICK) * math.sqrt(steps)
                redrawn = slice(first, first + stretch)
                pulse[redrawn] = self.centre[redrawn] + kick * variables.scale / stretch
            points[index] = variables.with_pulse(self.best, pulse)
        return points

    def adam_ascent(
        self, points: Array, simulator_for: Callable[[int], Simulator], iterations: int,
        first_step: float = _FIRST_STEP,
    ) -> tuple[Array, Array]:  # fmt: skip
        """Adam on the whole batch, projected into the bounds. Returns the points and scores."""
        mean, square = np.zeros_like(points), np.zeros((len(points), 1))
        for iteration in range(1, iterations + 1):
            scores, gradient = self.variables.gradient(simulator_for(self.step), points)
            self._offer(points, scores, report=iteration % _REPORT_BATCH == 1)
            if iteration == iterations:
                break
            # One second moment for each start keeps the direction of its gradient.
            mean += _MEAN_SHARE * (gradient - mean)
            square += _SQUARE_SHARE * (np.mean(gradient**2, axis=1, keepdims=True) - square)
            size = np.sqrt(square / (1 - (1 - _SQUARE_SHARE) ** iteration)) + 1e-300
            rate = first_step * (1 + _LAST_FRACTION - iteration / iterations)
            points = self.variables.clip(points + rate * mean / size)
        return points, scores

    def lbfgs_ascent(
        self, start: Array, simulator: Simulator, iterations: int, final: bool = False
    ) -> tuple[Array, str]:
        """L-BFGS-B from `start`. Returns where it ended, and why."""
        calls = 0

        def function(point: Array) -> tuple[float, Array]:
            nonlocal calls
            scores, gradient = self.variables.gradient(simulator, point[None])
            self._offer(
                point[None], scores, report=calls % (_REPORT_DESCENT if self.rounds else 1) == 0
            )
            calls += 1
            return scores[0], gradient[0]

        tolerance = 1e-10 if final and simulator.problem.pulse.constant else 1e-8
        bounds = self.variables.lower, self.variables.upper
        summit = lbfgs_ascent(function, start, bounds, iterations, tolerance)
        self._report(summit.value)
        return summit.point, summit.stop_reason

    def follower(self) -> Callable[[float], None]:
        """Carries the learning curve on for a later search, whose scores are of another kind."""
        self.best_score = -np.inf

        def note(score: float) -> None:
            self.step, self.evaluations = self.step + 1, self.evaluations + 1
            self.best_score = max(self.best_score, score)
            if self.step % _REPORT_DESCENT == 0:
                self._report(score)

        return note

    def end_round(self) -> None:
        self.round += 1
        self._rerealization()

    def result(self, stop_reason: str = "interrupted") -> Result:
        problem, pulse = self.variables.unpack(self.best)
        found = Result(problem, pulse, stop_reason, guess=self.guess)
        given = Result(self.variables.problem, self.guess, stop_reason, guess=self.guess)
        return max(
            (given, found),
            key=lambda one: validation_simulator(one.problem, self.context.seed).score(
                one.pulse[None]
            )[0],
        )

    def _scores(self, points: Array) -> Array:
        return self.variables.gradient(self.rough, points)[0]

    def _rerealization(self) -> None:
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
        self._keep(points, scores)
        if report:
            self._report(float(scores.max()))

    def _keep(self, points: Array, scores: Array) -> None:
        leader = scores.argmax()
        if scores[leader] > self.best_score:
            self.best, self.best_score = points[leader].copy(), float(scores[leader])

    def _expected_steps(self) -> float:
        first = int(self._state["counters"][1])
        each_round = first / self.round if self.round else self.batch_iterations + 100
        return first + each_round * (self.rounds - self.round) + 50

    def _report(self, score: float) -> None:
        self.context.progress(
            Progress(
                step=self.step,
                steps=max(self.step, int(self._expected_steps())),
                evaluations=self.evaluations,
                score=score,
                best_score=self.best_score,
                best=self.result,
                state=lambda: self._state,
            )
        )
