"""A posterior on a grid that follows it: points that are ruled out go, and the rest are halved.

So a window of thousands of fringes takes some tens of points. Beside the parameter, it weighs a few
values of the contrast, by which the state may be nearer to 1/d than the model has it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.lab.estimation.posterior import LEVEL, Inference, fits
from qctrl.lab.estimation.state_table import StateTable
from qctrl.physics import bloch
from qctrl.physics.measurement import Measurement

CONTRASTS, _PRIOR = np.array([1, 0.95, 0.85, 0.7, 0.5]), np.array([0.9, 0.05, 0.03, 0.015, 0.005])
# The prior odds that the counts show no signal at all: the value is outside, or the sensor broken.
_NO_SIGNAL = 1e-3
# A contrast counts as refuted below this probability, and as shown above one less this.
_REFUTED = 1e-3
_FIRST_POINTS, _MOST_POINTS = 64, 2**20
# The spacing is at most this many of the least standard deviation that the shots could give.
_SPACING = 0.6
# Points this far below the best, in log-likelihood, are dropped.
_RULED_OUT = 22.0
# The accuracy of the table: no outcome is taken to be impossible.
_LEAST_SHARE = 1e-5
# The most probabilities that are worked out at once.
_BATCH = 2**20


class _Round(NamedTuple):
    rung: int
    effects: Array
    """Half of their coordinates, (d² − 1, outcomes)."""
    mixed: Array
    """The chances of the outcomes for ρ = 1/d."""
    counts: Array


class Narrowing:
    def __init__(self, table: StateTable) -> None:
        self.table, self.spacing = table, 2 * table.half_width / _FIRST_POINTS
        self.points = (np.arange(_FIRST_POINTS) + 0.5) * self.spacing - table.half_width
        self._logs = np.tile(np.log(_PRIOR), (_FIRST_POINTS, 1))
        self._rounds: list[_Round] = []
        self._information = 0.0
        self._weigh()

    def add(self, rung: int, measurement: Measurement, counts: Array) -> None:
        effects = measurement.effects
        mixed = np.einsum("mii->m", effects).real / measurement.levels
        new = _Round(rung, bloch.coordinates(effects).T / 2, np.maximum(mixed, 1e-300), counts)
        self._rounds.append(new)
        states, slopes = self.table.at(np.array([rung]), self.points)
        departures = states[0] @ new.effects
        chances = np.maximum(new.mixed + departures, 1e-2 * new.mixed)
        self._information += (
            counts.sum() * np.sum((slopes[0] @ new.effects) ** 2 / chances, axis=1).max()
        )
        coarseness = (
            self.spacing
            * max(np.sqrt(self._information), self.table.rates[rung % len(self.table.rates)])
            / _SPACING
        )
        parts = int(min(2 * np.ceil(coarseness / 2), _MOST_POINTS // len(self.points)))
        if coarseness > 1 and parts > 1:
            self.spacing /= parts
            self.points = (
                self.points[:, None] + self.spacing * (np.arange(parts) - (parts - 1) / 2)
            ).ravel()
            self._logs = np.log(_PRIOR) + self._replayed(self.points, CONTRASTS)
        else:
            self._logs += _log_likelihoods(
                departures[None], new.mixed[None], counts[None], CONTRASTS
            )
        best = self._logs.max(axis=1)
        kept = best > best.max() - _RULED_OUT
        self.points, self._logs = self.points[kept], self._logs[kept]
        self._weigh()

    def _weigh(self) -> None:
        weights = np.exp(self._logs - self._logs.max())
        self._total = weights.sum()
        self.weights, self.of_contrasts = (
            weights.sum(axis=1) / self._total,
            weights.sum(axis=0) / self._total,
        )
        self.mean = float(self.weights @ self.points)
        self.variance = float(self.weights @ (self.points - self.mean) ** 2)

    def interval(self) -> Array:
        """Central. A sum over cells widens the posterior as a variance of spacing²/12 would."""
        edges = (self.points[:, None] + self.spacing * np.array([-0.5, 0.5])).ravel()
        below = np.append(0, np.cumsum(self.weights)).repeat(2)[1:-1]
        ends = np.interp([(1 - LEVEL) / 2, (1 + LEVEL) / 2], below, edges)
        return self.mean + (ends - self.mean) * np.sqrt(
            self.variance / (self.variance + self.spacing**2 / 6)
        )

    def inference(self) -> Inference:
        lost = np.array([1 - self.of_contrasts @ CONTRASTS])
        misread = lost if self.of_contrasts[0] < _REFUTED else None
        return Inference(self.points, self.weights, self.interval(), misread, self._is_explained())

    def _is_explained(self) -> bool:
        if not self._rounds:
            return True
        rungs, effects, mixed, counts = map(np.array, zip(*self._rounds, strict=True))
        evidence = self._logs.max() + np.log(self._total * self.spacing / 2 / self.table.half_width)
        if np.log(_NO_SIGNAL) > evidence or self.of_contrasts[-1] > 1 - _REFUTED:
            return False
        departures = self.table.at(rungs, self.points[self.weights.argmax(), None])[0] @ effects
        contrasts = np.linspace(CONTRASTS[-1], 1, 101)
        best = contrasts[_log_likelihoods(departures, mixed, counts, contrasts).argmax()]
        return fits(counts, np.maximum(mixed + best * departures[:, 0], _LEAST_SHARE * mixed))

    def _replayed(self, points: Array, contrasts: Array) -> Array:
        rungs, effects, mixed, counts = map(np.array, zip(*self._rounds, strict=True))
        pieces = np.array_split(points, -(-len(points) * counts.size // _BATCH))
        return np.concatenate(
            [
                _log_likelihoods(self.table.at(rungs, one)[0] @ effects, mixed, counts, contrasts)
                for one in pieces
            ]
        )


def _log_likelihoods(departures: Array, mixed: Array, counts: Array, contrasts: Array) -> Array:
    """(points, contrasts), over that of no signal. `departures` is (rounds, points, outcomes)."""
    rounds, outcomes = np.nonzero(counts)
    shares = departures[rounds, :, outcomes] / mixed[rounds, outcomes, None]
    logs = np.log(np.maximum(1 + shares[..., None] * contrasts, _LEAST_SHARE))
    return np.einsum("n,npc->pc", counts[rounds, outcomes], logs)
