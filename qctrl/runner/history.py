"""The learning curve, thinned as it is recorded."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from qctrl.algos.base import Progress
from qctrl.core.arrays import Array

# A longer run is recorded as means over equal stretches of steps.
POINTS = 500


class History:
    def __init__(self, columns: Mapping[str, Array] | None = None) -> None:
        columns = columns or {}
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        self.rows: list[dict[str, float]] = [dict(zip(columns, row, strict=True)) for row in rows]
        self._pending: list[dict[str, float]] = []
        self._latest: dict[str, float] = {}

    @property
    def seconds(self) -> float:
        return self.rows[-1]["seconds"] if self.rows else 0.0

    def add(self, event: Progress, seconds: float) -> None:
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
        if not self.rows or event.step - self.rows[-1]["step"] >= event.steps / POINTS:
            self.rows += self._pending_rows()
            self._pending = []

    def columns(self) -> dict[str, Array]:
        rows = self.rows + self._pending_rows()
        names = dict.fromkeys(name for row in rows for name in row)
        return {name: np.array([row.get(name, np.nan) for row in rows], float) for name in names}

    def _pending_rows(self) -> list[dict[str, float]]:
        if not self._pending:
            return []
        means = {
            name: sum(row.get(name, last) for row in self._pending) / len(self._pending)
            for name, last in self._pending[-1].items()
        }
        return [self._latest | means]
