"""The bookkeeping that all iterative algorithms share: the best so far, counters and reports."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qctrl.algos.base import Context, Progress
from qctrl.core.arrays import Array
from qctrl.problem.result import Result


class Tracker:
    """Keeps the best candidate and the counters of one run, and reports them as `Progress`.

    A candidate is whatever the algorithm varies: a pulse, or a point of `Variables`.

    Args:
        context: receives the reports.
        start: counts as the best candidate until one is offered.
        keys: the names of the best candidate and of its score in a checkpoint.
    """

    def __init__(
        self, context: Context, start: Array, keys: tuple[str, str] = ("best", "best_score")
    ) -> None:
        self._context = context
        self._best_key, self._score_key = keys
        self.best = start
        self.best_score = -np.inf
        self.step = 0
        self.evaluations = 0

    def count_step(self, evaluations: int) -> None:
        """Count one step, in which `evaluations` pulses were simulated."""
        self.step += 1
        self.evaluations += evaluations

    def offer(self, candidate: Array, score: float) -> None:
        """Keep a copy of `candidate` if its score is the highest so far."""
        if score > self.best_score:
            self.best = candidate.copy()
            self.best_score = float(score)

    def offer_batch(self, candidates: Array, scores: Array) -> None:
        """Offer the best of `candidates` (n, …), whose `scores` are (n,)."""
        index = scores.argmax()
        self.offer(candidates[index], scores[index])

    def offer_score(self, score: float) -> None:
        """Raise the best score alone, for a search that keeps its best candidate itself."""
        self.best_score = max(self.best_score, score)

    def forget_best_score(self) -> None:
        """Let the next offer win, because earlier scores cannot be compared with those to come."""
        self.best_score = -np.inf

    def checkpoint(self, **values: Any) -> dict[str, Array]:
        """Return the arrays of a checkpoint: the best candidate, its score, and `values`."""
        values |= {self._best_key: self.best, self._score_key: self.best_score}
        return {name: np.asarray(value) for name, value in values.items()}

    def restore(self, state: Mapping[str, Array], step: int, evaluations: int) -> None:
        """Take the best candidate and its score from a checkpoint, and set the counters."""
        self.best = state[self._best_key]
        self.best_score = float(state[self._score_key])
        self.step = step
        self.evaluations = evaluations

    def report(
        self,
        score: float,
        steps: int,
        result: Callable[[], Result],
        state: Callable[[], dict[str, Array]] | None,
        metrics: Mapping[str, float] | None = None,
        *,
        restarts: int | None = None,
        fraction: float | None = None,
    ) -> None:
        """Report a point of the learning curve. This is where a run may be interrupted.

        `result` returns the best result so far, and `state` the checkpoint. Both are called only
        when they are needed. `restarts` counts the planned fresh starts so far.
        """
        if restarts is not None:
            metrics = {**(metrics or {}), "restarts": restarts}
        self._context.progress(
            Progress(
                step=self.step,
                steps=steps,
                evaluations=self.evaluations,
                score=score,
                best_score=self.best_score,
                metrics=metrics or {},
                best=result,
                state=state,
                fraction=fraction,
            )
        )
