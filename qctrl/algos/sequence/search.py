"""The search for the phases and the timings of rectangular pulses.

In a round, Adam runs on ever fewer starts, with every variable free to take any value. The discrete
variables are then rounded a few at a time, while Adam lets the others make up for it. A greedy
search on the grid ends the round. Under classical noise each gradient and each sweep has new
realisations, and the best point is chosen on others, which none of them has seen.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qctrl.algos.adam import Adam
from qctrl.algos.base import Context, require_finite
from qctrl.algos.sequence.variables import SequenceVariables
from qctrl.algos.tracker import Tracker
from qctrl.algos.work import Budget
from qctrl.core.arrays import Array
from qctrl.problem.sampling import validation_simulator
from qctrl.problem.sequence_result import SequenceResult
from qctrl.problem.sequences.sequence import pulse_of
from qctrl.problem.simulator import ROUGH_TOLERANCE, SEARCH_STREAM, Simulator


class _Stage(NamedTuple):
    """One run of Adam within a round."""

    starts: int
    realizations: int
    iterations: int
    learning_rate: float
    rounds_variables: bool


_STAGES = (
    _Stage(16, 16, 60, 0.5, rounds_variables=False),
    _Stage(12, 32, 80, 0.7, rounds_variables=True),
)
# A last run of Adam moves only the variables that may take any value.
_POLISH = _Stage(1, 256, 60, 0.1, rounds_variables=False)
_MAX_ROUNDS = 12
# The greedy search screens its moves with few realisations, and confirms the best with more.
_GREEDY_STARTS = 2
_MAX_SWEEPS = 6
_MAX_MOVES = 128
_MOVES_CONFIRMED = 8
_SCREENING_REALIZATIONS = 32
_CONFIRMING_REALIZATIONS = 256
_REPORT_INTERVAL = 10


class SequenceSearch:
    """One run of the search. A resumed run repeats the round that was under way."""

    def __init__(self, variables: SequenceVariables, context: Context, title: str) -> None:
        self.variables = variables
        self.context = context
        self.title = title
        problem = variables.problem
        self._validation_simulator = validation_simulator(problem, context.seed, ROUGH_TOLERANCE)
        self.rounds = self._affordable_rounds()
        self.round = 0
        self.tracker = Tracker(context, variables.start)
        if context.state is None:
            start = variables.start[None]
            self.tracker.offer_batch(start, variables.scores(self._validation_simulator, start))
        else:
            self.round, step, evaluations = context.state["counters"].tolist()
            self.tracker.restore(context.state, step, evaluations)
        self._update_checkpoint()

    def run(self) -> SequenceResult:
        """Run the remaining rounds, and return the best sequence."""
        while self.round < self.rounds:
            self._run_round(self.context.random(self.round))
            self.round += 1
            self._update_checkpoint()
        return self._result()

    def _affordable_rounds(self) -> int:
        """Return how many rounds the budget pays for. Adam takes about half of a round."""
        variables = self.variables
        problem = variables.problem
        typical_row = np.abs(pulse_of(problem, variables.table(variables.start))).max(axis=0)
        gradients = sum(stage.starts * stage.realizations * stage.iterations for stage in _STAGES)
        if problem.dynamics.ensemble is None:
            gradients = sum(stage.starts * stage.iterations for stage in _STAGES)
        affordable = Budget.SAMPLED_GRAPE.affordable(problem, typical_row, 2 * gradients)
        return int(np.clip(affordable, 1, _MAX_ROUNDS))

    def _run_round(self, random: np.random.Generator) -> None:
        variables = self.variables
        points = self._draw_starts(random)
        for stage in _STAGES:
            points = self._adam_ascent(points[: stage.starts], stage, variables.is_free)
            points = self._sorted(points)
        if variables.is_discrete.any():
            points = np.array([self._greedy_ascent(p, random) for p in points[:_GREEDY_STARTS]])
            points = self._sorted(points)
        is_continuous = variables.is_free & ~variables.is_discrete
        if is_continuous.any():
            points = np.vstack([points[0], self._adam_ascent(points[:1], _POLISH, is_continuous)])
        scores = variables.scores(self._validation_simulator, points)
        self.tracker.offer_batch(points, scores)
        self._count_step(scores, report=True)

    def _draw_starts(self, random: np.random.Generator) -> Array:
        """Return points around the best so far: itself, and others that are ever more scattered.

        Each has new phases in a longer stretch of its pulses. For half of them, that is all.
        """
        variables = self.variables
        count = _STAGES[0].starts
        pulses = variables.pulse_count
        shares = np.linspace(0, 1, count)[:, None]
        positions = (np.arange(pulses) - random.integers(pulses, size=(count, 1))) % pulses
        phases = random.uniform(-np.pi, np.pi, (count, pulses)) * (positions < 2 * shares * pulses)
        times = 2 * shares * random.normal(size=(count, pulses))
        scatter = np.hstack([phases, times]) * variables.is_free
        return variables.feasible(self.tracker.best + scatter)

    def _adam_ascent(self, points: Array, stage: _Stage, is_free: Array) -> Array:
        """Return the points after one run of Adam on the variables that `is_free` marks."""
        variables = self.variables
        adam = Adam(points.shape, stage.iterations, stage.learning_rate)
        is_rounded = np.zeros(points.shape, bool)
        for iteration in range(1, stage.iterations + 1):
            scores, gradient = variables.gradient(self._simulator(stage.realizations), points)
            self._count_step(scores, report=iteration % _REPORT_INTERVAL == 1)
            moves = is_free & ~is_rounded
            points = variables.feasible(points + adam.step(gradient * moves) * moves)
            if stage.rounds_variables:
                is_rounded = self._nearest_to_grid(points, iteration / stage.iterations)
                points = variables.feasible(np.where(is_rounded, variables.rounded(points), points))
        return points

    def _nearest_to_grid(self, points: Array, share: float) -> Array:
        """Return a mask of the `share` of the discrete variables that is nearest to the grid."""
        variables = self.variables
        is_discrete = variables.is_discrete
        distances = np.abs(points - variables.rounded(points))[:, is_discrete]
        ranks = (distances / variables.grid[is_discrete]).argsort(kind="stable").argsort()
        mask = np.zeros(points.shape, bool)
        mask[:, is_discrete] = ranks < share * is_discrete.sum()
        return mask

    def _greedy_ascent(self, point: Array, random: np.random.Generator) -> Array:
        """Return `point` after the moves on the grid that raise its score."""
        variables = self.variables
        for _ in range(_MAX_SWEEPS):
            moves, is_complete = self._draw_moves(random)
            screening = self._simulator(_SCREENING_REALIZATIONS)
            scores = variables.scores(screening, variables.feasible(point + moves))
            self._count_step(scores, report=True)
            confirming = self._simulator(_CONFIRMING_REALIZATIONS)
            score = score_before = variables.scores(confirming, point[None])[0]
            for move in moves[np.argsort(-scores, kind="stable")[:_MOVES_CONFIRMED]]:
                moved = variables.feasible(point[None] + move)
                if (moved_score := variables.scores(confirming, moved)[0]) > score:
                    point = moved[0]
                    score = moved_score
            self._count_step(np.full(_MOVES_CONFIRMED, score), report=False)
            if is_complete and score == score_before:
                break
        return point

    def _draw_moves(self, random: np.random.Generator) -> tuple[Array, bool]:
        """Return moves (moves, variables) on the grid, and whether they are all that there are.

        A move changes the phase or the time of one pulse, or of that pulse and all later ones, to
        the next allowed value. A phase may also jump to the opposite side.
        """
        variables = self.variables
        count = variables.pulse_count
        choices = []
        for first in np.flatnonzero(variables.is_discrete).tolist():
            spacing = variables.grid[first]
            is_phase = first < count
            changes = [spacing, -spacing]
            if is_phase:
                steps = round(2 * np.pi / spacing)
                changes = [spacing * step for step in sorted({1, steps // 2, steps - 1})]
            stops = sorted({first + 1, count if is_phase else 2 * count})
            choices += [(first, stop, change) for stop in stops for change in changes]
        drawn = random.permutation(len(choices))[:_MAX_MOVES]
        moves = np.zeros((len(drawn), 2 * count))
        for move, index in zip(moves, drawn, strict=True):
            first, stop, change = choices[index]
            move[first:stop] = change
        return moves, len(drawn) == len(choices)

    def _sorted(self, points: Array) -> Array:
        """Return the points, best first."""
        scores = self.variables.scores(self._simulator(_CONFIRMING_REALIZATIONS), points)
        self._count_step(scores, report=False)
        return points[np.argsort(-scores, kind="stable")]

    def _simulator(self, realizations: int) -> Simulator:
        """Return a simulator with new noise realisations, which the seed and the step fix."""
        simulator = self.variables.problem.simulator_at(ROUGH_TOLERANCE)
        stream = SEARCH_STREAM, self.tracker.step
        return simulator.drawn(realizations, self.context.seed, *stream, matched=True)

    def _count_step(self, scores: Array, report: bool) -> None:
        """Count one step, in which these `scores` were computed, and `report` it if that is due."""
        require_finite(scores)
        tracker = self.tracker
        tracker.count_step(len(scores))
        if report:
            steps_before_round = int(self._checkpoint["counters"][1])
            first_guess = sum(stage.iterations for stage in (*_STAGES, _POLISH))
            per_round = steps_before_round / self.round if self.round else first_guess
            tracker.report(
                float(scores.max()),
                # The greedy search adds a number of steps that is not known beforehand.
                2 * first_guess * self.rounds,
                self._result,
                lambda: self._checkpoint,
                restarts=min(self.round, self.rounds - 1),
                fraction=tracker.step / max(tracker.step, per_round * self.rounds),
            )

    def _update_checkpoint(self) -> None:
        tracker = self.tracker
        counters = [self.round, tracker.step, tracker.evaluations]
        self._checkpoint = tracker.checkpoint(counters=counters)

    def _result(self) -> SequenceResult:
        problem = self.variables.problem
        table = self.variables.table(self.tracker.best)
        return SequenceResult(problem, pulse_of(problem, table), self.title, table=table)
