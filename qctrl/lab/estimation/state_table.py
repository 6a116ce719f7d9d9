"""The states of some pulses, stopped at a ladder of times, anywhere in the window.

They are worked out once, so a proposal needs no simulation. Values of the parameter are offsets
from the centre of the window, and a *rung* is one pulse at one time.
"""

from __future__ import annotations

import math

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.physics.states import coordinates_of
from qctrl.problem.problem import Problem

# From one time to the next. The information for each unit of time is flat near its best.
_RATIO = 1.15
# Radians between the nodes of a cubic, which is then good to 1e-5.
_SPACING, _FEWEST_INTERVALS = 0.25, 16
# A minute of one core, and the bytes of the table and of the pulses that are simulated at once.
_MOST_NANOSECONDS, _MOST_BYTES, _BATCH_BYTES = 6e10, 2**30, 2**24


class Ladder:
    """The size of a table, which is checked before any of it is worked out."""

    def __init__(self, problem: Problem, pulses: Array) -> None:
        time, rate = problem.time, float(problem.dynamics.rates[1])
        self.half_width = half_width = float(problem.window_offsets[-1])
        if half_width * rate * time.dt > np.pi / 2 * (1 + 1e-9) and time.steps > 1:
            raise InputError(
                f"time.dt={time.dt:g} is the shortest sensing time, and must be at most "
                f"{np.pi / 2 / half_width / rate:.3g} to tell apart all of "
                f"window.half_width={half_width:g}"
            )
        count = math.ceil(math.log(time.steps, _RATIO)) + 1
        self.steps = np.unique(np.geomspace(1, time.steps, count).round().astype(int))
        self.times = time.edges[self.steps]
        self.rates = rate * self.times
        """The most that the state turns for each unit of the parameter."""
        needed = np.maximum(2 * half_width * self.rates / _SPACING, _FEWEST_INTERVALS)
        self.intervals = 2 ** np.ceil(np.log2(needed)).astype(int)
        size = 16 * problem.dynamics.levels**2 * len(pulses) * self.intervals.sum()
        cost = problem.simulator.engine.cost(pulses[:1], np.array([[half_width]]))[1] / 3
        if size > _MOST_BYTES or cost * len(pulses) * self.intervals[-1] > _MOST_NANOSECONDS:
            raise InputError(
                f"window.half_width={half_width:g} spans {half_width * self.rates[-1] / np.pi:.3g} "
                f"fringes, too many for adapt_time with {problem.dynamics.levels} levels and "
                f"{time.steps:,} steps; narrow it, or shorten time.total"
            )


class StateTable(Ladder):
    def __init__(self, problem: Problem, pulses: Array) -> None:
        super().__init__(problem, pulses)
        self.pulses = pulses
        tables = [one for pulse in pulses for one in self._simulated(problem, pulse)]
        self._table, self._starts = np.concatenate(tables), np.cumsum([0, *map(len, tables[:-1])])
        self._intervals = np.tile(self.intervals, len(pulses))

    def _simulated(self, problem: Problem, pulse: Array) -> list[Array]:
        """The nodes of an earlier time are among those of the last."""
        engine, finest = problem.simulator.engine, self.intervals[-1]
        offsets = self.half_width * np.linspace(-1, 1, finest + 1)[:, None]
        each = pulse.nbytes + 16 * len(self.steps) * problem.dynamics.levels**2
        batch = max(1, _BATCH_BYTES // each)
        parts: list[list[Array]] = [[] for _ in self.steps]
        pulses = np.tile(pulse, (min(batch, len(offsets)), 1, 1))
        for first in range(0, len(offsets), batch):
            own = offsets[first : first + batch]
            states = engine.evolve(pulses[: len(own)], own, engine.start, self.steps - 1)
            for rung, stride in enumerate(finest // self.intervals):
                parts[rung].append(coordinates_of(states[-first % stride :: stride, rung]).copy())
        return [np.concatenate(part) for part in parts]

    def at(self, rungs: Array, offsets: Array) -> tuple[Array, Array]:
        """The coordinates (rungs, offsets, d² − 1), and roughly their slopes."""
        intervals = self._intervals[rungs, None]
        places = (offsets / self.half_width + 1) / 2 * intervals
        below = np.minimum(places.astype(np.intp), intervals - 1)
        x, spacing = (places - below)[..., None], (2 * self.half_width / intervals)[..., None]
        below += self._starts[rungs, None]
        left, right = self._table[below], self._table[below + 1]
        rise, y = right[..., 0, :] - left[..., 0, :], 1 - x
        bend = y * (spacing * left[..., 1, :] - rise) - x * (spacing * right[..., 1, :] - rise)
        return left[..., 0, :] + x * (rise + y * bend), y * left[..., 1, :] + x * right[..., 1, :]
