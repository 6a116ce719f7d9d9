"""The experiment with adapted times, simulated many times over by the lab estimator's own code."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qctrl.core.activity import counted
from qctrl.core.arrays import Array
from qctrl.lab.estimation.adapted_time_rule import Timing, information_of
from qctrl.lab.estimation.simulation import Performance, true_values
from qctrl.lab.estimation.state_table import StateTable
from qctrl.problem.problem import Problem

# The points of a curve, and the true values that its Cramér–Rao bound is averaged over.
_POINTS, _FOR_THE_BOUND = 25, 64


def simulate_timed(
    problem: Problem, table: StateTable, budget: float, trials: int, truth_range: float, seed: int,
    tick: Callable[[], None] = lambda: None,
) -> Performance:  # fmt: skip
    """Each trial may take the time `budget`."""
    truths = true_values(truth_range * table.half_width, trials, seed)
    durations, random = table.times + problem.time.overhead, np.random.default_rng([seed, 1])
    times = np.geomspace(min(4 * durations[0], budget), budget, _POINTS)
    errors, shots, covered = np.empty((trials, _POINTS)), np.zeros(_POINTS), 0
    for trial, truth in enumerate(counted("simulating experiment", truths.tolist())):
        experiment = Timing(problem, table)
        spent, taken, means = _run(experiment, truth, budget, random).T
        latest = np.searchsorted(spent, times * (1 + 1e-12), "right") - 1
        errors[trial], shots = (means[latest] - truth) ** 2, shots + taken[latest] / trials
        low, high = experiment.posterior.interval()
        covered += low <= truth <= high
        tick()

    rungs = np.arange(len(table.pulses) * len(durations))
    states = np.stack(table.at(rungs, truths[:_FOR_THE_BOUND]), axis=2)
    information = np.array([information_of(problem, one)[0] for one in states])
    rates = (information / np.tile(durations, len(table.pulses))[:, None]).max(axis=0)
    return Performance(
        shots=shots,
        time=times,
        mse=errors.mean(axis=0),
        mse_error=errors.std(axis=0, ddof=1) / np.sqrt(trials),
        median_squared_error=np.median(errors, axis=0),
        cramer_rao=np.mean(1 / np.maximum(rates, 1e-300)) / times,
        coverage=float(covered / trials),
    )


def _run(experiment: Timing, truth: float, budget: float, random: np.random.Generator) -> Array:
    """The time spent, the shots and the estimate: at the start, and after each round."""
    table, overhead, rows = experiment.table, experiment.problem.time.overhead, [(0.0, 0, 0.0)]
    states = table.at(np.arange(len(table.pulses) * len(table.times)), np.array([truth]))[0]
    while (left := budget - experiment.spent) >= table.times[0] + overhead:
        proposal = experiment.propose(longest=left - overhead)
        shots = max(1, min(proposal.shots, int(left / (proposal.time + overhead))))
        chances = np.maximum(
            proposal.measurement.probabilities(states[experiment.rung_of(proposal)])[0], 0
        )
        experiment.add(proposal, random.multinomial(shots, chances / chances.sum()))
        rows.append((experiment.spent, rows[-1][1] + shots, experiment.posterior.mean))
    return np.array(rows)
