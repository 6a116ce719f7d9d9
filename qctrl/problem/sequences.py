"""The standard sequences of π pulses, at the bound of the controls and timed to the signal."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.problem.problem import Problem, cached_per_problem
from qctrl.problem.simulator import ROUGH, SEQUENCES
from qctrl.quantum.matrices import MAX_LEVELS_WITH_JUMPS

Kind = Literal["ramsey", "hahn", "cpmg", "xy8", "best"]

# The axis of each pulse in turn: 0 is the first control that flips the signal, and 1 the second.
_AXES = {"hahn": [0], "cpmg": [0], "xy8": [0, 1, 0, 1, 1, 0, 1, 0]}
_TITLES = {"ramsey": "Ramsey", "hahn": "Hahn", "cpmg": "CPMG", "xy8": "XY8"}
# Zeros of the signal are looked for at this many times in each step.
_LOOKS = 32
# So many candidates, those that match the signal best, are simulated: first with few members.
_TRIED, _FINALISTS, _FEW_REALIZATIONS = 48, 8, 32


class Sequence(NamedTuple):
    kind: str
    pulses: int
    pulse: Array

    @property
    def title(self) -> str:
        return _TITLES[self.kind] + (f", {self.pulses} pulses" if self.pulses > 1 else "")


def baselines(problem: Problem) -> list[Sequence]:
    """The best sequences, best first, for a sensor with a changing signal or classical noise.

    For any other, a π pulse could only cancel the signal.
    """
    return list(_baselines(problem))


@cached_per_problem
def _baselines(problem: Problem) -> list[Sequence]:
    dynamics = problem.dynamics
    applies = dynamics.ensemble is not None or dynamics.signals.frequency > 0
    return ranked(problem, "best", None) if applies and _flips(problem) else []


def ranked(problem: Problem, kind: Kind, pulses: int | None) -> list[Sequence]:
    """The best few of this `kind` and number of `pulses`, best first."""
    found, simulator = candidates(problem, kind, pulses), problem.simulator_at(ROUGH)
    for realizations, kept in ((_FEW_REALIZATIONS, _FINALISTS), (problem.sampling.members, None)):
        drawn = simulator.drawn(realizations, 0, SEQUENCES, matched=True)
        scores = np.array([drawn.score(one.pulse[None])[0] for one in found])
        found = [found[index] for index in np.argsort(-scores, kind="stable")[:kept]]
    return found


def candidates(problem: Problem, kind: Kind, pulses: int | None) -> list[Sequence]:
    """Raises InputError if there are none."""
    ramsey = [Sequence("ramsey", 0, problem.no_control())] * (
        kind in ("ramsey", "best") and not pulses
    )
    if ramsey and (kind == "ramsey" or not _flips(problem)):
        return ramsey
    asked = f"algo.kind={kind}" + (f" algo.pulses={pulses}" if pulses is not None else "")
    flips = _flips(problem)
    if len(flips) < 1 + (kind == "xy8"):
        raise InputError(
            f"{asked} needs {'two controls' if kind == 'xy8' else 'a control'} whose π pulse flips "
            f"the signal, as x and y do for a signal along z; this system has {len(flips)}"
        )
    longest = max(length for _, length in flips[: 1 + (kind in ("xy8", "best"))])
    timings = list(_timings(problem, longest, 1 if kind == "hahn" and not pulses else pulses))
    found = [
        Sequence(name, len(centres), pulse)
        for centres in timings
        for name, axes in _AXES.items()
        if kind in (name, "best") and _suits(name, len(centres), kind) and max(axes) < len(flips)
        if (pulse := _laid_out(problem, centres, [flips[axis] for axis in axes])) is not None
    ]
    if not found + ramsey:
        raise InputError(
            f"{asked} does not fit: a π pulse takes {longest:.4g} of time.total="
            f"{problem.time.total:g} at the bound of the controls; Ramsey has no pulses, Hahn one, "
            "and XY8 a multiple of 8"
        )
    return ramsey + found[:_TRIED]


def _suits(name: str, count: int, kind: Kind) -> bool:
    if name == "cpmg":
        return count > 1 or kind == "cpmg"
    return count == 1 if name == "hahn" else count % len(_AXES[name]) == 0


def signal_of(problem: Problem) -> tuple[Array, Array, Array]:
    """Times, and the first unknown's generator as the nearest f(t) × one operator."""
    dynamics, time = problem.dynamics, problem.time
    looks = max(2, min(_LOOKS, 200_000 // time.steps))
    times = (np.arange(time.steps * looks) + 0.5) * time.dt / looks
    terms = [dynamics.unknowns[0].term, *dynamics.signals.terms]
    weights = np.column_stack([np.ones(len(times)), dynamics.signals.at(times)[1][0, 0]])
    weights = weights * [term.spread for term in terms]
    direction = np.linalg.svd(weights, full_matrices=False)[2][0]
    operators = [term.hamiltonian.toarray() / (term.spread or 1) for term in terms]
    return times, weights @ direction, np.tensordot(direction, operators, 1)


def _flips(problem: Problem) -> list[tuple[int, float]]:
    """Each control whose π pulse turns the signal's operator round, with that pulse's length."""
    dynamics, flips = problem.dynamics, []
    if dynamics.levels > MAX_LEVELS_WITH_JUMPS or dynamics.unknowns[0].is_rate:
        return []
    signal = signal_of(problem)[2]
    signal = signal - np.trace(signal) / len(signal) * np.eye(len(signal))
    for k, control in enumerate(dynamics.controls.values()):
        values, vectors = np.linalg.eigh(control)
        gaps = np.diff(values)
        gap, bound = gaps[gaps > 1e-9 * np.ptp(values)].min(), problem.bounds[1][k]
        turn = (vectors * np.exp(-1j * math.pi / gap * values)) @ vectors.conj().T
        if bound and np.allclose(turn @ signal @ turn.conj().T, -signal, rtol=0, atol=1e-6):
            flips.append((k, math.pi / (gap * bound * problem.pulse.mean_envelope(widest=True))))
    return flips


def _timings(problem: Problem, length: float, pulses: int | None) -> Iterator[Array]:
    """The centres of the pulses: on the signal's zeros, then evenly spaced, best match first."""
    (times, signal, _), total = signal_of(problem), problem.time.total
    before = np.flatnonzero(signal[:-1] * signal[1:] < 0)
    zeros = times[before] + (times[1] - times[0]) * signal[before] / (
        signal[before] - signal[before + 1]
    )
    zeros = zeros[(zeros >= length / 2 * (1 - 1e-6)) & (zeros <= total - length / 2 * (1 - 1e-6))]
    if pulses is None:
        counts = {len(zeros), len(zeros) // 8 * 8}
        yield from (zeros[:count] for count in sorted(counts - {0}, reverse=True))
    elif pulses == 1 and len(zeros):
        yield zeros[np.abs(zeros - total / 2).argmin()][None]
    elif 0 < pulses <= len(zeros):
        yield zeros[:pulses]
    most = int(min(total / length * (1 + 1e-9), problem.time.steps))
    areas = np.append(0, np.cumsum(signal))

    def even(count: int) -> Array:
        return (np.arange(count) + 0.5) * total / count

    def match(count: int) -> float:
        edges = np.concatenate([[0], even(count), [total]]) / total * len(times)
        lobes = np.diff(np.interp(edges, np.arange(len(areas)), areas))
        return float(abs(lobes[::2].sum() - lobes[1::2].sum()))

    wanted = (
        range(1, min(most, 4 * len(zeros) + 64) + 1)
        if pulses is None
        else [pulses] * (0 < pulses <= most)
    )
    yield from map(even, sorted(wanted, key=match, reverse=True))


def _laid_out(problem: Problem, centres: Array, flips: list[tuple[int, float]]) -> Array | None:
    """A step gets the share of the bound that it has of a pulse, so each pulse keeps its area."""
    pulse, time, line = problem.no_control(), problem.time, problem.pulse.line
    pulse[:, problem.control_count :] = problem.bounds[1][problem.control_count :]
    centres, busy = centres - (0 if line is None else line.delay), np.zeros(time.steps)
    for index, centre in enumerate(centres):
        k, length = flips[index % len(flips)]
        if length < time.dt * (1 + 1e-9):
            # Shared between two steps it would last twice as long, so it takes the nearest.
            centre = (min(int(centre / time.dt + 1e-6), time.steps - 1) + 0.5) * time.dt
        shares = np.diff(np.clip(time.edges, centre - length / 2, centre + length / 2)) / time.dt
        pulse[:, k] += np.where(shares > 1e-6, shares, 0) * problem.bounds[1][k]
        busy += shares
    area = sum(flips[index % len(flips)][1] for index in range(len(centres))) / time.dt
    fits = busy.max() <= 1 + 1e-5 and busy.sum() >= area * (1 - 1e-5)
    confined = problem.confined(pulse)
    return confined if fits and np.allclose(confined, pulse, rtol=1e-4, atol=0) else None
