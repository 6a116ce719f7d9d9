"""A pulse on another time grid: the mean of each control over each new step."""

from __future__ import annotations

import math

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.model.pulses import Square
from qctrl.problem.problem import Problem

# A shaped pulse is sampled at this many points in each step of the finer grid.
_POINTS_PER_STEP = 16


def step_means(problem: Problem, pulse: Array, steps: int) -> Array:
    """Return the mean controls (steps, controls) of `pulse` over this many equal steps."""
    own_steps = problem.time.steps
    points = 1 if problem.pulse.constant else _POINTS_PER_STEP * math.ceil(steps / own_steps)
    indices, fractions = np.divmod((np.arange(own_steps * points) + 0.5) / points, 1)
    samples = problem.controls_at(pulse, indices.astype(int), fractions)
    areas = np.cumsum(np.insert(samples, 0, 0, axis=0), axis=0) / len(samples)
    edges = np.linspace(0, 1, steps + 1)
    at_edges = [np.interp(edges, np.linspace(0, 1, len(areas)), area) for area in areas.T]
    return steps * np.diff(at_edges).T


def subdivided(problem: Problem, pulses: Array, substeps: int) -> tuple[Problem, Array]:
    """Return the problem and `pulses` with each step cut into this many square steps."""
    time = problem.time
    shape = Square(
        max_amplitude=problem.bounds[1][: problem.control_count],
        bandwidth=problem.pulse.bandwidth,
        response=problem.pulse.response,
    )
    means = np.array([step_means(problem, pulse, time.steps * substeps) for pulse in pulses])
    return problem.replace(pulse=shape, time=time.replace(dt=time.dt / substeps)), means


def moved_to(problem: Problem, source: Problem, pulse: Array, subject: str) -> Array:
    """Return a pulse of the problem `source` on the time grid of `problem`.

    On another grid, each new step gets the area that the pulse had there, as far as the bounds
    allow. Raise an InputError about `subject` if T or the controls differ.
    """
    count = problem.control_count
    own_controls = source.columns[: source.control_count]
    if own_controls != problem.columns[:count]:
        raise InputError(
            f"{subject} has the controls {', '.join(own_controls)}, but must have "
            f"{', '.join(problem.columns[:count])}"
        )
    if not math.isclose(source.time.total, problem.time.total, rel_tol=1e-9):
        raise InputError(
            f"{subject} lasts time.total={brief(source.time.total)}, but must last "
            f"time.total={brief(problem.time.total)}; only time.dt may differ"
        )
    if source.time.steps == problem.time.steps and source.columns == problem.columns:
        return pulse
    moved = problem.no_control()
    moved[:, :count] = 1
    areas_of_unit_amplitude = step_means(problem, moved, len(moved))
    moved[:, :count] = step_means(source, pulse, len(moved)) / areas_of_unit_amplitude
    return problem.confined(moved)
