"""The Chebyshev kernels for many coordinates under a sparse Liouvillian of 2 × 2 tiles.

Each pair of coordinates is one set of lanes: the pair, and then its slope. The matrices are the
generator and its slope. Each entry is a tile, whose four values are in the order of its rows. A
third matrix holds those tiles of the generator that are multiples of the identity, as one value.
"""

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.kernels.chebyshev import Matrices, make_kernels
from qctrl.engine.kernels.lanes import (
    Lanes,
    broadcast,
    helper,
    inlined,
    load,
    load_twice,
    shuffle,
    store,
)

_VECTORS_AT_ONCE = 4
# The size of the scratch memory, in lanes.
WORK = 2 * _VECTORS_AT_ONCE

_first_half_spread = shuffle(0, 0, 1, 1)
_second_half_spread = shuffle(2, 2, 3, 3)
_even_lanes = shuffle(0, 2, 4, 6)
_odd_lanes = shuffle(1, 3, 5, 7)
_lane_0, _lane_1, _lane_2, _lane_3 = (shuffle(lane, 4, 4, 4) for lane in range(4))


@inlined
def _zero() -> float:
    """Return a float, since a vector holds one row of a batch."""
    return 0.0


@inlined
def _first_entries(starts: Array, matrix: int, row: int) -> tuple[int, int, int, int]:
    """Return the first entry of each of the four rows from `row` on."""
    first = int(starts[matrix, row])
    length = int(starts[matrix, row + 1]) - first
    return first, first + length, first + 2 * length, first + 3 * length


@inlined
def _term(
    values: Array, memory: Array, columns: Array, source: int, entry: int, half: int
) -> Lanes:
    """Return the four products of a tile with a pair (`half` = 0) or with its slope (1)."""
    at = source + columns[np.uint64(entry)]  # An unsigned index needs no check for wrapping.
    return load(broadcast(0.0), values, entry) * load_twice(memory, 2 * at + half)


@inlined
def _scalar_term(
    values: Array, memory: Array, columns: Array, source: int, entry: int, skipped: int
) -> Lanes:
    """Return the product of an entry of the third matrix with a pair and its slope."""
    at = source + columns[np.uint64(entry)]
    return load(0.0, values, skipped + entry) * load(broadcast(0.0), memory, at)


@inlined
def _sum_of_rows(state: Lanes, slope: Lanes) -> Lanes:
    """Return a pair and its slope, by adding up the products along each row of the tiles."""
    return _even_lanes(state, slope) + _odd_lanes(state, slope)


@helper
def _multiply(
    matrices: Matrices,
    values: Array,
    memory: Array,
    source: int,
    addend: int,
    target: int,
    work: Array,
) -> None:
    """Set target ← B source + addend; see `make_kernels`."""
    zero = broadcast(0.0)
    starts = matrices.starts
    columns = matrices.columns
    # Each entry before the third matrix has three more values.
    skipped = 3 * starts[2, 0]
    for row in range(0, starts.shape[1] - 1, 4):
        # Rows are short, so four of them share each loop. They have equally many entries.
        state_a = state_b = state_c = state_d = zero
        slope_a = slope_b = slope_c = slope_d = zero
        a, b, c, d = _first_entries(starts, 1, row)
        for k in range(b - a):
            slope_a = slope_a + _term(values, memory, columns, source, a + k, 0)
            slope_b = slope_b + _term(values, memory, columns, source, b + k, 0)
            slope_c = slope_c + _term(values, memory, columns, source, c + k, 0)
            slope_d = slope_d + _term(values, memory, columns, source, d + k, 0)
        a, b, c, d = _first_entries(starts, 0, row)
        for k in range(b - a):
            state_a = state_a + _term(values, memory, columns, source, a + k, 0)
            slope_a = slope_a + _term(values, memory, columns, source, a + k, 1)
            state_b = state_b + _term(values, memory, columns, source, b + k, 0)
            slope_b = slope_b + _term(values, memory, columns, source, b + k, 1)
            state_c = state_c + _term(values, memory, columns, source, c + k, 0)
            slope_c = slope_c + _term(values, memory, columns, source, c + k, 1)
            state_d = state_d + _term(values, memory, columns, source, d + k, 0)
            slope_d = slope_d + _term(values, memory, columns, source, d + k, 1)
        sum_a = load(zero, memory, addend + row) + _sum_of_rows(state_a, slope_a)
        sum_b = load(zero, memory, addend + row + 1) + _sum_of_rows(state_b, slope_b)
        sum_c = load(zero, memory, addend + row + 2) + _sum_of_rows(state_c, slope_c)
        sum_d = load(zero, memory, addend + row + 3) + _sum_of_rows(state_d, slope_d)
        a, b, c, d = _first_entries(starts, 2, row)
        for k in range(b - a):
            sum_a = sum_a + _scalar_term(values, memory, columns, source, a + k, skipped)
            sum_b = sum_b + _scalar_term(values, memory, columns, source, b + k, skipped)
            sum_c = sum_c + _scalar_term(values, memory, columns, source, c + k, skipped)
            sum_d = sum_d + _scalar_term(values, memory, columns, source, d + k, skipped)
        store(sum_a, memory, target + row)
        store(sum_b, memory, target + row + 1)
        store(sum_c, memory, target + row + 2)
        store(sum_d, memory, target + row + 3)


@helper
def _correlate(
    matrices: Matrices,
    memory: Array,
    states: int,
    cotangents: int,
    span: int,
    count: int,
    sums: Array,
    work: Array,
) -> None:
    """Fill `sums` with the derivatives by the matrix's values; see `make_kernels`."""
    zero = broadcast(0.0)
    starts = matrices.starts
    columns = matrices.columns
    rows = starts.shape[1] - 1
    # The derivatives by a tile are summed in one set of lanes. Few vectors are read side by side,
    # since the processor can prefetch only so many.
    for entry in range(starts[0, rows]):
        store(zero, sums, entry)
    for first in range(0, count, _VECTORS_AT_ONCE):
        for row in range(rows):
            for n in range(_VECTORS_AT_ONCE):
                # Position 0 holds zeros. The halves of a cotangent are swapped.
                at = cotangents + (first + n) * span + row if first + n < count else 0
                cotangent = load(zero, memory, at)
                store(_second_half_spread(cotangent, cotangent), work, 2 * n)
                store(_first_half_spread(cotangent, cotangent), work, 2 * n + 1)
            for entry in range(starts[0, row], starts[0, row + 1]):
                from_state = load(zero, sums, entry)
                from_slope = zero
                for n in range(_VECTORS_AT_ONCE):
                    at = 2 * (states + columns[entry] + min(first + n, count - 1) * span)
                    from_state = from_state + load(zero, work, 2 * n) * load_twice(memory, at)
                    from_slope = from_slope + load(zero, work, 2 * n + 1) * load_twice(
                        memory, at + 1
                    )
                store(from_state + from_slope, sums, entry)
    # Each value then gets lanes of its own. Going backward overwrites only what has been read.
    for entry in range(starts[0, rows] - 1, -1, -1):
        tile = load(zero, sums, entry)
        store(_lane_0(tile, zero), sums, 4 * entry)
        store(_lane_1(tile, zero), sums, 4 * entry + 1)
        store(_lane_2(tile, zero), sums, 4 * entry + 2)
        store(_lane_3(tile, zero), sums, 4 * entry + 3)


forward, backward = make_kernels(_zero, _multiply, _correlate)
