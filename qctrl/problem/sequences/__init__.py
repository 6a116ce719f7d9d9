"""The standard sequences of π pulses, at the bound of the controls and timed to the signal."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.problem.problem import Problem, cached_per_problem
from qctrl.problem.simulator import ROUGH_TOLERANCE, SEQUENCES_STREAM
from qctrl.quantum.matrices import MAX_LEVELS_WITH_JUMPS

Kind = Literal["ramsey", "hahn", "cpmg", "xy8", "best"]

# The axis of each pulse in turn: 0 is the first control that flips the signal, and 1 the second.
_AXES = {"hahn": [0], "cpmg": [0], "xy8": [0, 1, 0, 1, 1, 0, 1, 0]}
_TITLES = {"ramsey": "Ramsey", "hahn": "Hahn", "cpmg": "CPMG", "xy8": "XY8"}
# Zeros of the signal are looked for at this many times in each step.
_SAMPLES_PER_STEP = 32
# The candidates that overlap most with the signal are screened with a few noise realisations. The
# finalists are then ranked with the problem's full number.
_MAX_CANDIDATES = 48
_MAX_FINALISTS = 8
_SCREENING_REALIZATIONS = 32


class PulseSequence(NamedTuple):
    """A standard sequence: its kind, its number of π pulses, and its controls (steps, columns)."""

    kind: str
    pulse_count: int
    pulse: Array

    @property
    def title(self) -> str:
        """The name to show, such as "XY8, 16 pulses"."""
        return _TITLES[self.kind] + (f", {self.pulse_count} pulses" if self.pulse_count > 1 else "")


def baseline_sequences(problem: Problem) -> list[PulseSequence]:
    """Return the best standard sequences, best first. They are found once for each problem.

    The list is empty unless the sensor has a changing signal or classical noise, because a π pulse
    could otherwise only cancel the signal.
    """
    return list(_baselines(problem))


@cached_per_problem
def _baselines(problem: Problem) -> list[PulseSequence]:
    dynamics = problem.dynamics
    applies = dynamics.ensemble is not None or dynamics.signals.frequency > 0
    return ranked_sequences(problem, "best", None) if applies and _pi_pulses(problem) else []


def ranked_sequences(problem: Problem, kind: Kind, pulses: int | None) -> list[PulseSequence]:
    """Return the best few sequences of this `kind` and number of `pulses`, best first."""
    found = candidate_sequences(problem, kind, pulses)
    simulator = problem.simulator_at(ROUGH_TOLERANCE)
    rounds = ((_SCREENING_REALIZATIONS, _MAX_FINALISTS), (problem.sampling.members, None))
    for realizations, kept in rounds:
        drawn = simulator.drawn(realizations, 0, SEQUENCES_STREAM, matched=True)
        scores = np.array([drawn.score(sequence.pulse[None])[0] for sequence in found])
        found = [found[index] for index in np.argsort(-scores, kind="stable")[:kept]]
    return found


def candidate_sequences(problem: Problem, kind: Kind, pulses: int | None) -> list[PulseSequence]:
    """Return the sequences of this `kind` and number of `pulses` that are worth simulating.

    Raise InputError if no such sequence fits the problem.
    """
    allows_ramsey = kind in ("ramsey", "best") and not pulses
    ramsey = [PulseSequence("ramsey", 0, problem.no_control())] if allows_ramsey else []
    if ramsey and (kind == "ramsey" or not _pi_pulses(problem)):
        return ramsey
    request = f"algo.kind={kind}" + (f" algo.pulses={pulses}" if pulses is not None else "")
    pi_pulses = _pi_pulses(problem)
    if len(pi_pulses) < (2 if kind == "xy8" else 1):
        needed = "two controls" if kind == "xy8" else "a control"
        raise InputError(
            f"{request} needs {needed} whose π pulse flips the signal, as x and y do for a signal "
            f"along z; this system has {len(pi_pulses)}"
        )
    axis_count = 2 if kind in ("xy8", "best") else 1
    longest = max(length for _, length in pi_pulses[:axis_count])
    timings = list(_timings(problem, longest, 1 if kind == "hahn" and not pulses else pulses))
    found = [
        PulseSequence(name, len(centers), pulse)
        for centers in timings
        for name, axes in _AXES.items()
        if kind in (name, "best")
        and _allows_count(name, len(centers), kind)
        and max(axes) < len(pi_pulses)
        if (pulse := _build_pulse(problem, centers, [pi_pulses[axis] for axis in axes])) is not None
    ]
    if not found and not ramsey:
        raise InputError(
            f"{request} does not fit: a π pulse takes {longest:.4g} of time.total="
            f"{problem.time.total:g} at the bound of the controls; Ramsey has no pulses, Hahn one, "
            "and XY8 a multiple of 8"
        )
    return ramsey + found[:_MAX_CANDIDATES]


def _allows_count(name: str, count: int, kind: Kind) -> bool:
    """Return whether the sequence `name` may have `count` pulses, if `kind` was asked for."""
    if name == "cpmg":
        return count > 1 or kind == "cpmg"
    return count == 1 if name == "hahn" else count % len(_AXES[name]) == 0


def factorize_signal(problem: Problem) -> tuple[Array, Array, Array]:
    """Return times (n,), f (n,) and B (d, d), such that f(t) B best fits the generator G(t).

    G is the generator of the first unknown.
    """
    dynamics = problem.dynamics
    time = problem.time
    samples_per_step = max(2, min(_SAMPLES_PER_STEP, 200_000 // time.steps))
    times = (np.arange(time.steps * samples_per_step) + 0.5) * time.dt / samples_per_step
    terms = [dynamics.unknowns[0].term, *dynamics.signals.terms]
    weights = np.column_stack([np.ones(len(times)), dynamics.signals.at(times)[1][0, 0]])
    weights = weights * [term.spread for term in terms]
    direction = np.linalg.svd(weights, full_matrices=False)[2][0]
    operators = [term.hamiltonian.toarray() / (term.spread or 1) for term in terms]
    return times, weights @ direction, np.tensordot(direction, operators, 1)


def _pi_pulses(problem: Problem) -> list[tuple[int, float]]:
    """Return (index, π-pulse duration) for each control that inverts the signal's operator."""
    dynamics = problem.dynamics
    if dynamics.levels > MAX_LEVELS_WITH_JUMPS or dynamics.unknowns[0].is_rate:
        return []
    signal = factorize_signal(problem)[2]
    signal = signal - np.trace(signal) / len(signal) * np.eye(len(signal))
    pi_pulses = []
    for k, control in enumerate(dynamics.controls.values()):
        values, vectors = np.linalg.eigh(control)
        gaps = np.diff(values)
        gap = gaps[gaps > 1e-9 * np.ptp(values)].min()
        bound = problem.bounds[1][k]
        rotation = (vectors * np.exp(-1j * math.pi / gap * values)) @ vectors.conj().T
        if bound and np.allclose(rotation @ signal @ rotation.conj().T, -signal, rtol=0, atol=1e-6):
            duration = math.pi / (gap * bound * problem.pulse.mean_envelope(widest=True))
            pi_pulses.append((k, duration))
    return pi_pulses


