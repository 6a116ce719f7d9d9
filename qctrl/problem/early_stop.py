"""The baseline that costs nothing: end the shot before T, while the state still has information."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.problem.baselines import Baseline
from qctrl.problem.estimates import PulseEstimates, gain
from qctrl.problem.monte_carlo import MonteCarloEstimate
from qctrl.problem.result import Result

# An earlier stop is worth a word if it gives this factor more than every baseline gives at T.
_WORTH_MENTIONING = 1.01


class EarlyStop(NamedTuple):
    baseline: Baseline
    time: float
    information: MonteCarloEstimate
    gain: MonteCarloEstimate | None
    """The result's information over this, each divided by its time with `time.overhead`."""


def best_early_stop(result: Result, is_cfi: bool) -> EarlyStop | None:
    """Return the baseline and the time before T with the most information for the time spent.

    The information is the objective's if `is_cfi`, and else F. Returns None if no baseline is
    better before T than the best one is at T.
    """
    baselines = result.baselines.contenders("objective" if is_cfi else "qfi")
    time = result.problem.time
    shots = time.edges[1:] + time.overhead
    rates = np.array([_trajectory(estimates, is_cfi) for _, estimates in baselines]) / shots
    # Of equal rates, the first is taken. A baseline with no information has only rounding errors.
    index, step = np.unravel_index(rates.argmax(), rates.shape)
    own = _information(result.estimates, is_cfi)
    if rates[index, step] <= max(
        _WORTH_MENTIONING * rates[:, -1].max(), 1e-9 * own.value / shots[-1]
    ):
        return None
    baseline = baselines[index]
    whole = baseline.estimates
    stopped = PulseEstimates(whole.problem, whole.pulse[: step + 1], result.seed)
    information = _information(stopped, is_cfi)
    in_equal_time = information.map(lambda value: value * shots[-1] / shots[step])
    factor = None if result.baselines.gain_left_out else gain(own, in_equal_time)
    return EarlyStop(baseline, stopped.duration, information, factor)


def _information(estimates: PulseEstimates, is_cfi: bool) -> MonteCarloEstimate:
    return estimates.objective_information if is_cfi else estimates.qfi


def _trajectory(estimates: PulseEstimates, is_cfi: bool) -> Array:
    """Return the information after each step, as (steps,)."""
    if not is_cfi:
        return estimates.qfim_trajectory[:, 0, 0]
    problem = estimates.problem
    return estimates.along(
        lambda states: problem.objective.information(problem, states.swapaxes(0, 1))[None]
    )
