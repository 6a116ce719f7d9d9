"""The mean states under classical noise anywhere in the window, with their Monte Carlo errors.

All values of the parameter share their noise realisations, so the sampled mean is a smooth function
of it. A Chebyshev series through the states and slopes at a few nodes then gives the whole window.
That leaves most of the work for the realisations.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.problem.monte_carlo import MonteCarloEstimate
from qctrl.problem.options import Sampling
from qctrl.problem.problem import Problem
from qctrl.problem.sampling import Sample, Simulation, information, sample_result
from qctrl.problem.simulator import Simulator

# The work of a table at the default `sampling.error`, in nanoseconds of `Engine.cost`. It takes
# a few seconds of one core. A lower `sampling.error` raises it, by up to this factor.
_BUDGET = 8e9
_MAX_BUDGET_FACTOR = 64.0
# `sample_result` has a limit of its own, so more work than this is done in independent parts.
_BUDGET_OF_A_PART = 3e10
# The last terms of the series must be below this, or below this share of the first sampling error.
_MAX_TAIL = 1e-5
_TAIL_SHARE = 0.01
# Limits on the nodes, and on the numbers in the states of one replicate.
_MAX_NODES = 256
_MAX_NUMBERS = 2**20
# The seeds of tables start here, so their realisations are independent of those of any result.
_FIRST_SEED = 2**48


class SamplingPlan(NamedTuple):
    """Which noise realisations a table uses, and how many."""

    seed: int = 0
    effort: float = 1.0
    """A factor on the usual work for each pulse."""


DEFAULT_PLAN = SamplingPlan()


class StateSeries(NamedTuple):
    """Chebyshev coefficients of Bloch coordinates, in the offset over the window's half-width."""

    mean: Array
    """(terms, times, d² − 1)"""
    errors: Array
    """Independent errors of `mean`, each of one standard deviation, (terms, times, errors, d² − 1).

    They stand for the sampling, the noise time step, the tolerance and the end of the series.
    """


@dataclass(frozen=True, eq=False)
class _StoppedSimulation(Simulation):
    """A simulation that returns the states after each of several numbers of steps."""

    steps: Array

    def final_states(self, simulator: Simulator) -> Array:
        """Return the mean states (rows, times, 2, d² − 1)."""
        return simulator.engine.evolve(self.pulses, self.offsets, simulator.start, self.steps - 1)


def fewest_nodes(problem: Problem, times: int) -> int:
    """Return the nodes that the fringes of the window need. Raise InputError if too many."""
    phase = problem.window_offsets[-1] * problem.dynamics.rates[1] * problem.time.total
    # A series for exp(i × phase × x) converges soon after `phase` terms, and a node gives two.
    nodes = math.ceil(phase / 2 + 2 * phase ** (1 / 3)) + 2
    _check_size(problem, nodes, times)
    return nodes


def sample_series(problem: Problem, pulse: Array, steps: Array, plan: SamplingPlan) -> StateSeries:
    """Return the mean states after these numbers of `steps` of `pulse`, over the window."""
    first_seed = _FIRST_SEED + plan.seed * 2**16
    nodes = fewest_nodes(problem, len(steps))
    while True:
        offsets = problem.window_offsets[-1] * chebyshev.chebpts1(nodes)[:, None]
        simulation = _StoppedSimulation(np.tile(pulse, (nodes, 1, 1)), offsets, steps)
        pilot = _sample_until(problem, simulation, np.inf, first_seed)
        tail = np.abs(_coefficients(problem, pilot.states.value[None])[-2:]).max()
        scatter = pilot.states.sampling_error[:, :, 0].max()
        if tail <= max(_MAX_TAIL, _TAIL_SHARE * scatter):
            break
        nodes += 1 + nodes // 4
        _check_size(problem, nodes, len(steps))

    states = pilot.states
    factor = min((Sampling().error / problem.sampling.error) ** 2, _MAX_BUDGET_FACTOR)
    budget = _BUDGET * factor * plan.effort
    if budget > pilot.cost > 0:
        parts = math.ceil(budget / _BUDGET_OF_A_PART)
        pilot_error = float(_sensitivity(simulation, states).sampling_error)
        error = pilot_error * math.sqrt(pilot.cost * parts / budget)
        first, *others = (
            _sample_until(problem, simulation, error or np.inf, first_seed + 1 + part).states
            for part in range(parts)
        )
        states = first.map(lambda *variants: np.mean(variants, axis=0), *others)

    series = _coefficients(problem, np.concatenate([states.value[None], _errors_of(states)]))
    mean = series[:, :, 0]
    # What the series leaves out is smaller than its last two terms.
    last_terms = np.eye(len(mean))[:, None, -2:, None] * mean[:, :, None]
    return StateSeries(mean, np.concatenate([series[:, :, 1:], last_terms], axis=2))


