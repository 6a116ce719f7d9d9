"""A list of rectangular pulses, as a pulse generator plays them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qctrl.core.arrays import Array

# Digits of a share of a step that are not rounding errors.
_DIGITS = 9


@dataclass(frozen=True, eq=False)
class SequenceTable:
    """Rectangular pulses at full power, in order of time. The first four arrays are (pulses,).

    During a pulse of phase φ, the controls are u = cos φ `axes[0]` + sin φ `axes[1]`.
    """

    start: Array
    """The time at which each pulse begins."""
    duration: Array
    angle: Array
    """The nominal angle of each rotation, in radians."""
    phase: Array
    """The phase φ of each pulse, in radians."""
    axes: Array
    """The controls (2, controls) during a pulse of phase 0, and during one of phase π/2."""

    def __len__(self) -> int:
        return len(self.start)

    @property
    def end(self) -> Array:
        """The time at which each pulse ends."""
        return self.start + self.duration

    def mean_controls(self, edges: Array) -> Array:
        """Return the mean of the controls (steps, controls) between successive `edges` in time.

        A step that a pulse covers in part gets that share of it, so each pulse keeps its area.
        """
        areas = np.append(0, np.cumsum(self.duration * np.exp(1j * self.phase)))
        corners = np.append(edges[0], np.column_stack([self.start, self.end]))
        integral = np.interp(edges, np.maximum.accumulate(corners), areas.repeat(2)[:-1])
        means = np.round(np.diff(integral) / np.diff(edges), _DIGITS)
        return np.column_stack([means.real, means.imag]) @ self.axes + 0.0

    def fills_whole_steps(self, dt: float) -> bool:
        """Return whether every pulse begins and ends on the edge of a step of length `dt`."""
        steps = np.append(self.start, self.end) / dt
        return bool(np.allclose(steps, np.round(steps), rtol=0, atol=1e-3))
