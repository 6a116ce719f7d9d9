"""What a simulation costs, from which algorithms size their defaults."""

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.engine import Engine
from qctrl.problem.problem import Problem
from qctrl.problem.simulator import ROUGH
from qctrl.quantum.states import are_kets

# The work that the engine does in a nanosecond.
_WORK_IN_A_NANOSECOND = 2.5
# A qubit that turns farther than this in a step takes hardly any longer.
_LONG_TURN = 50.0


def estimate_work(problem: Problem, typical: Array) -> float:
    """The rough cost of a gradient for a pulse whose rows are like `typical`, to size a search.

    Under classical noise it is for one member. A clock would make runs unrepeatable.
    """
    dynamics, simulator, count = (
        problem.dynamics,
        problem.simulator_at(ROUGH),
        problem.control_count,
    )
    # A batch is as slow as its narrowest and strongest pulse.
    hardest = np.concatenate([3 * typical[:count], problem.bounds[0][count:]])
    row = typical if problem.pulse.constant else hardest
    segments, nanoseconds = simulator.engine.cost(row[None, None], simulator.points)
    is_plain = type(simulator.engine) is Engine
    if is_plain and simulator.start.shape[1:] == (2, 3) and not are_kets(simulator.start):
        # For the paper's qubit, each entry of the generator counts ten times in a segment and
        # seven in a radian, and shaping triples the cost.
        segments *= 1 if problem.pulse.constant else 3
        angle = problem.time.dt * (dynamics.rates[0] + typical[:count] @ dynamics.control_rates)
        entries = 2 * np.count_nonzero(dynamics.generators.any(axis=0))
        work = entries * (10 * segments + 7 * min(angle, _LONG_TURN))
    else:
        work = _WORK_IN_A_NANOSECOND * nanoseconds / simulator.engine.realizations
    return float(len(simulator.points) * problem.time.steps * work)
