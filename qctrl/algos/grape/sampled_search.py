"""The search of `grape` under classical noise, where an optimiser learns any samples it keeps.

In a round, ever fewer starts climb on ever more members, drawn afresh for each gradient. L-BFGS-B
then refines the best on a fixed ensemble. A point counts as better only if the
`validation_simulator` says so,
whose members no gradient has seen.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from qctrl.algos.grape.search import Search
from qctrl.core.arrays import Array
from qctrl.problem.sampling import validation_simulator
from qctrl.problem.simulator import ROUGH, SEARCH, Simulator

# What a search may spend, in units of `estimate_work`: about twenty seconds.
_WORK_BUDGET = 4e10
# Of each stage: the share of the starts that take part, their members, and Adam's first step.
_STAGES = ((1, 16, 0.4), (1 / 4, 32, 0.3), (0, 64, 0.2))
_STARTS = 8
_FEWEST_ITERATIONS = 20
# The share of the budget for each stage, and for L-BFGS-B, which the judge looks at so many times.
_STAGE_SHARE, _REFINING_SHARE, _LOOKS = 1 / 6, 1 / 2, 5
# L-BFGS-B gets more members once the judge confirms less than this share of what it gained.
_FIRST_REALIZATIONS, _CONFIRMED = 64, 0.5


class SampledSearch(Search):
    def _size(self, work: float) -> tuple[int, int]:
        self._affordable = _WORK_BUDGET / work
        """Gradients of one member."""
        self._validation_simulator = validation_simulator(
            self.variables.problem, self.context.seed, ROUGH
        )
        return self.settings.rounds or 1, self.settings.starts or _STARTS

    def run_round(self) -> None:
        points = self.draw_starts()
        for share, realizations, first_step in _STAGES:
            points = points[: max(1, round(share * self.starts))]
            iterations = self._iterations(_STAGE_SHARE, realizations * max(1, share * _STARTS))
            points, _ = self.adam_ascent(
                points, partial(self._drawn, realizations), iterations, first_step
            )
            points = self._judged(points)

    def finish(self) -> str:
        most = self.variables.problem.sampling.members
        realizations = min(most, _FIRST_REALIZATIONS)
        for _ in range(_LOOKS):
            fixed, before = self._drawn(realizations, self.step), self.best_score
            iterations = self._iterations(_REFINING_SHARE / _LOOKS, realizations)
            point, stop_reason = self.lbfgs_ascent(self.best, fixed, iterations)
            claimed = np.diff(self.variables.scores(fixed, np.array([self.best, point]))).item()
            self._judged(point[None])
            if self.best_score - before < _CONFIRMED * claimed:
                realizations = min(most, 4 * realizations)
        return stop_reason

    def _iterations(self, share: float, realizations: float) -> int:
        affordable = max(share * self._affordable / realizations, _FEWEST_ITERATIONS)
        return int(min(affordable, self.settings.iterations))

    def _drawn(self, realizations: int, step: int) -> Simulator:
        return self.rough.drawn(realizations, self.context.seed, SEARCH, step, matched=True)

    def _judged(self, points: Array) -> Array:
        """The points, best first."""
        scores = self._scores(points)
        super()._keep(points, scores)
        self._report(float(scores.max()))
        return points[np.argsort(-scores, kind="stable")]

    def _scores(self, points: Array) -> Array:
        return self.variables.scores(self._validation_simulator, points)

    def _keep(self, points: Array, scores: Array) -> None:
        """Scores from the members of a gradient flatter the point."""

    def _expected_steps(self) -> float:
        stages = (self._iterations(_STAGE_SHARE, m * max(1, s * _STARTS)) for s, m, _ in _STAGES)
        refining = _LOOKS * self._iterations(_REFINING_SHARE / _LOOKS, 4 * _FIRST_REALIZATIONS)
        return self.rounds * sum(stages) + refining
