"""Identical spin-½ particles, in the basis that their permutation symmetry allows.

A state that no exchange of spins alters has one block for each total spin j = N/2, N/2 − 1, …. The
block occurs once for each way of adding up the spins to j, always with the same entries. So only
one copy is kept, multiplied by that degeneracy. The traces of the blocks then add up to 1, and F is
the sum over the blocks. In a block, the levels run from m = j down to −j.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import sparse

from qctrl.core.arrays import Array, Sparse
from qctrl.quantum import standard
from qctrl.quantum.matrices import as_sparse, identity

MAX_SPINS = 100


def block_levels(spins: int) -> tuple[int, ...]:
    """Return the number of levels 2j + 1 of each block, from j = N/2 down."""
    return tuple(range(spins + 1, 0, -2))


@lru_cache(maxsize=8)
def collective_operators(blocks: tuple[int, ...]) -> dict[str, Sparse]:
    """Return Jx, Jy, Jz, Jp = J₊, Jm = J₋ and the identity I, for blocks of these levels."""
    raising = _block_diagonal([standard.spin_raising(levels) for levels in blocks])
    return {
        "Jx": as_sparse(raising + raising.T) / 2,
        "Jy": as_sparse(raising - raising.T) * -0.5j,
        "Jz": _block_diagonal([standard.spin_z(levels) for levels in blocks]),
        "Jp": raising,
        "Jm": as_sparse(raising.T),
        "I": identity(sum(blocks)),
    }


def local_jumps(spins: int, operator: Array) -> tuple[Sparse, ...]:
    """Return jumps between the blocks that act as the jump `operator` (2, 2) on each spin does.

    All spins contribute alike, so it is enough to act on the last one, at N times the rate. In a
    block j, the other spins have the total spin k = j ± ½, in proportion to the degeneracy of each.
    The operator keeps k, and so leads to the block k + ½ or k − ½. That makes four jumps.
    """
    blocks = block_levels(spins)
    first_level = dict(zip(blocks, np.cumsum((0, *blocks)), strict=False))
    entries: dict[tuple[int, int], list[tuple[Array, Array, Array]]] = {}
    for others in block_levels(spins - 1):
        on_last_spin = np.kron(np.eye(others), operator)
        couplings = {n: _coupling(others, n) for n in (others + 1, others - 1) if n}
        for source, from_source in couplings.items():
            rate = spins * _degeneracy(spins - 1, others) / _degeneracy(spins, source)
            for target, from_target in couplings.items():
                part = math.sqrt(rate) * from_target.T @ on_last_spin @ from_source
                rows, columns = np.nonzero(np.abs(part) > 1e-15 * np.abs(operator).max())
                entries.setdefault((source - others, target - others), []).append(
                    (part[rows, columns], rows + first_level[target], columns + first_level[source])
                )
    jumps = []
    for parts in entries.values():
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        jumps.append(as_sparse(Sparse((values, (rows, columns)), shape=(sum(blocks),) * 2)))
    return tuple(jump for jump in jumps if jump.nnz)


def single_spin_part(operator: Sparse, blocks: tuple[int, ...]) -> Array | None:
    """Return the traceless g (2, 2) if `operator` is Σ_n g_n plus a constant, and else None."""
    collective = collective_operators(blocks)
    rest = operator - operator.diagonal().mean() * collective["I"]
    single = np.zeros((2, 2), complex)
    for axis in "xyz":
        along = collective[f"J{axis}"]
        component = along.conj().multiply(operator).sum() / abs(along).power(2).sum()
        rest = rest - component * along
        single += component * standard.PAULI[axis.upper()] / 2
    return single if abs(rest).max() <= 1e-12 * abs(operator).max() else None


def _degeneracy(spins: int, levels: int) -> int:
    """Return the number of ways in which these `spins` add up to a spin of these `levels`."""
    flipped = (spins + 1 - levels) // 2
    return math.comb(spins, flipped) * levels // (spins + 1 - flipped)


def _coupling(others: int, levels: int) -> Array:
    """Return the Clebsch–Gordan coefficients that add a spin ½ to a spin of `others` levels.

    The sum has `levels` = `others` ± 1 levels. Its kets are the columns of (2 × others, levels).
    """
    coefficients = np.zeros((others, 2, levels))
    level = np.arange(levels)
    if levels > others:
        coefficients[level[:-1], 0, level[:-1]] = np.sqrt(1 - level[:-1] / others)
        coefficients[level[:-1], 1, level[1:]] = np.sqrt(level[1:] / others)
    else:
        coefficients[level + 1, 0, level] = -np.sqrt((level + 1) / others)
        coefficients[level, 1, level] = np.sqrt(1 - (level + 1) / others)
    return coefficients.reshape(2 * others, levels)


def _block_diagonal(blocks: Sequence[Sparse]) -> Sparse:
    return as_sparse(sparse.block_diag(blocks))
