"""The phases and the start times of a sequence, as the variables of an optimiser."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qctrl.core.arrays import Array
from qctrl.problem.sequences import PulseSequence, SequenceTable
from qctrl.problem.sequences.sequence import pulse_of, without_overlap
from qctrl.problem.simulator import Simulator

# One unit of a time variable is this share of the mean spacing of the pulses, or at least a step.
_SHARE_OF_SPACING = 0.1


class SequenceVariables:
    """Converts between tables like that of `sequence`, and an optimiser's points (n, variables).

    A point holds the phase of each pulse in radians, and then the time at which the steps that are
    set aside for it begin. Times, and phases if the drive has only some, must end up on a `grid`.
    In between they may take any value, so that they have a gradient.

    The phases are those in the toggling frame, which each π pulse reflects. There the errors of the
    pulses simply add, so a change of one phase leaves the other errors as they are. In the frame of
    the drive it would turn all the later ones, which makes for a much rougher landscape.
    """

    def __init__(self, sequence: PulseSequence, phases: bool, timings: bool) -> None:
        self.problem = sequence.shot.problem
        self._sequence = sequence
        table = sequence.table
        time = self.problem.time
        self.pulse_count = len(table)
        self._time_unit = max(time.dt, _SHARE_OF_SPACING * time.total / len(table))
        self._margins = (sequence.widths - table.duration) / 2
        reflections = np.arange(len(table)) - (sequence.shot.opening is not None)
        self._signs = (-1.0) ** np.maximum(reflections, 0)
        lefts = table.start - self._margins
        self.start = np.append(self._toggled(table.phase), lefts / self._time_unit)
        """The point of `sequence` itself."""
        self.is_free = np.repeat([phases, timings], len(table))
        phase_steps = sequence.shot.drive.phase_steps
        phase_spacing = 2 * np.pi / phase_steps if phase_steps else 0.0
        self.grid = np.repeat([phase_spacing, time.dt / self._time_unit], len(table))
        """The spacing of the values that each variable may take, or 0 for any value."""
        self.is_discrete = self.is_free & (self.grid > 0)

    def feasible(self, points: Array) -> Array:
        """Return the points with their pulses pushed apart, and into the shot."""
        phases, lefts = np.hsplit(points, 2)
        sequence = self._sequence
        lefts = without_overlap(lefts * self._time_unit, sequence.widths, *sequence.interval)
        return np.hstack([phases, lefts / self._time_unit])

    def rounded(self, points: Array) -> Array:
        """Return the points with each discrete variable at its nearest allowed value."""
        spacing = np.where(self.is_discrete, self.grid, 1)
        return np.where(self.is_discrete, np.round(points / spacing) * spacing, points)

    def table(self, point: Array) -> SequenceTable:
        """Return the pulses of one point."""
        phases, lefts = point.reshape(2, -1)
        starts = lefts * self._time_unit + self._margins
        phases = 2 * np.pi * (np.round(self._toggled(phases) / (2 * np.pi), 12) % 1)
        return replace(self._sequence.table, start=starts, phase=phases)

    def scores(self, simulator: Simulator, points: Array) -> Array:
        """Return the score (n,) of each point."""
        return np.concatenate(
            [simulator.score(pulse_of(self.problem, self.table(point))[None]) for point in points]
        )

    def gradient(self, simulator: Simulator, points: Array) -> tuple[Array, Array]:
        """Return the score (n,) of each point, and its gradient (n, variables) by the free ones."""
        tables = [self.table(point) for point in points]
        pulses = np.array([pulse_of(self.problem, table) for table in tables])
        scores, by_pulses, _ = simulator.gradient(pulses)
        gradient = [self._backpropagate(*pair) for pair in zip(tables, by_pulses, strict=True)]
        return scores, np.array(gradient) * self.is_free

    def _backpropagate(self, table: SequenceTable, by_pulse: Array) -> Array:
        """Backpropagate a gradient from the controls (steps, controls) to the table's point.

        Let g(t) be the gradient by the drive's x and y parts for each unit of time, as a complex
        number. A pulse contributes Re ∫ g e^(−iφ) dt, from its start to its end.
        """
        time = self.problem.time
        by_drive = by_pulse @ table.axes.T @ [1, 1j]
        integral = np.append(0, np.cumsum(by_drive))

        def over_pulses(shift: float) -> Array:
            at_start, at_end = np.interp(
                [table.start + shift, table.end + shift], time.edges, integral
            )
            return (at_end - at_start) * np.exp(-1j * table.phase)

        # The central difference is exact within a step, and takes the mean slope on an edge.
        shift = 1e-4 * time.dt
        by_time = (over_pulses(shift) - over_pulses(-shift)).real / (2 * shift)
        by_difference = np.cumsum(over_pulses(0).imag[::-1])[::-1] * self._signs
        return np.append(-np.diff(by_difference, append=0), by_time * self._time_unit)

    def _toggled(self, phases: Array) -> Array:
        """Convert phases to the toggling frame, or back, by negating every other difference."""
        return np.cumsum(self._signs * np.diff(phases, prepend=0))
