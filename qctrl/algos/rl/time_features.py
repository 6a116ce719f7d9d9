"""What a network is given beside the state, where the sensor changes in time or its noise is slow.

It must then act in time with the signal, and the mean state of an ensemble shows next to nothing
between echoes. Both tables have a row for each step, and are stored with the policy.
"""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array
from qctrl.problem.problem import Problem
from qctrl.problem.sequences import baselines

_HARMONICS = 4


def guide_for(problem: Problem) -> Array | None:
    """The pulse that actions are added to. In slow noise, random actions alone see no signal."""
    best = baselines(problem)[:1] if problem.dynamics.ensemble is not None else []
    return best[0].pulse if best else None


def time_features_for(problem: Problem) -> Array:
    """The coefficients of the signals, the guide, and harmonics of the time, each within ±1."""
    signals, time, guide = problem.dynamics.signals, problem.time, guide_for(problem)
    if not signals.frequency and guide is None:
        return np.zeros((time.steps, 0), np.float32)
    times = time.edges[1:] - time.dt / 2
    values, slopes = signals.at(times)
    phases = np.outer(times / time.total, 2 * np.pi * np.arange(1, _HARMONICS + 1))
    columns = [values[0], *slopes[0], np.sin(phases), np.cos(phases)]
    if guide is not None:
        # The sign that the guide's pulses have given to the state so far matters as much.
        turns = np.cumsum(guide[:, : problem.control_count], axis=0) * time.dt
        columns += [guide, np.cos(turns * problem.dynamics.control_rates)]
    table = np.hstack(columns)
    table = table[:, np.ptp(table, axis=0) > 1e-9 * np.abs(table).max(axis=0)]
    return (table / np.abs(table).max(axis=0)).astype(np.float32)
