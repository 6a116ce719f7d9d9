"""What a network gets beside the state, if the signal changes in time or the noise is slow.

The network must then act in time with the signal, and the mean state of an ensemble shows next to
nothing between echoes. The base pulse and the time features have a row for each step, and are
stored with the policy.
"""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array
from qctrl.problem.problem import Problem
from qctrl.problem.sequences import baseline_sequences

_HARMONICS = 4


def base_pulse_for(problem: Problem) -> Array | None:
    """Return the pulse that actions are added to: under classical noise, the best sequence.

    In slow noise, random actions alone see no signal. Without such noise or a sequence, return
    None.
    """
    best = baseline_sequences(problem)[:1] if problem.dynamics.ensemble is not None else []
    return best[0].pulse if best else None


def time_features_for(problem: Problem) -> Array:
    """Return the features (steps, features), each within ±1, that depend only on the time.

    They are the coefficients of the signals, harmonics of the time, and the base pulse. A problem
    with neither a changing signal nor a base pulse has none.
    """
    signals = problem.dynamics.signals
    time = problem.time
    base_pulse = base_pulse_for(problem)
    if not signals.frequency and base_pulse is None:
        return np.zeros((time.steps, 0), np.float32)
    times = time.edges[1:] - time.dt / 2
    values, slopes = signals.at(times)
    phases = np.outer(times / time.total, 2 * np.pi * np.arange(1, _HARMONICS + 1))
    columns = [values[0], *slopes[0], np.sin(phases), np.cos(phases)]
    if base_pulse is not None:
        # The sign that the sequence's pulses have given to the state so far matters as much.
        turns = np.cumsum(base_pulse[:, : problem.control_count], axis=0) * time.dt
        columns += [base_pulse, np.cos(turns * problem.dynamics.control_rates)]
    table = np.hstack(columns)
    table = table[:, np.ptp(table, axis=0) > 1e-9 * np.abs(table).max(axis=0)]
    return (table / np.abs(table).max(axis=0)).astype(np.float32)
