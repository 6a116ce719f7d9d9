"""What a simulation costs, from which algorithms size their defaults."""

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.shaping import Shaper
from qctrl.problem.problem import Problem
from qctrl.problem.simulator import ROUGH


def estimate_work(problem: Problem, typical: Array) -> float:
    """The rough cost of scoring a pulse whose rows are like `typical`, to size a search.

    The unit is one multiplication on the qubit path. A clock would make runs unrepeatable.
    """
    dynamics, count, segments = problem.dynamics, problem.control_count, problem.time.steps
    points, blocks = problem.objective.offsets(problem), 1 + len(dynamics.unknowns)
    angle = problem.time.total * (dynamics.rates[0] + typical[:count] @ dynamics.control_rates)
    if not problem.pulse.constant:
        # A batch is as slow as its narrowest and strongest pulse, and shaping triples the cost.
        hardest = np.concatenate([3 * typical[:count], problem.bounds[0][count:]])
        segments *= 6 * Shaper(problem, ROUGH).substeps(hardest[None, None], points)
    entries = np.count_nonzero(dynamics.generators.any(axis=0)) * blocks
    slowness = 1 if (dynamics.levels, blocks) == (2, 2) else 4
    return float(len(points) * slowness * entries * (10 * segments + 7 * angle))