def _timings(problem: Problem, length: float, pulses: int | None) -> Iterator[Array]:
    """Yield candidate arrays of the centres of π pulses that last for `length`.

    The first lie on the zeros of the signal. The others are evenly spaced, in order of their
    overlap with the signal. `pulses` fixes the number of pulses, unless it is None.
    """
    times, signal, _ = factorize_signal(problem)
    total = problem.time.total
    # Each zero is interpolated linearly from the sample before it and the sample after it.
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
    max_count = int(min(total / length * (1 + 1e-9), problem.time.steps))
    areas = np.append(0, np.cumsum(signal))

    def evenly_spaced(count: int) -> Array:
        return (np.arange(count) + 0.5) * total / count

    def overlap(count: int) -> float:
        """Return |∫ f(t) s(t) dt| up to a factor, where s = ±1 changes sign at each pulse."""
        edges = np.concatenate([[0], evenly_spaced(count), [total]]) / total * len(times)
        lobes = np.diff(np.interp(edges, np.arange(len(areas)), areas))
        return float(abs(lobes[::2].sum() - lobes[1::2].sum()))

    if pulses is None:
        wanted = list(range(1, min(max_count, 4 * len(zeros) + 64) + 1))
    else:
        wanted = [pulses] if 0 < pulses <= max_count else []
    yield from map(evenly_spaced, sorted(wanted, key=overlap, reverse=True))


def _build_pulse(
    problem: Problem, centers: Array, pi_pulses: list[tuple[int, float]]
) -> Array | None:
    """Return a pulse (steps, columns) with π pulses at `centers`, or None if they do not fit.

    The entries of `pi_pulses` are used in turn. A step that a π pulse covers in part gets that
    share of the maximum amplitude, so each π pulse keeps its area.
    """
    time = problem.time
    line = problem.pulse.line
    pulse = problem.no_control()
    pulse[:, problem.control_count :] = problem.bounds[1][problem.control_count :]
    centers = centers - (0 if line is None else line.delay)
    occupancy = np.zeros(time.steps)
    for index, center in enumerate(centers):
        k, length = pi_pulses[index % len(pi_pulses)]
        if length < time.dt * (1 + 1e-9):
            # A short pulse across two steps would last twice as long, so it moves into the nearest.
            center = (min(int(center / time.dt + 1e-6), time.steps - 1) + 0.5) * time.dt
        shares = np.diff(np.clip(time.edges, center - length / 2, center + length / 2)) / time.dt
        pulse[:, k] += np.where(shares > 1e-6, shares, 0) * problem.bounds[1][k]
        occupancy += shares
    area = sum(pi_pulses[index % len(pi_pulses)][1] for index in range(len(centers))) / time.dt
    fits = occupancy.max() <= 1 + 1e-5 and occupancy.sum() >= area * (1 - 1e-5)
    confined = problem.confined(pulse)
    return confined if fits and np.allclose(confined, pulse, rtol=1e-4, atol=0) else None
