"""The search of `grape` under classical noise, where an optimiser overfits any fixed sample.

In a round, Adam runs on ever fewer starts with ever more noise realisations, which are drawn afresh
for each gradient. L-BFGS-B then refines the best point on a fixed ensemble. A point counts as
better only if it is so on the validation simulator, whose realisations no gradient has seen.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from qctrl.algos.grape.search import Search
from qctrl.algos.work import Budget
from qctrl.core.arrays import Array
from qctrl.problem.sampling import validation_simulator
from qctrl.problem.simulator import ROUGH_TOLERANCE, SEARCH_STREAM, Simulator


class _Stage(NamedTuple):
    """One run of Adam within a round. At least one start takes part."""

    share_of_starts: float
    realizations: int
    learning_rate: float


_STAGES = (_Stage(1, 16, 0.4), _Stage(1 / 4, 32, 0.3), _Stage(0, 64, 0.2))
_STARTS = 8
_MIN_ITERATIONS = 20
# The shares of the budget for each stage, and for all runs of L-BFGS-B together.
_STAGE_SHARE = 1 / 6
_LBFGS_SHARE = 1 / 2
# The result of each run of L-BFGS-B is validated.
_LBFGS_RUNS = 5
_FIRST_LBFGS_REALIZATIONS = 64
# L-BFGS-B gets more realisations once validation confirms less than this share of its gain.
_MIN_CONFIRMED_SHARE = 0.5


class SampledSearch(Search):
    """One run of `Grape` on a problem with classical noise."""

    @cached_property
    def _validation_simulator(self) -> Simulator:
        return validation_simulator(self.variables.problem, self.context.seed, ROUGH_TOLERANCE)

    def _rounds_and_starts(self, typical_row: Array) -> tuple[int, int]:
        """Return the number of rounds and of starts. The budget limits only their iterations."""
        problem = self.variables.problem
        self._affordable_gradients = Budget.SAMPLED_GRAPE.affordable(problem, typical_row)
        return self.settings.rounds or 1, self.settings.starts or _STARTS

    def _min_progress(self, typical_row: Array) -> float:
        """Return 0, since the budget already limits the iterations of L-BFGS-B."""
        return 0.0

    def _run_round(self) -> None:
        """Take a new batch of starts through the stages, each with the best of the one before."""
        points = self._draw_starts()
        for stage in _STAGES:
            points = points[: max(1, round(stage.share_of_starts * self.starts))]
            points, _ = self._adam_ascent(
                points,
                partial(self._drawn_simulator, stage.realizations),
                self._stage_iterations(stage),
                stage.learning_rate,
            )
            points = self._validate_and_sort(points)

    def _refine_best(self) -> str:
        """Refine the best point on fixed ensembles, which grow if it overfits them.

        Return why the last run of L-BFGS-B stopped.
        """
        tracker = self.tracker
        max_realizations = self.variables.problem.sampling.members
        realizations = min(max_realizations, _FIRST_LBFGS_REALIZATIONS)
        for _ in range(_LBFGS_RUNS):
            simulator = self._drawn_simulator(realizations, tracker.step)
            score_before = tracker.best_score
            iterations = self._iterations(_LBFGS_SHARE / _LBFGS_RUNS, realizations)
            point, stop_reason = self._lbfgs_ascent(tracker.best, simulator, iterations)
            scores = self.variables.scores(simulator, np.array([tracker.best, point]))
            apparent_gain = np.diff(scores).item()
            self._validate_and_sort(point[None])
            if tracker.best_score - score_before < _MIN_CONFIRMED_SHARE * apparent_gain:
                realizations = min(max_realizations, 4 * realizations)
        return stop_reason

    def _stage_iterations(self, stage: _Stage) -> int:
        starts = max(1, stage.share_of_starts * _STARTS)
        return self._iterations(_STAGE_SHARE, stage.realizations * starts)

    def _iterations(self, share: float, gradients_each: float) -> int:
        """Return how many iterations this `share` of the budget pays for, within their limits."""
        affordable = max(share * self._affordable_gradients / gradients_each, _MIN_ITERATIONS)
        return int(min(affordable, self.settings.iterations))

    def _drawn_simulator(self, realizations: int, step: int) -> Simulator:
        """Return a simulator with new noise realisations, which the seed and `step` fix."""
        seed = self.context.seed
        return self.rough_simulator.drawn(realizations, seed, SEARCH_STREAM, step, matched=True)

    def _validate_and_sort(self, points: Array) -> Array:
        """Offer and report the points with their validation scores, and return them best first."""
        scores = self._scores(points)
        self.tracker.offer_batch(points, scores)
        self._report(float(scores.max()))
        return points[np.argsort(-scores, kind="stable")]

    def _scores(self, points: Array) -> Array:
        return self.variables.scores(self._validation_simulator, points)

    def _offer_from_gradient(self, points: Array, scores: Array) -> None:
        """Keep nothing, since scores on the realisations of a gradient are biased upwards."""

    def _planned_steps(self) -> int:
        per_round = sum(self._stage_iterations(stage) for stage in _STAGES)
        realizations = min(self.variables.problem.sampling.members, _FIRST_LBFGS_REALIZATIONS)
        lbfgs_run = self._lbfgs_steps(self._iterations(_LBFGS_SHARE / _LBFGS_RUNS, realizations))
        return self.rounds * per_round + _LBFGS_RUNS * lbfgs_run + self._steps_of_measurement_search

    def _expected_steps(self) -> float:
        per_round = sum(self._stage_iterations(stage) for stage in _STAGES)
        per_lbfgs_run = self._iterations(_LBFGS_SHARE / _LBFGS_RUNS, 4 * _FIRST_LBFGS_REALIZATIONS)
        return self.rounds * per_round + _LBFGS_RUNS * per_lbfgs_run
