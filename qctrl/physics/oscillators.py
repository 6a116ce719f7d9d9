"""Finding the cut-off oscillators in a system, whatever form its operators were given in.

An oscillator of n levels is a factor of the tensor product in which some operator climbs the
ladder: its entries from level k + s to k go as those of a, √(k + 1), or of a², √((k + 1)(k + 2)).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array, Sparse


class Oscillator(NamedTuple):
    levels: int
    top: Array
    """Which levels of the whole system have it so high that the cut-off stops a step up."""


def oscillators(operators: Sequence[Sparse]) -> list[Oscillator]:
    size, found = operators[0].shape[0], []
    if size == 2:
        return []
    entries = [operator.tocoo() for operator in operators]
    for levels, inner in _factors(size):
        for rung in (1, 2):
            # It takes two entries to show a ratio.
            if levels >= rung + 2 and any(_climbs(one, levels, inner, rung) for one in entries):
                found.append(Oscillator(levels, np.arange(size) // inner % levels >= levels - rung))
                break
    return found


def _factors(size: int) -> Iterator[tuple[int, int]]:
    """The levels of a possible factor, and those of all the factors to its right."""
    divisors = [n for n in range(1, size + 1) if size % n == 0]
    yield from ((n, inner) for n in divisors for inner in divisors if size % (n * inner) == 0)


def _climbs(entries: Sparse, levels: int, inner: int, rung: int) -> bool:
    rows, columns = entries.row.astype(int), entries.col.astype(int)
    to, start = rows // inner % levels, columns // inner % levels
    for sign in (1, -1):  # A jump may only raise, or only lower.
        chosen = sign * (start - to) == rung
        lower = np.minimum(to, start)[chosen]
        # The entries that differ only in this factor's level make one ladder.
        ladders = ((rows - to * inner) * entries.shape[0] + columns - start * inner)[chosen]
        _, which, lengths = np.unique(ladders, return_inverse=True, return_counts=True)
        if len(lengths) and np.all(lengths == levels - rung):
            strengths = entries.data[chosen] / np.sqrt((lower + 1.0) * (lower + 2.0) ** (rung - 1))
            first = np.empty(len(lengths), complex)
            first[which] = strengths
            if np.allclose(strengths, first[which], rtol=1e-4, atol=0):
                return True
    return False
