"""What a simulation costs, and how much of that each algorithm may spend by default.

Costs are estimated and not timed, since a clock would make runs unrepeatable.
"""

from enum import Enum

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.engine import Engine
from qctrl.problem.problem import Problem
from qctrl.problem.simulator import ROUGH_TOLERANCE
from qctrl.quantum.states import are_kets

# The work that the engine does in a nanosecond.
_WORK_PER_NANOSECOND = 2.5
# A qubit that turns farther than this in a step takes hardly any longer.
_MAX_COSTLY_ANGLE = 50.0


class Budget(Enum):
    """What each search may spend by default, in units of `estimate_work`."""

    GRAPE = 5e9
    """The rounds of GRAPE: a few seconds for a qubit."""
    SAMPLED_GRAPE = 4e10
    """GRAPE under classical noise: about twenty seconds."""
    CMA = 2e11
    CONDITIONED = 8e9
    A3C = 8e11
    """The simulations of a training, without the work of the network."""
    CONTROL_ERRORS = 1.5e10
    """The tuner's fit of the control errors, and again its reoptimisation: a few seconds each."""

    def affordable(self, problem: Problem, typical_row: Array, gradients_each: int = 1) -> float:
        """Return how many tasks this budget pays for, if each takes `gradients_each` gradients.

        A gradient is that of one pulse with rows like `typical_row` (columns,), under one noise
        realisation.
        """
        return self.value / (estimate_work(problem, typical_row) * gradients_each)


def estimate_work(problem: Problem, typical_row: Array) -> float:
    """Return the rough cost of a gradient for a pulse whose rows are like `typical_row` (columns,).

    Under classical noise it is the cost for one realisation.
    """
    dynamics = problem.dynamics
    simulator = problem.simulator_at(ROUGH_TOLERANCE)
    controls = problem.control_count
    # A batch is as slow as its narrowest and strongest pulse.
    hardest = np.concatenate([3 * typical_row[:controls], problem.bounds[0][controls:]])
    row = typical_row if problem.pulse.constant else hardest
    segments, nanoseconds = simulator.engine.cost(row[None, None], simulator.points)
    is_plain = type(simulator.engine) is Engine
    if is_plain and simulator.start.shape[1:] == (2, 3) and not are_kets(simulator.start):
        # For the paper's qubit, each entry of the generator counts ten times in a segment and
        # seven in a radian, and shaping triples the cost.
        segments *= 1 if problem.pulse.constant else 3
        angle = problem.time.dt * (
            dynamics.rates[0] + typical_row[:controls] @ dynamics.control_rates
        )
        entries = 2 * np.count_nonzero(dynamics.generators.any(axis=0))
        work = entries * (10 * segments + 7 * min(angle, _MAX_COSTLY_ANGLE))
    else:
        work = _WORK_PER_NANOSECOND * nanoseconds / simulator.engine.realizations
    return float(len(simulator.points) * problem.time.steps * work)