def _sample_until(
    problem: Problem, simulation: _StoppedSimulation, error: float, seed: int
) -> Sample:
    """Return the states, sampled until the standard error of their `_sensitivity` is `error`."""
    size = information(problem, None)

    def figure(states: MonteCarloEstimate) -> MonteCarloEstimate:
        """Return the sensitivity on a scale on which `error` is the relative `sampling.error`."""
        sensitivity = _sensitivity(simulation, states)
        changes = (sensitivity.variants - sensitivity.value) / error
        # The tolerance moves a state by only 5e-5, which the table carries as an error. Tightening
        # it would discard all the realisations so far.
        changes[-1] = 0
        return MonteCarloEstimate(size * (1 + problem.sampling.error * changes), states.replicates)

    return sample_result(problem, simulation, figure, seed)


def _sensitivity(simulation: _StoppedSimulation, states: MonteCarloEstimate) -> MonteCarloEstimate:
    """Return the mean of |∂ρ|²/t² over the nodes and times, up to a factor. It guides sampling."""
    return states.map(
        lambda variants: np.mean(
            np.square(variants[..., 1, :] / simulation.steps[:, None]), axis=(1, 2, 3)
        )
    )


def _errors_of(states: MonteCarloEstimate) -> Array:
    """Return vectors (errors, …) whose outer products add up to the covariance of `states`."""
    count = states.replicates
    changes = states.variants[1:] - states.value
    # This is the jackknife's covariance, times the variance (n − 1)/(n − 3) of Student's t.
    of_sampling = changes[:count] * (count - 1) / math.sqrt(count * (count - 3))
    coarsened = changes[count:-1]
    of_time_step = count * coarsened.sum(axis=0, keepdims=True) / max(len(coarsened), 1)
    return np.concatenate([of_sampling, of_time_step, changes[-1:]])


def _coefficients(problem: Problem, states: Array) -> Array:
    """Return the series (2 × nodes, times, n, size) through states (n, nodes, times, 2, size)."""
    nodes = states.shape[1]
    points = chebyshev.chebpts1(nodes)
    values = chebyshev.chebvander(points, 2 * nodes - 1)
    slopes = values[:, :-1] @ chebyshev.chebder(
        np.eye(2 * nodes), 1, 1 / problem.window_offsets[-1]
    )
    inverse = np.linalg.inv(np.stack([values, slopes], axis=1).reshape(2 * nodes, -1))
    return np.tensordot(inverse.reshape(-1, nodes, 2), states, ([1, 2], [1, 3])).swapaxes(1, 2)


def _check_size(problem: Problem, nodes: int, times: int) -> None:
    """Raise InputError if the states at so many `nodes` and `times` are too many to sample."""
    levels = problem.dynamics.levels
    if nodes > _MAX_NODES:
        raise InputError(
            f"window.half_width={problem.window_offsets[-1]:g} is too wide for estimation under "
            f"classical noise: the state must be sampled at over {_MAX_NODES} values; narrow it, "
            "or shorten time.total"
        )
    if 2 * nodes * times * levels**2 > _MAX_NUMBERS:
        raise InputError(
            f"system has {levels:,} levels, too many for estimation under classical noise with "
            f"window.half_width={problem.window_offsets[-1]:g}" + " and adapt_time" * (times > 1)
        )
