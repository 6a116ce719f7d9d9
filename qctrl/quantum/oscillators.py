"""Finding the truncated oscillators in a system, whatever form its operators were given in.

An oscillator of n levels is a factor of the tensor product in which some operator is a ladder
operator: its entries from level k + s to k go as those of aˢ, which are √((k + 1)…(k + s)).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array, Sparse

# The highest power of the operator a that is looked for.
_MAX_POWER = 4
# An entry below this share of an operator's largest is rounding error.
_ROUNDING = 1e-12


class Oscillator(NamedTuple):
    """A truncated harmonic oscillator that is one tensor factor of a system."""

    levels: int
    """The number of levels at which it is cut off."""
    top: Array
    """A mask of the whole system's levels from which the cut-off blocks a step up the ladder."""


def oscillators(operators: Sequence[Sparse]) -> list[Oscillator]:
    """Return the oscillators on which these operators of one system act."""
    size = operators[0].shape[0]
    if size == 2:
        return []
    entries = [operator.tocoo() for operator in operators]
    factors: list[tuple[int, int]] = []
    # A part of a long ladder can look like a short one, as levels 3, 4, 7 and 8 of a do. So the
    # longest are found first, and no other factor may overlap them.
    for levels, inner in sorted(_factors(size), reverse=True):
        if any(inner < n * other and other < levels * inner for n, other in factors):
            continue
        # It takes two entries to show a ratio.
        powers = range(1, min(_MAX_POWER, levels - 2) + 1)
        if any(
            _has_ladder(operator_entries, levels, inner, power)
            for operator_entries in entries
            for power in powers
        ):
            factors.append((levels, inner))
    found = []
    for levels, inner in factors:
        step = max(_longest_step(operator_entries, levels, inner) for operator_entries in entries)
        found.append(Oscillator(levels, np.arange(size) // inner % levels >= levels - step))
    return found


def _longest_step(entries: Sparse, levels: int, inner: int) -> int:
    """Return by how many levels an operator moves the oscillator at once.

    A selection rule such as parity can keep all but one of that many top levels empty.
    """
    sizes = np.abs(entries.data)
    steps = np.abs(entries.row // inner % levels - entries.col // inner % levels)
    steps = steps[(steps > 0) & (sizes > _ROUNDING * sizes.max(initial=0))]
    if not len(steps):
        return 0
    # A function such as cos(a + a†) joins all levels, but mostly by its shortest step.
    step = steps.max() if steps.max() <= _MAX_POWER else steps.min()
    return min(int(step), levels // 2)


def _factors(size: int) -> Iterator[tuple[int, int]]:
    """Yield each possible tensor factor's levels, with those of all the factors to its right."""
    divisors = [n for n in range(1, size + 1) if size % n == 0]
    yield from ((n, inner) for n in divisors for inner in divisors if size % (n * inner) == 0)


def _has_ladder(entries: Sparse, levels: int, inner: int, power: int) -> bool:
    """Return whether an operator acts as a^`power`, or its adjoint, on one tensor factor.

    The factor has these `levels`, and those to its right have `inner` levels together.
    """
    rows = entries.row.astype(int)
    columns = entries.col.astype(int)
    row_level = rows // inner % levels
    column_level = columns // inner % levels
    for sign in (1, -1):  # A jump may only raise, or only lower.
        chosen = sign * (column_level - row_level) == power
        lower = np.minimum(row_level, column_level)[chosen]
        # The entries that differ only in this factor's level make one ladder.
        ladders = ((rows - row_level * inner) * entries.shape[0] + columns - column_level * inner)[
            chosen
        ]
        _, ladder_index, lengths = np.unique(ladders, return_inverse=True, return_counts=True)
        if len(lengths) and np.all(lengths == levels - power):
            products = np.prod(lower[:, None] + np.arange(1.0, power + 1), axis=1)
            strengths = entries.data[chosen] / np.sqrt(products)
            reference = np.empty(len(lengths), complex)
            reference[ladder_index] = strengths
            if np.allclose(strengths, reference[ladder_index], rtol=1e-4, atol=0):
                return True
    return False
