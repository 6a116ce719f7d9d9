"""Chooses the best standard sequences by simulation.

The choice is made in stages, each among the best of the one before: the times of the π pulses,
their pattern and common phase, and the closing pulse. So the number of simulations is bounded.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from qctrl.core.errors import InputError
from qctrl.problem.oscillation import signal_oscillates
from qctrl.problem.problem import Problem, cached_per_problem
from qctrl.problem.sampling import information
from qctrl.problem.sequences.drive import can_have_sequences, find_drives
from qctrl.problem.sequences.patterns import (
    CYCLES,
    TITLES,
    allows_count,
    needs_two_axes,
    pattern_phases,
)
from qctrl.problem.sequences.sequence import PulseSequence
from qctrl.problem.sequences.shot import Rotation, Shot, has_ideal_probe
from qctrl.problem.sequences.timing import max_pulse_count, timings
from qctrl.problem.simulator import ROUGH_TOLERANCE, SEQUENCES_STREAM

Kind = Literal["ramsey", "hahn", "cpmg", "xy4", "xy8", "xy16", "best"]

# The numbers of sequences that go on from the choice of times, and from that of phases.
_TIMINGS_KEPT = 3
_FINALISTS = 6
# The noise realisations for coarse choices, and for close ones.
_FEW_REALIZATIONS = 32
_MORE_REALIZATIONS = 128
# The last ranking has up to this multiple of `sampling.members`, within a budget in nanoseconds of
# `Engine.cost`, which is under a second.
_MAX_FINAL_MULTIPLE = 8
_FINAL_BUDGET = 3e9
# A later candidate, which is the less usual one, must be better by this share to come first.
_MARGIN = 3e-3
_EIGHTH_TURNS = np.arange(8) * math.pi / 4
# The phase of the last pulse is refined by these steps.
_PHASE_REFINEMENTS = (math.pi / 8, math.pi / 16, math.pi / 32)


def baseline_sequences(problem: Problem) -> list[PulseSequence]:
    """Return the best standard sequences, best first. They are found once for each problem.

    π pulses are tried only with a changing signal or classical noise, since they could otherwise
    only cancel the signal. Without them the list holds the Ramsey sequence, if the probe or the
    measurement needs a π/2 pulse. It is empty if the signal oscillates and no π pulse fits.
    """
    return list(_baselines(problem))


@cached_per_problem
def _baselines(problem: Problem) -> list[PulseSequence]:
    dynamics = problem.dynamics
    if not can_have_sequences(problem):
        return []
    if dynamics.signals.frequency > 0 or dynamics.ensemble is not None:
        candidates = _timed_candidates(problem, "best", None, None)
        if any(len(sequence.centers) for sequence in candidates):
            return _ranked(problem, candidates, "best")
        if signal_oscillates(problem):
            return []
    if problem.ideal_measurement is None and has_ideal_probe(problem):
        return []
    ramsey = _ranked(problem, _timed_candidates(problem, "ramsey", None, None), "ramsey")
    return [sequence for sequence in ramsey[:1] if len(sequence.table)]


def ranked_sequences(
    problem: Problem,
    kind: Kind,
    pulses: int | None,
    phase_steps: int | None = None,
    aligned: bool = False,
) -> list[PulseSequence]:
    """Return the best few sequences of this `kind` and number of π `pulses`, best first.

    Their phases are multiples of 2π/`phase_steps`, if that is given. With `aligned`, each pulse
    takes the fewest steps that can hold it. The list is empty if the system has no π pulses and
    none are asked for, since Ramsey's sequence is then no control.
    """
    return _ranked(problem, checked_candidates(problem, kind, pulses, phase_steps, aligned), kind)


def checked_candidates(
    problem: Problem, kind: Kind, pulses: int | None, phase_steps: int | None, aligned: bool
) -> list[PulseSequence]:
    """Return the sequences with which the choice begins. Raise InputError if there can be none."""
    request = f"algo.kind={kind}" + (f" algo.pulses={pulses}" if pulses is not None else "")
    if kind != "best" and pulses is not None and not allows_count(kind, pulses):
        rule = {"ramsey": "no π pulses", "hahn": "one π pulse", "cpmg": "at least one π pulse"}
        multiple = f"a multiple of {len(CYCLES[kind])} π pulses"
        raise InputError(f"{request} does not fit: {TITLES[kind]} has {rule.get(kind, multiple)}")
    drives = find_drives(problem)
    if not drives and kind in ("ramsey", "best") and not pulses:
        return []
    if not drives:
        raise InputError(
            f"{request} needs a control whose π pulse flips the signal, as x and y do for a signal "
            "along z; this system has none"
        )
    if kind != "best" and needs_two_axes(kind):
        if not drives[0].has_two_axes:
            raise InputError(
                f"{request} needs two controls whose π pulses flip the signal, as x and y do for a "
                "signal along z; this system has one"
            )
        if phase_steps is not None and phase_steps % 4:
            raise InputError(
                f"{request} has pulses at 90°, so algo.phase_steps={phase_steps} must be a "
                "multiple of 4"
            )
    candidates = _timed_candidates(problem, kind, pulses, phase_steps)
    if allowed := [sequence for sequence in candidates if sequence.is_aligned or not aligned]:
        return allowed
    if candidates:
        raise InputError(
            f"{request} does not fit with each pulse in steps of its own, as algo.optimize needs; "
            f"shorten time.dt={problem.time.dt:g}"
        )
    if kind == "best" and pulses is None and not aligned:
        return []  # There is no time for any pulse, so the best sequence is no control.
    shot = Shot(problem, drives[0])
    begin, end = shot.free_interval
    raise InputError(
        f"{request} does not fit: a π pulse takes {shot.duration(math.pi):.4g} at the bound of the "
        f"controls, and any π/2 pulses, delay and zero ends leave {max(end - begin, 0):.4g} of "
        f"time.total={problem.time.total:g}. That is room for {max_pulse_count(shot)} π pulses, "
        "with at most one in each step"
    )


def _timed_candidates(
    problem: Problem, kind: Kind, pulses: int | None, phase_steps: int | None
) -> list[PulseSequence]:
    """Return a sequence for each timing that fits, with the most robust pattern that it allows."""
    count = {"ramsey": 0, "hahn": 1}.get(kind, pulses)
    candidates = []
    for drive in find_drives(problem):
        shot = Shot(problem, drive.with_phase_steps(phase_steps))
        trains = [np.zeros(0)] if count == 0 or (count is None and kind == "best") else []
        if count != 0:
            trains += timings(shot, count, 1 if kind == "best" else len(CYCLES[kind]))
        for centers in trains:
            names = _patterns(shot, kind, len(centers))
            if names and len(centers) <= max_pulse_count(shot):
                phases = pattern_phases(names[-1], len(centers)) + shot.probe_phase
                candidates += [
                    PulseSequence(shot, names[-1], centers, phases, is_aligned)
                    for is_aligned in (True, False)
                ]
    closing = Rotation(math.pi / 2, 0.0)
    return [
        sequence
        for sequence in candidates
        if replace(sequence, closing=closing if sequence.shot.needs_closing else None).fits
    ]


def _patterns(shot: Shot, kind: Kind, count: int) -> list[str]:
    """Return the names of the patterns for `count` π pulses, from the simplest on.

    Where any `kind` will do, the last cycle of a pattern may be cut short.
    """
    if kind != "best":
        names: list[str] = [kind]
    elif count <= 1:
        names = ["hahn" if count else "ramsey"]
    else:
        names = [name for name in ("cpmg", "xy4", "xy8", "xy16") if count > len(CYCLES[name]) / 2]
    return [name for name in names if shot.drive.has_two_axes or not needs_two_axes(name)]


def _ranked(problem: Problem, candidates: list[PulseSequence], kind: Kind) -> list[PulseSequence]:
    """Return the best complete sequences that have the timings of `candidates`, best first."""
    timed = _shortlist(candidates, _FEW_REALIZATIONS, _TIMINGS_KEPT)
    phased = [variant for sequence in timed for variant in _phase_variants(sequence, kind)]
    phased = _shortlist(phased, _FEW_REALIZATIONS, 4 * _FINALISTS)
    finalists = _shortlist(phased, _MORE_REALIZATIONS, _FINALISTS)
    if problem.ideal_measurement is not None:
        finalists = [ending for sequence in finalists for ending in _best_endings(sequence)]
    return _sorted(finalists, _final_realizations(problem, finalists))[:_FINALISTS]


def _final_realizations(problem: Problem, finalists: list[PulseSequence]) -> int:
    """Return `sampling.members`, or a multiple if that is cheap, since finalists differ little."""
    members = problem.sampling.members
    if len(finalists) <= 1 or not problem.dynamics.is_sampled:
        return members
    simulator = problem.simulator_at(ROUGH_TOLERANCE)
    cost = len(finalists) * simulator.engine.cost(finalists[0].pulse[None], simulator.points)[1]
    affordable = _FINAL_BUDGET / (cost * len(simulator.points))
    return members * 2 ** int(math.log2(np.clip(affordable, 1, _MAX_FINAL_MULTIPLE)))


def _phase_variants(sequence: PulseSequence, kind: Kind) -> Iterator[PulseSequence]:
    """Yield the timing of `sequence` with each pattern, and each common phase, that `kind` allows.

    A sequence that is asked for by name is as in the textbook, with x along the probe. The opening
    pulse of an XY sequence may also put the probe along y.
    """
    shot = sequence.shot
    count = len(sequence.centers)
    if kind == "best":
        turns = _EIGHTH_TURNS[:4]
    else:
        turns = np.array([0, math.pi / 2] if shot.opening and needs_two_axes(kind) else [0])
    for turn in turns:
        for name in _patterns(shot, kind, count):
            phases = pattern_phases(name, count) + shot.probe_phase + turn
            yield replace(sequence, kind=name, phases=phases)


def _best_endings(sequence: PulseSequence) -> list[PulseSequence]:
    """Return `sequence` with each of the few ends that show the measurement most information.

    A π/2 pulse serves a measurement along the signal. One across the signal needs only another
    phase of the last π pulse, or else one more π pulse. A tilted one needs an angle in between.
    """
    endings = []
    angles = [math.pi / 2]
    if not sequence.shot.needs_closing:
        endings += [sequence.with_last_turned(turn / 2) for turn in _EIGHTH_TURNS]
        angles += [math.pi / 4, 3 * math.pi / 4, math.pi]
    endings += [
        replace(sequence, closing=Rotation(angle, sequence.shot.probe_phase + turn))
        for angle in angles
        for turn in _EIGHTH_TURNS
    ]
    coarse = _sorted([ending for ending in endings if ending.fits], _FEW_REALIZATIONS)[0]
    refined = coarse
    for step in _PHASE_REFINEMENTS:
        neighbours = [refined.with_last_turned(turn) for turn in (0, step, -step)]
        refined = _sorted(neighbours, _MORE_REALIZATIONS)[0]
    # The opposite phase differs only in how the errors of the pulses add up.
    return [coarse, coarse.with_last_turned(math.pi), refined]


def _shortlist(sequences: list[PulseSequence], realizations: int, size: int) -> list[PulseSequence]:
    """Return the best few `sequences`, which have no closing pulse yet, in their given order."""
    return sorted(_sorted(sequences, realizations, is_complete=False)[:size], key=sequences.index)


def _sorted(
    sequences: Iterable[PulseSequence], realizations: int, is_complete: bool = True
) -> list[PulseSequence]:
    """Return the sequences whose pulses differ, best first, by the score of their problem.

    A fixed measurement may see nothing of a sequence that is not yet complete. Such sequences are
    compared by their quantum Fisher information.
    """
    distinct: dict[int, PulseSequence] = {}
    for sequence in sequences:
        distinct.setdefault(hash(sequence.pulse.round(6).tobytes()), sequence)
    remaining = list(distinct.values())
    if len(remaining) <= 1:
        return remaining
    problem = remaining[0].shot.problem
    simulator = problem.simulator_at(ROUGH_TOLERANCE)
    simulator = simulator.drawn(realizations, 0, SEQUENCES_STREAM, matched=True)

    def score(sequence: PulseSequence) -> float:
        pulses = sequence.pulse[None]
        if is_complete or problem.ideal_measurement is None:
            return float(simulator.score(pulses)[0])
        return float(information(problem, simulator.final(pulses))[0])

    scores = np.nan_to_num([score(sequence) for sequence in remaining]).tolist()
    ranking = []
    while remaining:
        threshold = max(scores) - _MARGIN * abs(max(scores))
        index = next(index for index, value in enumerate(scores) if value >= threshold)
        scores.pop(index)
        ranking.append(remaining.pop(index))
    return ranking
