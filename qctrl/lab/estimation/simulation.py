"""The adaptive experiment, simulated many times over with the lab estimator's own rules."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qctrl.core.arrays import Array
from qctrl.lab.estimation.posterior import infer
from qctrl.lab.estimation.whole_pulse_rule import Designer, Likelihood, grouped, normalised
from qctrl.physics.states import coordinates_of

# Trials go through together while their posteriors hold no more than this many numbers.
_BATCH_SIZE = 2**21


@dataclass(frozen=True)
class Performance:
    """Each array has one entry for each round."""

    shots: Array
    """Taken so far."""
    time: Array
    """Spent so far, with the overhead."""
    mse: Array
    mse_error: Array
    """The standard error of `mse`."""
    median_squared_error: Array
    cramer_rao: Array
    """The mean of 1/(nF) over the true values, where F is that of the pulse made for the truth."""
    coverage: float
    """The fraction of final 95% intervals that hold the truth."""


def true_values(half_width: float, trials: int, seed: int) -> Array:
    return half_width * np.random.default_rng([seed, 0]).uniform(-1, 1, trials)


def schedule(designer: Designer, shots: int) -> list[int]:
    rounds: list[int] = []
    while (left := shots - sum(rounds)) > 0:
        planned, checks, _ = designer.next_round(rounds)
        rounds.append(left if left < (1 if checks else 1.5) * planned else planned)
    return rounds


def simulate(
    designer: Designer,
    shots: int,
    trials: int,
    truth_range: float,
    seed: int,
    tick: Callable[[], None] = lambda: None,
) -> Performance:
    """The true values fill `truth_range` of the window, and are the same for every designer."""
    truths = true_values(truth_range * designer.half_width, trials, seed)
    random, grid, rounds = (
        np.random.default_rng([seed, 1]),
        designer.grid(shots),
        schedule(designer, shots),
    )
    batches = np.array_split(truths, min(trials, -(-trials * len(grid) // _BATCH_SIZE)))
    outcomes = [_run(designer, grid, rounds, batch, random, tick) for batch in batches]
    errors, covered = (np.concatenate(parts, axis=-1) for parts in zip(*outcomes, strict=True))

    problem = designer.problem
    states = problem.simulator.final(designer.pulses, designer.anchors[:, None])
    if problem.fixed_measurement is None:
        information = problem.readout.best_observables(coordinates_of(states))[0]
    else:
        information = problem.objective.information(
            problem, problem.simulator.for_objective(states)
        )
    inverse = np.mean(1 / np.maximum(np.interp(truths, designer.anchors, information), 1e-300))
    return Performance(
        shots=np.cumsum(rounds),
        time=np.cumsum(rounds) * (problem.time.total + problem.time.overhead),
        mse=errors.mean(axis=1),
        mse_error=errors.std(axis=1, ddof=1) / np.sqrt(trials),
        median_squared_error=np.median(errors, axis=1),
        cramer_rao=inverse / np.cumsum(rounds),
        coverage=float(covered.mean()),
    )


def _run(
    designer: Designer,
    grid: Array,
    rounds: list[int],
    truths: Array,
    random: np.random.Generator,
    tick: Callable[[], None],
) -> tuple[Array, Array]:
    """The squared errors (rounds, trials), and whether each final interval holds its truth.

    The readout here is as declared, so errors of it are looked for only in the final counts.
    """
    log_likelihoods = np.zeros((len(truths), len(grid)))
    posteriors, errors = normalised(log_likelihoods), np.empty((len(rounds), len(truths)))
    played: list[list[tuple[Likelihood, Array]]] = [[] for _ in truths]
    for number, shots in enumerate(rounds):
        upcoming = designer.next_round(rounds[:number])._replace(shots=shots)
        for index, (rows,) in grouped(designer.choose(grid, posteriors, upcoming)):
            likelihood = designer.likelihood(index, upcoming.reverse)
            chances = likelihood(truths[rows])
            counts = random.multinomial(shots, chances / chances.sum(axis=1, keepdims=True))
            log_likelihoods[rows] += counts @ np.log(likelihood(grid)).T
            for row, seen in zip(rows, counts, strict=True):
                played[row].append((likelihood, seen))
        posteriors = normalised(log_likelihoods)
        errors[number] = (posteriors @ grid - truths) ** 2
        tick()
    covered = np.empty(len(truths), bool)
    for row, truth in enumerate(truths):
        parts, all_counts = zip(*played[row], strict=True)
        joined, table = Likelihood.joined(parts), np.array(all_counts, float)
        known = infer(grid, log_likelihoods[row], joined, table, designer.calibrated)
        errors[-1, row] = (known.mean - truth) ** 2
        covered[row] = known.interval[0] <= truth <= known.interval[1]
    return errors, covered
