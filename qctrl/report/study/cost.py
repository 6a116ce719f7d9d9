"""How the cost of one step of each method grows with the number of time steps N."""

from __future__ import annotations

import timeit
from functools import partial

import numpy as np

from qctrl.algos.rl.a3c import A3C
from qctrl.algos.rl.plan import Plan, SharedNetwork
from qctrl.core.activity import counted
from qctrl.core.arrays import Array
from qctrl.problem.problem import Problem

STEPS = np.array([10, 30, 100, 300, 1000, 3000])
GRAPE = "GRAPE iteration"
LEARNING = "A3C epoch of 16 episodes"


def measure_costs() -> dict[str, Array]:
    """Return the seconds of one GRAPE iteration and one A3C epoch, for each N in `STEPS`.

    Each is the minimum of several timings on the default qubit.
    """
    from qctrl.algos.rl.learner import Learner
    from qctrl.algos.torch_settings import training_mode

    costs: dict[str, list[float]] = {GRAPE: [], LEARNING: []}
    with training_mode():
        for steps in counted("measuring the cost: size", STEPS.tolist()):
            problem = Problem(time={"dt": 0.1, "total": steps / 10})
            plan = Plan(A3C(workers=1, episodes=16), problem, seed=0)
            shared = SharedNetwork(plan)
            shared.weights[:] = plan.initial_weights(np.random.default_rng(0))
            pulse = np.random.default_rng(0).uniform(-1, 1, (1, steps, 3))
            gradient = partial(problem.simulator.gradient, pulse)
            costs[GRAPE].append(min(timeit.repeat(gradient, number=1, repeat=30)))
            epoch = partial(Learner(plan, shared).run_epoch, 0, 0)
            costs[LEARNING].append(min(timeit.repeat(epoch, number=1, repeat=4)))
    return {name: np.array(seconds) for name, seconds in costs.items()}


def scaling_exponent(seconds: Array) -> float:
    """Return p in cost ∝ N^p, fitted from N = 100 on, where fixed overheads have faded."""
    large = STEPS >= 100
    return float(np.polyfit(np.log(STEPS[large]), np.log(seconds[large]), 1)[0])
