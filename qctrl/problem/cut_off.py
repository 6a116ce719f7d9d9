"""Whether a pulse drives a cut-off oscillator so high that the cut-off changes the result."""

from __future__ import annotations

import warnings
from itertools import chain

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.engine import Engine
from qctrl.physics.pulses import Square
from qctrl.physics.standard import MOST_AT_THE_TOP, CutOffWarning
from qctrl.physics.states import populations
from qctrl.problem.problem import Problem
from qctrl.problem.simulator import ROUGH

# A state may touch the top and leave it again within a step, so a pulse of few steps is looked at
# about this many times in all.
_LOOKS = 400


def warn_if_cut_off(problem: Problem, pulse: Array) -> None:
    if not (found := problem.dynamics.oscillators):
        return
    highest = _highest(problem, pulse, np.array([oscillator.top for oscillator in found]))
    for oscillator, population in zip(found, highest, strict=True):
        if population > MOST_AT_THE_TOP:
            warnings.warn(
                f"the state reaches the top of an oscillator cut off at {oscillator.levels} "
                f"levels, with a probability of up to {population:.2g}; the figures may depend on "
                "the cut-off, so give it more levels",
                CutOffWarning,
                stacklevel=3,
            )


def _highest(problem: Problem, pulse: Array, tops: Array) -> Array:
    """The most probability that is ever in each row of `tops`."""
    time, engine = problem.time, problem.simulator_at(ROUGH).engine
    # Any other engine is tied to the steps, by its signals, noise or line.
    within = max(1, _LOOKS // time.steps) if type(engine) is Engine else 1
    if within > 1:
        steps, fractions = np.divmod((np.arange(time.steps * within) + 0.5) / within, 1)
        pulse = problem.controls_at(pulse, steps.astype(int), fractions)
        engine = Engine(problem.dynamics, Square(), time.replace(dt=time.dt / within), ROUGH)
    offsets, start = problem.simulator.no_offset, engine.start
    stretches = engine.stretches(pulse[None], offsets)
    return np.max(
        [
            (populations(states[0]) @ tops.T).max(axis=0)
            for states in chain([start[None]], stretches)
        ],
        axis=0,
    )
