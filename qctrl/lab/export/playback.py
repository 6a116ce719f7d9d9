"""Simulates held samples on the sensor, over all of their length."""

from __future__ import annotations

import math
import warnings
from functools import partial

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.lab.export.resampling import averaged
from qctrl.model.grids import MAX_STEPS, Time
from qctrl.model.pulses import Square
from qctrl.problem.estimates import PulseEstimates
from qctrl.problem.problem import Problem
from qctrl.problem.sampling import sample_result

# The work that one playback may take, in nanoseconds of `Engine.cost`: about two seconds.
BUDGET = 6e9
# Samples are averaged over no fewer parts of a step than this, for square and for shaped pulses.
_MIN_PARTS = 8
_MIN_PARTS_IF_SHAPED = 32
# Classical noise takes at least so many realisations.
_REALIZATIONS = 30_000


def playback(problem: Problem, controls: Array, sample_rate: float, seed: int) -> PulseEstimates:
    """Return the figures of merit of the `controls` (samples, controls), read out at their end.

    Runs of equal samples become one step. If that still leaves too many steps, neighbouring samples
    are averaged, which keeps their area.
    """
    time = problem.time
    changes = np.flatnonzero(np.diff(controls, axis=0).any(axis=1)) + 1
    run = int(np.gcd.reduce(np.append(changes, len(controls))))
    per_step = sample_rate * time.dt
    if math.isclose(per_step, round(per_step), rel_tol=1e-9):
        run = math.gcd(run, round(per_step))  # A signal may jump at the pulse's own steps.
    max_steps = _affordable_steps(problem)
    total = len(controls) / sample_rate
    try:
        played = _on_grid(problem, controls, total, min(len(controls) // run, max_steps))
    except InputError:
        # The model ends at T, or its signal jumps at times that these steps do not have.
        parts = min(max_steps // time.steps, _MIN_PARTS * math.ceil(per_step))
        played = _on_grid(problem, controls, time.total, parts * time.steps)
        if total > time.total * (1 + 1e-9):
            warnings.warn(
                f"the model cannot be simulated up to the end of the waveform at {total:g}, so the "
                f"objective as played is for a readout at time.total={time.total:g}",
                stacklevel=2,
            )
    pulse = averaged(controls, played.time.edges * sample_rate)
    return PulseEstimates(played, pulse, seed, sampler=partial(sample_result, budget=BUDGET))


def averaging_error(played: PulseEstimates, controls: Array, sample_rate: float) -> float:
    """Return the relative error of a `playback` that comes from averaging its samples.

    That error is of second order, so it is a third of the change from steps of twice the length.
    It is not estimated where the noise is sampled, and zero is returned there.
    """
    problem = played.problem
    time = problem.time
    is_averaged = not np.allclose(played.pulse[_steps_of(controls, time, sample_rate)], controls)
    if not is_averaged or problem.dynamics.is_sampled or time.steps < 2:
        return 0.0
    try:
        coarse = _on_grid(problem, controls, time.total, time.steps // 2)
    except InputError:
        return 0.0  # The signal jumps within those steps.
    pulse = averaged(controls, coarse.time.edges * sample_rate)
    fine = played.objective_information.value
    change = PulseEstimates(coarse, pulse, played.seed).objective_information.value - fine
    return float(abs(change / fine) / 3) if fine else 0.0


def _steps_of(controls: Array, time: Time, sample_rate: float) -> Array:
    """Return the step of `time` in which the middle of each sample lies."""
    middles = (np.arange(len(controls)) + 0.5) / sample_rate
    return np.minimum(middles // time.dt, time.steps - 1).astype(np.intp)


def _on_grid(problem: Problem, controls: Array, total: float, steps: int) -> Problem:
    """Return `problem` with square pulses as strong as `controls`, on another grid in time."""
    square = Square(
        max_amplitude=tuple(np.abs(controls).max(axis=0).tolist()),
        bandwidth=problem.pulse.bandwidth,
        response=problem.pulse.response,
    )
    window = problem.window
    if len(problem.unknown_values) == 1:  # The default window depends on T.
        window = window.replace(half_width=float(problem.window_offsets[-1]))
    time = problem.time.replace(total=total, dt=total / steps)
    return problem.replace(time=time, pulse=square, window=window, fit=None)


def _affordable_steps(problem: Problem) -> int:
    """Return the largest number of steps that a playback of this problem may have."""
    simulator = problem.simulator
    segments, nanoseconds = simulator.engine.cost(problem.no_control()[None], simulator.points)
    per_segment = nanoseconds / segments * len(simulator.points)
    if problem.dynamics.is_sampled:
        per_segment *= _REALIZATIONS / simulator.engine.realizations
    parts = _MIN_PARTS if problem.pulse.constant else _MIN_PARTS_IF_SHAPED
    return int(min(max(BUDGET / per_segment / 2, parts * problem.time.steps), MAX_STEPS))
