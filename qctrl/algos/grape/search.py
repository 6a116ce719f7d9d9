"""The search of `grape`, which runs in rounds because the landscape has many local optima.

A round takes a batch of starts a short way uphill with Adam, which is cheap on the batched engine,
and then runs L-BFGS-B from the most promising. The first starts are any standard sequences, and
pulses scattered around the control that cancels the drift. In later rounds, half of them are the
best pulse with a few consecutive steps redrawn.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from qctrl.algos.adam import Adam
from qctrl.algos.ascent import lbfgs_ascent
from qctrl.algos.base import (
    Context,
    drift_cancelling_pulse,
    natural_scale,
    require_finite,
)
from qctrl.algos.grape.settings import FINALISTS, JOINT_ITERATIONS_FACTOR, GrapeSettings
from qctrl.algos.tracker import Tracker
from qctrl.algos.variables import Variables
from qctrl.algos.work import Budget
from qctrl.core.arrays import Array
from qctrl.problem.result import Result
from qctrl.problem.sampling import validation_simulator
from qctrl.problem.sequences import baseline_sequences
from qctrl.problem.simulator import ROUGH_TOLERANCE, Simulator

_ADAM_ITERATIONS = 100
_MAX_ROUNDS = 10
_MAX_STARTS = 256
# A further round is worth having only if it can have this many starts.
_MIN_STARTS_PER_ROUND = 32
# Starts come in multiples of this number, which fills the engine's SIMD lanes.
_STARTS_MULTIPLE = 8

# So many of the best standard sequences are among the first starts.
_SEQUENCES = 3
# The range of a start's scatter, in natural scales. Good optima lie at any distance.
_MIN_SCATTER = 0.3
_MAX_SCATTER = 8.0
# This share of the starts is around the control that cancels the drift, the rest around the guess.
_SHARE_AROUND_CENTER = 0.75
# The best pulse gets up to two segments redrawn, each of up to a tenth of its steps. A redrawn
# segment turns the state by an angle from about this range, in radians.
_MAX_REDRAWN_SEGMENTS = 2
_SEGMENTS_PER_PULSE = 10
_KICK_ANGLES = (0.3, 2.0)

# Adam's first learning rate, in natural scales.
_LEARNING_RATE = 0.4
# L-BFGS-B stops once the work of the whole budget would raise the score by less than this share.
# So a costly problem is not polished for long. A cheap one converges before that.
_MIN_GAIN_PER_BUDGET = 1e-4
# However costly an iteration is, this relative gain makes it worth while.
_SUFFICIENT_PROGRESS = 2e-5
# The iterations between two points of the learning curve, in a search with rounds.
_ADAM_REPORT_INTERVAL = 10
_LBFGS_REPORT_INTERVAL = 20


class Search:
    """One run of `Grape`. Points are rows of `Variables`."""

    def __init__(
        self, settings: GrapeSettings, variables: Variables, context: Context, guess: Array
    ) -> None:
        self.settings = settings
        self.variables = variables
        self.context = context
        self.guess = guess
        problem = variables.problem
        self.rough_simulator = problem.simulator_at(ROUGH_TOLERANCE)
        self.center = drift_cancelling_pulse(problem)
        self.adam_iterations = min(settings.iterations, _ADAM_ITERATIONS)

        typical_row = np.abs(self.center).max(axis=0) + natural_scale(problem)
        self.rounds, self.starts = self._rounds_and_starts(typical_row)
        if self.starts == 1:
            self.rounds = 0
        self.min_progress = self._min_progress(typical_row) if self.rounds else 0.0

        self.sequences = [
            sequence.pulse for sequence in baseline_sequences(problem)[:_SEQUENCES] if self.rounds
        ]
        known = variables.pack(np.array([guess, *self.sequences[:1]]))
        self.tracker = Tracker(context, known[0])
        self.round = 0
        if context.state is None:
            self.tracker.offer_batch(known, self._scores(known))
        else:
            self.round, step, evaluations = context.state["counters"].tolist()
            self.tracker.restore(context.state, step, evaluations)
        self._update_checkpoint()

    def run(self) -> Result:
        """Run the remaining rounds, refine the best point, and return the result."""
        while self.round < self.rounds:
            self._run_round()
            self.round += 1
            self._update_checkpoint()
        stop_reason = self._refine_best()
        return self._result(stop_reason)

    def continue_learning_curve(self) -> Callable[[float], None]:
        """Return a function that adds each score of a later search to this one's learning curve.

        Those scores are of another objective, so the best score starts afresh.
        """
        tracker = self.tracker
        tracker.forget_best_score()

        def record(score: float) -> None:
            tracker.count_step(evaluations=1)
            tracker.offer_score(score)
            if tracker.step % _LBFGS_REPORT_INTERVAL == 0:
                self._report(score)

        return record

    def _rounds_and_starts(self, typical_row: Array) -> tuple[int, int]:
        """Return the number of rounds and of starts in each, by default from the problem's cost."""
        gradients = _ADAM_ITERATIONS * self.rough_simulator.engine.realizations
        affordable = Budget.GRAPE.affordable(self.variables.problem, typical_row, gradients)
        self._lbfgs_runs_per_round = 2 if affordable > _MIN_STARTS_PER_ROUND else 1
        affordable_rounds = int(np.clip(affordable / _MIN_STARTS_PER_ROUND, 1, _MAX_ROUNDS))
        rounds = self.settings.rounds or affordable_rounds
        starts = _STARTS_MULTIPLE * math.ceil(affordable / rounds / _STARTS_MULTIPLE)
        return rounds, self.settings.starts or min(_MAX_STARTS, starts)

    def _min_progress(self, typical_row: Array) -> float:
        """Return the relative gain in an iteration below which L-BFGS-B stops."""
        gradients = Budget.GRAPE.affordable(self.variables.problem, typical_row)
        return min(_MIN_GAIN_PER_BUDGET / gradients, _SUFFICIENT_PROGRESS)

    def _run_round(self) -> None:
        """Run Adam on a new batch of starts, and then L-BFGS-B on the best of them."""
        points, scores = self._adam_ascent(
            self._draw_starts(), lambda _: self.rough_simulator, self.adam_iterations
        )
        for index in np.argsort(-scores, kind="stable")[: self._lbfgs_runs_per_round]:
            self._lbfgs_ascent(points[index], self.rough_simulator, self.settings.iterations)

    def _refine_best(self) -> str:
        """Refine the best point at full accuracy, and return why that stopped."""
        self.tracker.forget_best_score()  # It was computed at the rough tolerance.
        simulator = self.variables.problem.simulator
        _, stop_reason = self._lbfgs_ascent(
            self.tracker.best, simulator, self.settings.iterations, is_final=True
        )
        return stop_reason

    def _draw_starts(self) -> Array:
        """Return the starting points (starts, variables) of the present round."""
        random = self.context.random(self.round)
        variables = self.variables
        count = self.starts
        steps, columns = self.guess.shape
        log_scatters = random.uniform(math.log(_MIN_SCATTER), math.log(_MAX_SCATTER), (count, 1, 1))
        noise = random.normal(size=(count, steps, columns))
        noise += random.normal(size=(count, 1, columns)) / math.sqrt(steps)
        is_around_center = random.random((count, 1, 1)) < _SHARE_AROUND_CENTER
        centers = np.where(is_around_center, self.center, self.guess)
        points = variables.pack(centers + np.exp(log_scatters) * noise * variables.scale, random)
        if self.round == 0:
            known = np.array([self.guess, *self.sequences, self.center])[:count]
            points[: len(known)] = variables.pack(known)
        else:
            for index in range(count // 2):
                points[index] = self._perturbed_best(random)
        return points

    def _perturbed_best(self, random: np.random.Generator) -> Array:
        """Return the best point, with one or two random segments of its pulse redrawn."""
        variables = self.variables
        steps, columns = self.guess.shape
        pulse = variables.pulses(self.tracker.best[None])[0]
        for _ in range(random.integers(1, _MAX_REDRAWN_SEGMENTS + 1)):
            length = random.integers(1, max(1, steps // _SEGMENTS_PER_PULSE) + 1)
            first = random.integers(steps - length + 1)
            kick = random.normal(size=columns) * random.uniform(*_KICK_ANGLES) * math.sqrt(steps)
            segment = slice(first, first + length)
            pulse[segment] = self.center[segment] + kick * variables.scale / length
        return variables.with_pulse(self.tracker.best, pulse)

    def _adam_ascent(
        self,
        points: Array,
        simulator_for_step: Callable[[int], Simulator],
        iterations: int,
        learning_rate: float = _LEARNING_RATE,
    ) -> tuple[Array, Array]:
        """Run Adam on a batch, projected into the bounds. Return the last points and scores."""
        adam = Adam(points.shape, iterations, learning_rate)
        for iteration in range(1, iterations + 1):
            simulator = simulator_for_step(self.tracker.step)
            scores, gradient = self.variables.gradient(simulator, points)
            self._record_step(points, scores, report=iteration % _ADAM_REPORT_INTERVAL == 1)
            if iteration == iterations:
                break
            points = self.variables.clip(points + adam.step(gradient))
        return points, scores

    def _lbfgs_ascent(
        self, start: Array, simulator: Simulator, iterations: int, is_final: bool = False
    ) -> tuple[Array, str]:
        """Run L-BFGS-B from `start`. Return the point where it ended, and why it stopped."""
        report_interval = _LBFGS_REPORT_INTERVAL if self.rounds else 1
        calls = 0

        def score_and_gradient(point: Array) -> tuple[float, Array]:
            nonlocal calls
            scores, gradient = self.variables.gradient(simulator, point[None])
            self._record_step(point[None], scores, report=calls % report_interval == 0)
            calls += 1
            return scores[0], gradient[0]

        tolerance = 1e-10 if is_final and simulator.problem.pulse.constant else 1e-8
        bounds = self.variables.lower, self.variables.upper
        optimum = lbfgs_ascent(
            score_and_gradient, start, bounds, iterations, tolerance, self.min_progress
        )
        self._report(optimum.value)
        return optimum.point, optimum.stop_reason

    def _result(self, stop_reason: str = "interrupted") -> Result:
        """Return the result for the best point, or for the guess if that is at least as good."""
        problem, pulse = self.variables.unpack(self.tracker.best)
        found = Result(problem, pulse, stop_reason, guess=self.guess)
        given = Result(self.variables.problem, self.guess, stop_reason, guess=self.guess)
        return best_result([given, found], self.context.seed)

    def _scores(self, points: Array) -> Array:
        """Return the scores (n,) by which points are compared with the best so far."""
        return self.variables.gradient(self.rough_simulator, points)[0]

    def _update_checkpoint(self) -> None:
        """Note the state between two rounds. A resumed run repeats the round that was under way."""
        tracker = self.tracker
        self._checkpoint = tracker.checkpoint(
            counters=[self.round, tracker.step, tracker.evaluations]
        )

    def _record_step(self, points: Array, scores: Array, report: bool) -> None:
        """Count one gradient of `points`, keep the best, and `report` it if that is due."""
        require_finite(scores)
        self.tracker.count_step(len(points))
        self._offer_from_gradient(points, scores)
        if report:
            self._report(float(scores.max()))

    def _offer_from_gradient(self, points: Array, scores: Array) -> None:
        """Offer points as the best so far, with the scores that came with their gradient."""
        self.tracker.offer_batch(points, scores)

    def _planned_steps(self) -> int:
        """Return the steps that the search takes if no run of L-BFGS-B converges early."""
        lbfgs_run = self._lbfgs_steps(self.settings.iterations)
        per_round = self.adam_iterations + self._lbfgs_runs_per_round * lbfgs_run
        return self.rounds * per_round + lbfgs_run + self._steps_of_measurement_search

    @property
    def _steps_of_measurement_search(self) -> int:
        joint_run = self._lbfgs_steps(JOINT_ITERATIONS_FACTOR * self.settings.iterations)
        return FINALISTS * joint_run * self.settings.optimize_measurement

    @staticmethod
    def _lbfgs_steps(iterations: int) -> int:
        """Return the gradients to allow for, since a line search may take more than one."""
        return iterations + iterations // 4 + 20

    def _expected_steps(self) -> float:
        """Return an estimate of the step at which the search will end."""
        steps_before_round = int(self._checkpoint["counters"][1])
        per_round = steps_before_round / self.round if self.round else self.adam_iterations + 100
        return steps_before_round + per_round * (self.rounds - self.round) + 50

    def _report(self, score: float) -> None:
        step = self.tracker.step
        self.tracker.report(
            score,
            self._planned_steps(),
            self._result,
            lambda: self._checkpoint,
            restarts=max(0, min(self.round, self.rounds - 1)),
            fraction=step / max(step, self._expected_steps()),
        )


def best_result(results: list[Result], seed: int) -> Result:
    """Return the first of the results with the highest score on the validation simulator."""
    return max(
        results,
        key=lambda result: validation_simulator(result.problem, seed).score(result.pulse[None])[0],
    )
