"""One sequence of pulses, and its place on the grid of time steps."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qctrl.core.arrays import Array
from qctrl.problem.problem import Problem
from qctrl.problem.sequences.patterns import TITLES
from qctrl.problem.sequences.shot import Rotation, Shot
from qctrl.problem.sequences.table import SequenceTable

# A time within this share of a step from an edge is on that edge.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class PulseSequence:
    """A train of π pulses, after the opening pulse of its shot and before any closing pulse."""

    shot: Shot
    kind: str
    centers: Array
    """The times at which the middles of the π pulses should be played."""
    phases: Array
    """The phases of the π pulses."""
    is_aligned: bool
    """Whether each pulse moves into the fewest steps that can hold it, or stays where it is."""
    closing: Rotation | None = None

    @property
    def title(self) -> str:
        """The name to show, such as "XY8, 16 pulses". It counts the π pulses."""
        count = len(self.centers)
        return TITLES[self.kind] + (f", {count} pulses" if count > 1 else "")

    @property
    def fits(self) -> bool:
        """Whether there is time for all the pulses."""
        earliest, latest = self.interval
        return bool(self.widths.sum() <= latest - earliest + _ROUNDING * self._dt)

    @property
    def pulse(self) -> Array:
        """The controls (steps, columns)."""
        return pulse_of(self.shot.problem, self.table)

    @cached_property
    def table(self) -> SequenceTable:
        """The pulses as they are played. Those that would overlap or stick out are pushed aside."""
        shot = self.shot
        angles, phases = self._rotations.T
        durations = angles / shot.drive.rabi_frequency
        widths = self.widths
        # The opening pulse comes as early as it can, and the closing pulse as late.
        before = [-np.inf] * (shot.opening is not None)
        after = [np.inf] * (self.closing is not None)
        lefts = np.concatenate([before, self.centers, after]) - widths / 2
        if self.is_aligned:
            lefts = np.floor(lefts / self._dt + 0.5 + _ROUNDING) * self._dt
        starts = without_overlap(lefts, widths, *self.interval) + (widths - durations) / 2
        phases = shot.drive.nearest_phases(phases)
        return SequenceTable(starts, durations, angles, phases, shot.drive.axes)

    @cached_property
    def widths(self) -> Array:
        """The time that is set aside for each pulse of the table."""
        durations = self._rotations[:, 0] / self.shot.drive.rabi_frequency
        if not self.is_aligned:
            return durations
        return np.ceil(durations / self._dt - _ROUNDING) * self._dt

    @property
    def interval(self) -> tuple[float, float]:
        """The times between which all the pulses are played."""
        latest = self.shot.latest
        if self.is_aligned:
            latest = math.floor(latest / self._dt + _ROUNDING) * self._dt
        return self.shot.earliest, latest

    def turned(self, angle: float) -> PulseSequence:
        """Return this sequence with `angle` added to the phase of every π pulse."""
        return replace(self, phases=self.phases + angle)

    def with_last_turned(self, angle: float) -> PulseSequence:
        """Return this sequence with `angle` added to the phase of its closing or last π pulse."""
        if self.closing is not None:
            return replace(self, closing=self.closing._replace(phase=self.closing.phase + angle))
        return replace(self, phases=np.append(self.phases[:-1], self.phases[-1:] + angle))

    @property
    def _dt(self) -> float:
        return self.shot.problem.time.dt

    @property
    def _rotations(self) -> Array:
        """The angle and the phase (pulses, 2) of every pulse."""
        train = np.column_stack([np.full(len(self.phases), np.pi), self.phases])
        rows = [self.shot.opening, train, self.closing]
        return np.vstack([row for row in rows if row is not None])


def pulse_of(problem: Problem, table: SequenceTable) -> Array:
    """Return the pulse (steps, columns) that plays `table`, with any widths at their largest."""
    pulse = np.tile(problem.bounds[1], (problem.time.steps, 1))
    pulse[:, : problem.control_count] = table.mean_controls(problem.time.edges)
    return problem.confined(pulse)


def without_overlap(lefts: Array, widths: Array, earliest: float, latest: float) -> Array:
    """Return the left ends (…, n) of intervals, moved to lie in order between two times."""
    taken_before = np.cumsum(widths) - widths
    free_before = np.clip(lefts - taken_before, earliest, latest - widths.sum())
    return np.maximum.accumulate(free_before, axis=-1) + taken_before
