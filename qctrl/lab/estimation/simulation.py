"""The adaptive experiment, simulated many times over with the lab estimator's own code."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qctrl.core.activity import counted
from qctrl.core.arrays import Array
from qctrl.lab.estimation.posterior import Inference
from qctrl.lab.estimation.rule import ProposalRule

# The Cramér–Rao bound is averaged over at most so many of the true values.
_VALUES_FOR_BOUND = 4096
# Sums of times may differ by this share through rounding.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Performance:
    """The estimator's error against the time spent. Each array has an entry for each point."""

    shots: Array
    """The shots taken so far."""
    time: Array
    """The time spent so far, with the overhead."""
    mse: Array
    mse_error: Array
    """The standard error of `mse`."""
    median_squared_error: Array
    cramer_rao: Array
    """The mean of 1/(nF) over the true values, where F is that of the pulse made for the truth."""
    coverage: float
    """The fraction of the final 95% intervals that hold the truth."""
    coverage_error: float
    """The standard error of `coverage`."""


def simulate(
    rule: ProposalRule,
    budget: float,
    trials: int,
    truth_range: float,
    seed: int,
    tick: Callable[[], None] = lambda: None,
) -> Performance:
    """Simulate `trials` experiments that each take the time `budget`.

    The true values fill `truth_range` of the window, and are the same for every rule. The readout
    is as declared, so it is tested only against the final counts.
    """
    reach = truth_range * rule.table.half_width
    truths = reach * np.random.default_rng([seed, 0]).uniform(-1, 1, trials)
    random = np.random.default_rng([seed, 1])
    times = rule.report_times(budget)
    errors = np.empty((trials, len(times)))
    shots = np.zeros(len(times))
    covered = 0
    for trial, truth in enumerate(counted("simulating experiment", truths.tolist())):
        history, inference = _run_experiment(rule, truth, budget, random)
        spent, taken, estimates = history.T
        latest = np.searchsorted(spent, times * (1 + _ROUNDING), "right") - 1
        errors[trial] = (estimates[latest] - truth) ** 2
        shots += taken[latest]
        covered += bool(inference.interval[0] <= truth <= inference.interval[1])
        tick()

    shots /= trials
    rates = rule.information_rates(truths[:_VALUES_FOR_BOUND])
    # Agresti and Coull's two extra hits and misses keep the error above 0 if all intervals hold.
    share = (covered + 2) / (trials + 4)
    return Performance(
        shots=shots.astype(int) if np.all(shots == shots.round()) else shots,
        time=times,
        mse=errors.mean(axis=0),
        mse_error=errors.std(axis=0, ddof=1) / np.sqrt(trials),
        median_squared_error=np.median(errors, axis=0),
        cramer_rao=np.mean(1 / np.maximum(rates, 1e-300)) / times,
        coverage=covered / trials,
        coverage_error=float(np.sqrt(share * (1 - share) / (trials + 4))),
    )


def _run_experiment(
    rule: ProposalRule, truth: float, budget: float, random: np.random.Generator
) -> tuple[Array, Inference]:
    """Return the time spent, the shots and the estimate (1 + rounds, 3), and the inference."""
    table = rule.table
    overhead = rule.problem.time.overhead
    posterior = rule.prior()
    spent = 0.0
    shots = 0
    history = [[spent, shots, 0.0]]
    while (time_left := budget * (1 + _ROUNDING) - spent) >= table.times[0] + overhead:
        proposal = rule.propose(posterior, trusts_readout=True, time_left=time_left)
        row = table.row_of(proposal.pulse, proposal.time)
        state = table.states(np.array([row]), np.array([truth]))[0, 0]
        outcomes = np.maximum(state @ table.projection(proposal.measurement), 0)
        probabilities = rule.problem.readout.read(outcomes)
        posterior.add(
            proposal, random.multinomial(proposal.shots, probabilities / probabilities.sum())
        )
        spent += proposal.shots * (proposal.time + overhead)
        shots += proposal.shots
        density = posterior.as_declared
        history.append([spent, shots, float(density.weights @ density.points)])
    inference = posterior.inference()
    history[-1][2] = inference.density.mean
    return np.array(history), inference
