"""The learning curve, thinned as it is recorded."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from qctrl.algos.base import Progress
from qctrl.core.arrays import Array

# The curve has about this many points at most. A longer run is recorded as means over intervals.
POINTS = 500


class History:
    """The learning curve of a run. It may go on from the `columns` of an earlier one."""

    def __init__(self, columns: Mapping[str, Array] | None = None) -> None:
        columns = columns or {}
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        self.rows: list[dict[str, float]] = [dict(zip(columns, row, strict=True)) for row in rows]
        self._pending: list[dict[str, float]] = []
        self._latest: dict[str, float] = {}

    @property
    def seconds(self) -> float:
        """The run's elapsed time at the last point of the curve."""
        return self.rows[-1]["seconds"] if self.rows else 0.0

    def add(self, event: Progress, seconds: float) -> None:
        """Record `event`, which came after `seconds`. It is averaged into the next point."""
        # A resumed run may repeat some steps.
        while self.rows and self.rows[-1]["step"] >= event.step:
            self.rows.pop()
        self._pending.append({"score": event.score, **event.metrics})
        self._latest = {
            "step": event.step,
            "evaluations": event.evaluations,
            "seconds": seconds,
            "best_score": event.best_score,
        }
        expected_steps = event.step / event.fraction if event.fraction else event.steps
        if not self.rows or event.step - self.rows[-1]["step"] >= expected_steps / POINTS:
            self.rows += self._pending_rows()
            self._pending = []

    def columns(self) -> dict[str, Array]:
        """Return each quantity of the curve as an array (points,), with NaN where it is missing."""
        rows = self.rows + self._pending_rows()
        names = dict.fromkeys(name for row in rows for name in row)
        return {name: np.array([row.get(name, np.nan) for row in rows], float) for name in names}

    def _pending_rows(self) -> list[dict[str, float]]:
        """Return the mean of the events since the last point as one row, or no row without any."""
        if not self._pending:
            return []
        means = {
            name: sum(row.get(name, last) for row in self._pending) / len(self._pending)
            for name, last in self._pending[-1].items()
        }
        return [self._latest | means]
