"""The adaptive experiment, simulated many times over with the lab estimator's own code."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qctrl.core.activity import counted
from qctrl.core.arrays import Array
from qctrl.lab.estimation.posterior import Posterior
from qctrl.lab.estimation.rule import ProposalRule
from qctrl.lab.estimation.sampled_states import SamplingPlan
from qctrl.lab.estimation.state_table import StateTable

# The Cramér–Rao bound is averaged over at most so many of the true values.
_VALUES_FOR_BOUND = 4096
# Sums of times may differ by this share through rounding.
_ROUNDING = 1e-13
# The sampling of the simulated lab's noise may add this share to the variance of the shots. For
# that it may take between these multiples of the work of the estimator's table.
_SHARE_OF_SHOT_NOISE = 0.05
_LAB_EFFORT = (1 / 16, 4.0)
# A second peak of the posterior counts if it comes this close to the first, in log-probability.
_RIVAL_DEPTH = 3.0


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
    effective_shots: float
    """What the final `shots` count as, given the sampling error of any classical noise."""
    ambiguous: float
    """The fraction of the final posteriors that have more than one peak."""


def simulated_lab(rule: ProposalRule, budget: float, seed: int) -> StateTable:
    """Return the table of the states that the simulated lab measures.

    Under classical noise it has realisations of its own, independent of the estimator's.
    """
    table = rule.table
    if not table.is_sampled:
        return table
    problem = rule.problem
    rows = np.unique(table.first_rows(rule.pulses)) + len(table.steps) - 1
    errors = table.errors(rows, problem.window_offsets)
    # This is roughly the variance of the table over that of one shot.
    variance = np.square(errors).sum(axis=(2, 3)).mean()
    if (fixed := problem.ideal_measurement) is not None:
        variance *= fixed.outcomes
    most_shots = problem.readout.efficiency * budget / (table.times[0] + problem.time.overhead)
    effort = np.clip(variance * most_shots / _SHARE_OF_SHOT_NOISE, *_LAB_EFFORT)
    lab = table.resampled(SamplingPlan(table.plan.seed + 1 + seed, effort * table.plan.effort))
    lab.first_rows(rule.pulses)
    return lab


def simulate(
    rule: ProposalRule,
    budget: float,
    trials: int,
    truth_range: float,
    seed: int,
    tick: Callable[[], None] = lambda: None,
    lab: StateTable | None = None,
) -> Performance:
    """Simulate `trials` experiments that each take the time `budget`.

    The true values fill `truth_range` of the window, and are the same for every rule. The readout
    is as declared, so it is tested only against the final counts. `lab` defaults to a new
    `simulated_lab`.
    """
    lab = lab or simulated_lab(rule, budget, seed)
    reach = truth_range * rule.table.half_width
    truths = reach * np.random.default_rng([seed, 0]).uniform(-1, 1, trials)
    random = np.random.default_rng([seed, 1])
    times = rule.report_times(budget)
    errors = np.empty((trials, len(times)))
    shots = np.zeros(len(times))
    covered = 0
    ambiguous = 0
    effective_shots = 0.0
    for trial, truth in enumerate(counted("simulating experiment", truths.tolist())):
        history, posterior = _run_experiment(rule, lab, truth, budget, random)
        inference = posterior.inference()
        spent, taken, estimates = history.T
        latest = np.searchsorted(spent, times * (1 + _ROUNDING), "right") - 1
        errors[trial] = (estimates[latest] - truth) ** 2
        shots += taken[latest]
        covered += bool(inference.interval[0] <= truth <= inference.interval[1])
        ambiguous += inference.density.count_peaks(_RIVAL_DEPTH) > 1
        effective_shots += posterior.effective_shots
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
        effective_shots=effective_shots / trials,
        ambiguous=ambiguous / trials,
    )


def _run_experiment(
    rule: ProposalRule, lab: StateTable, truth: float, budget: float, random: np.random.Generator
) -> tuple[Array, Posterior]:
    """Return the time spent, the shots and the estimate (1 + rounds, 3), and the posterior."""
    overhead = rule.problem.time.overhead
    posterior = rule.prior()
    spent = 0.0
    shots = 0
    history = [[spent, shots, 0.0]]
    while (time_left := budget * (1 + _ROUNDING) - spent) >= lab.times[0] + overhead:
        proposal = rule.propose(posterior, trusts_readout=True, time_left=time_left)
        row = lab.row_of(proposal.pulse, proposal.time)
        state = lab.states(np.array([row]), np.array([truth]))[0, 0]
        outcomes = np.maximum(state @ lab.projection(proposal.measurement), 0)
        probabilities = rule.problem.readout.read(outcomes)
        posterior.add(
            proposal, random.multinomial(proposal.shots, probabilities / probabilities.sum())
        )
        spent += proposal.shots * (proposal.time + overhead)
        shots += proposal.shots
        density = posterior.as_declared
        history.append([spent, shots, float(density.weights @ density.points)])
    history[-1][2] = posterior.inference().density.mean
    return np.array(history), posterior
