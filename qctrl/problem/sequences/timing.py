"""The times at which the π pulses of a standard sequence may be played."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from qctrl.core.arrays import Array
from qctrl.problem.sequences.shot import Shot
from qctrl.problem.sequences.signal import overlaps, signal_zeros

# So many evenly spaced trains are tried for their overlap with the signal.
_BEST_OVERLAPS = 5
# Against classical noise, trains of these numbers of cycles are tried too.
_DECOUPLING_CYCLES = (1, 2, 4, 8, 16, 32, 64)


def max_pulse_count(shot: Shot) -> int:
    """Return the largest number of π pulses that there is time for."""
    begin, end = shot.free_interval
    count = math.floor((end - begin) / shot.duration(math.pi) + 1e-6)
    return max(0, min(count, shot.problem.time.steps))


def timings(shot: Shot, count: int | None, cycle: int) -> Iterator[Array]:
    """Yield arrays of the times at which to play the middles of the π pulses.

    The first lie on the zeros of the signal, and the others are evenly spaced. There are `count`
    pulses or, if that is None, a multiple of `cycle`.
    """
    begin, end = shot.sensing_interval
    for centers in _on_zeros(shot, count, cycle):
        yield centers - shot.delay
        if shot.problem.dynamics.ensemble is not None:
            yield _refocusing(centers, begin, end) - shot.delay
    for number in [count] if count else _promising_counts(shot, cycle):
        yield begin + (np.arange(number) + 0.5) * (end - begin) / number - shot.delay


def _on_zeros(shot: Shot, count: int | None, cycle: int) -> Iterator[Array]:
    """Yield times of arrival on the zeros of the signal.

    A pulse on a zero near either end may not fit there. It is left out, or kept to be pushed aside.
    """
    zeros = signal_zeros(shot.problem)
    half = shot.duration(math.pi) / 2 * (1 - 1e-6)
    begin, end = shot.free_interval
    first = int(np.sum(zeros - shot.delay < begin + half))
    stop = int(np.sum(zeros - shot.delay <= end - half))
    for usable in (zeros[first:stop], zeros[max(first - 1, 0) : stop], zeros[first : stop + 1]):
        number = count or len(usable) // cycle * cycle
        if count == 1 and len(usable):
            yield usable[[np.abs(usable - np.mean(shot.sensing_interval)).argmin()]]
        elif 0 < number <= len(usable):
            yield usable[:number]


def _refocusing(centers: Array, begin: float, end: float) -> Array:
    """Return the nearest times at which π pulses cancel a static detuning from `begin` to `end`."""
    signs = (-1.0) ** np.arange(len(centers) + 1)
    imbalance = signs @ np.diff(centers, prepend=begin, append=end)
    return centers - signs[:-1] * imbalance / (2 * len(centers))


def _promising_counts(shot: Shot, cycle: int) -> list[int]:
    """Return the multiples of `cycle` that are worth trying as evenly spaced pulses."""
    max_count = max_pulse_count(shot)
    counts = np.arange(cycle, max_count + 1, cycle)
    if not len(counts):
        return []
    overlap = overlaps(shot.problem, *shot.sensing_interval, max_count)[counts]
    promising = counts[np.argsort(-overlap, kind="stable")[:_BEST_OVERLAPS]].tolist()
    if shot.problem.dynamics.ensemble is not None:
        promising += [n * cycle for n in _DECOUPLING_CYCLES if n * cycle <= max_count]
    return list(dict.fromkeys(promising))
