"""Figures under classical noise and their errors, from members that no search has seen."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from qctrl.core.arrays import Array
from qctrl.physics import fisher
from qctrl.problem.simulator import EXACT, JUDGE, REPORT, SCAN, Simulator

if TYPE_CHECKING:
    from qctrl.problem.problem import Problem

# The error comes from the scatter of at least this many independent draws.
_DRAWS = 16
_FIRST_MEMBERS, _MOST_MEMBERS, _MOST_DRAWS = 64, 4096, 128
# Of all the members of one draw, and of all draws: about a quarter of a minute of one core.
_MOST_NUMBERS, _MOST_NANOSECONDS = 2**23, 5e10
# A figure below this share of the most that the signal could give counts as that share, since no
# number of members finds zero to a relative error.
_NEXT_TO_NOTHING = 1e-3
# A curve over some setting takes this many, the same at each point.
_SCAN_MEMBERS = 256


class Pooled(Simulator):
    """Averages its states over several draws, which are made again whenever they are needed."""

    def __init__(self, problem: Problem, seed: int, members: int, draws: int) -> None:
        vars(self).update(vars(problem.simulator))
        self._seed, self._members, self._draws = seed, members, draws

    def __reduce__(self) -> tuple[object, ...]:
        return Pooled, (self.problem, self._seed, self._members, self._draws)

    def each(self) -> Iterator[Simulator]:
        for index in range(self._draws):
            yield self.problem.simulator.drawn(
                self._members, self._seed, REPORT, self._members, index
            )

    def final(
        self, pulses: Array, offsets: Array | None = None, start: Array | None = None
    ) -> Array:
        return np.mean([one.final(pulses, offsets, start) for one in self.each()], axis=0)

    def along(
        self, pulses: Array, figure: Callable[[Array], Array], offsets: Array | None = None
    ) -> Array:
        paths = (one.along(pulses, lambda states: states, offsets) for one in self.each())
        return figure(sum(paths, np.zeros(1)) / self._draws)


def measured(problem: Problem, pulse: Array, seed: int) -> tuple[Simulator, Array, float]:
    """A simulator for the figures of `pulse`, its final state, and the standard error of its F.

    Members are added until that error is within `sampling.error`, or until they cost too much.
    """
    simulator, ensemble = problem.simulator, problem.dynamics.ensemble
    if ensemble is None:
        return simulator, simulator.final(pulse[None])[0], 0.0
    cost = simulator.engine.cost(pulse[None], simulator.no_offset)[1] / simulator.engine.members
    floor = _NEXT_TO_NOTHING * float(information(problem, None))
    members, draws = _FIRST_MEMBERS, _DRAWS
    while True:
        pooled = Pooled(problem, seed, members, draws)
        finals = np.array([one.final(pulse[None])[0] for one in pooled.each()])
        value, error = _jackknife(problem, finals)
        needed = (error / problem.sampling.error / max(value, floor)) ** 2
        # Evenly spread members do better than the usual root, so this may well be enough.
        growth = 2 ** int(np.clip(math.ceil(math.log2(max(needed, 1))), 1, 4))
        room = _MOST_NANOSECONDS / (cost * members * draws)
        growth = min(growth, 2 ** int(math.log2(max(room, 1))))
        larger = members
        while larger < growth * members and 2 * larger <= min(
            _MOST_MEMBERS, _MOST_NUMBERS / ensemble.size
        ):
            larger *= 2
        more = min(_MOST_DRAWS, draws * growth * members // larger)
        if needed <= 1 or (larger, more) == (members, draws):
            return pooled, finals.mean(axis=0), error
        members, draws = larger, more


def judge(problem: Problem, seed: int, tolerance: float = EXACT) -> Simulator:
    """For a search to choose between pulses, on members that neither it nor a result uses."""
    return problem.simulator_at(tolerance).drawn(2 * problem.sampling.members, seed, JUDGE)


def for_scans(problem: Problem, seed: int) -> Simulator:
    return problem.simulator.drawn(_SCAN_MEMBERS, seed, SCAN)


def information(problem: Problem, states: Array | None) -> Array:
    """F, or 1/Tr F⁻¹ for several parameters. With no `states`, the most that it could be."""
    most = (problem.dynamics.rates[1 : 1 + len(problem.unknown_values)] * problem.time.total) ** 2
    matrices = np.diag(most) if states is None else fisher.quantum_matrix(states)
    ridge = 1e-14 * np.diag(most)
    return 1 / np.einsum("...aa", np.linalg.inv(matrices + ridge))


def _jackknife(problem: Problem, finals: Array) -> tuple[float, float]:
    """F is not linear in the state, so its error has a bias in it beside the scatter."""
    count, mean = len(finals), finals.mean(axis=0)
    value, others = (
        information(problem, mean),
        information(problem, (count * mean - finals) / (count - 1)),
    )
    bias = (count - 1) * (others.mean() - value)
    return float(value), float(np.hypot(np.sqrt((count - 1) * others.var()), bias))
