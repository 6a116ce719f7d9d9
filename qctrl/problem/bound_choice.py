"""Chooses the operators for which `upper_bound.py` gives the bound of a problem.

For N spins with independent noise and G = Σ_n g_n, give each spin the same gauge. Then a and b are
sums over the spins, so their norms are N times those of one spin. The bound is therefore that of
one spin with the generator N g and N times the rates. It holds for entangling controls too.
"""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.model.dynamics import Dynamics
from qctrl.model.grids import Time
from qctrl.model.signals.signals import Signals
from qctrl.model.spaces import SpinSpace
from qctrl.problem.upper_bound import driven_qfi_bound, qfi_bound
from qctrl.quantum.matrices import as_sparse
from qctrl.quantum.spins import single_spin_part
from qctrl.quantum.terms import Term

# With jumps, the bound takes seconds at this size, and the time grows as its cube.
MAX_NOISY_LEVELS = 16


class _Operators(NamedTuple):
    """The operators on which a bound depends."""

    generator: Term
    signals: Signals
    jumps: list[Array]


def bound_trajectory(dynamics: Dynamics, time: Time) -> Array | None:
    """Return the upper bound on F after each step, as (steps,), or None if none is computed.

    Classical noise, like a limit of the hardware, can only lower F, and is left out. So are the
    collective jumps of spins that have local noise too.
    """
    if not _has_bound(dynamics) or bound_left_out(dynamics):
        return None
    if (single := _as_single_spin(dynamics)) is not None and single.jumps:
        return _bound(dynamics, single, time)
    generator = dynamics.unknowns[0].term
    return _bound(dynamics, _Operators(generator, dynamics.signals, dynamics.jump_operators), time)


def bound_left_out(dynamics: Dynamics) -> str | None:
    """Return the reason why no bound is computed although one exists, or else None."""
    if not _has_bound(dynamics) or not dynamics.drift.jumps or dynamics.levels <= MAX_NOISY_LEVELS:
        return None
    if dynamics.levels == dynamics.space.probe_levels:
        return f"left out: too costly with jumps on more than {MAX_NOISY_LEVELS} levels"
    if _as_single_spin(dynamics) is None:
        return "left out: the generator is not a sum over the spins"
    return None


def single_spin_limit(dynamics: Dynamics, time: Time) -> float | None:
    """Return the largest F of one of the spins without noise, if the generator is a sum over them.

    N times this is the standard quantum limit, and N² times it is the Heisenberg limit.
    """
    if not _has_bound(dynamics) or (single := _as_single_spin(dynamics)) is None:
        return None
    heisenberg_limit = _bound(dynamics, single._replace(jumps=[]), time)[-1]
    return float(heisenberg_limit) / (dynamics.space.spins or 1) ** 2


def _has_bound(dynamics: Dynamics) -> bool:
    """Return whether the only unknown is a parameter of the Hamiltonian."""
    return len(dynamics.unknowns) == 1 and not dynamics.unknowns[0].is_noise


def _bound(dynamics: Dynamics, operators: _Operators, time: Time) -> Array:
    """Return the bound (steps,) for these operators, which stand for those of `dynamics`."""
    generator, signals, jumps = operators
    if dynamics.unknowns[0].name in signals.names:
        return driven_qfi_bound(generator, signals, jumps, time)
    return qfi_bound(generator, jumps, time.edges[1:])


def _as_single_spin(dynamics: Dynamics) -> _Operators | None:
    """Return the generator, signals and local jumps of one spin, each N times as strong.

    Return None unless the system consists of spins, and the generator is a sum over them.
    """
    space = dynamics.space
    if not isinstance(space, SpinSpace):
        return None
    sloped = dynamics.signals.sloped
    terms = [dynamics.unknowns[0].term, *(dynamics.signals.terms[m] for m in sloped)]
    parts = [single_spin_part(term.hamiltonian, space.block_levels) for term in terms]
    scaled = [Term(as_sparse(space.spins * part)) for part in parts if part is not None]
    if len(scaled) < len(parts):
        return None
    _ = dynamics.signals.frequency  # It depends on the terms, so it is cached before the copy.
    signals = copy.copy(dynamics.signals)
    # The other terms are no part of the generator.
    signals.terms = [Term(as_sparse(np.zeros((2, 2))))] * len(signals.terms)
    for index, term in zip(sloped, scaled[1:], strict=True):
        signals.terms[index] = term
    jumps = [math.sqrt(space.spins) * jump for jump in space.single_spin_jumps]
    return _Operators(scaled[0], signals, jumps)
