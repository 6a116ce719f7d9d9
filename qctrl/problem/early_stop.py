"""The baseline that costs nothing: end the shot before T, while the state still has information."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.problem.baselines import NO_CONTROL, Baseline, Baselines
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
    time = result.problem.time

    def rate(estimates: PulseEstimates) -> float:
        return float(_information(estimates, is_cfi).value) / (estimates.duration + time.overhead)

    at_the_end = result.baselines.best("objective" if is_cfi else "qfi").estimates
    # A baseline with no information has only rounding errors.
    to_beat = max(_WORTH_MENTIONING * rate(at_the_end), 1e-9 * rate(result.estimates))
    stops = _stopped_baselines(result, is_cfi, to_beat)
    best = max(stops, key=lambda stop: rate(stop.estimates), default=None)
    if best is None or rate(best.estimates) <= to_beat:
        return None
    duration = best.estimates.duration
    information = _information(best.estimates, is_cfi)
    shots_in_equal_time = (time.total + time.overhead) / (duration + time.overhead)
    in_equal_time = information.map(lambda value: value * shots_in_equal_time)
    own = _information(result.estimates, is_cfi)
    factor = None if result.baselines.gain_left_out else gain(own, in_equal_time)
    return EarlyStop(best, duration, information, factor)


def _stopped_baselines(result: Result, is_cfi: bool, to_beat: float) -> Iterator[Baseline]:
    """Yield the shorter shots whose information for the time spent may be above `to_beat`.

    One is a baseline that is cut short. That loses any closing pulse, and may break a cycle of
    phases. So the other is a sequence that is built for the time at which F peaks.
    """
    if (peak := _peak(result, is_cfi, to_beat)) is not None:
        (name, whole), steps = peak
        stopped = PulseEstimates(whole.problem, whole.pulse[:steps], result.seed, is_cfi)
        yield Baseline(name if stopped.has_pulses else NO_CONTROL, stopped)
    if is_cfi:
        peak = _peak(result, False, to_beat)
    elif result.baselines.sequence("qfi") is None:
        return
    if peak is None:
        return
    problem = result.baselines.problem
    try:
        shorter = problem.replace(time=problem.time.replace(total=problem.time.edges[peak[1]]))
    except InputError:  # So few steps may be too few for the pulse's other settings.
        return
    baselines = Baselines(PulseEstimates(shorter, shorter.no_control(), result.seed), None)
    sequence = baselines.sequence("objective" if is_cfi else "qfi")
    if sequence is not None and sequence.estimates.has_pulses:
        yield sequence


def _peak(result: Result, is_cfi: bool, to_beat: float) -> tuple[Baseline, int] | None:
    """Return the baseline and the number of steps that give the most for the time spent.

    Return None unless that is before T, and is more than `to_beat`.
    """
    baselines = result.baselines.contenders("objective" if is_cfi else "qfi")
    time = result.problem.time
    trajectories = np.array([_trajectory(estimates, is_cfi) for _, estimates in baselines])
    rates = trajectories / (time.edges[1:] + time.overhead)
    index, step = np.unravel_index(rates.argmax(), rates.shape)
    if step == time.steps - 1 or rates[index, step] <= to_beat:
        return None
    return baselines[index], int(step) + 1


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
