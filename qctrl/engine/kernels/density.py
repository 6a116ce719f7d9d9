"""The Chebyshev kernels for a density matrix under ρ̇ = Kρ + ρK† + Σ CρC†.

ρ is Hermitian, so the one real matrix R = Re ρ + Im ρ holds it. With T = Re ρ − Im ρ = Rᵀ,

    Y + iX = K (T + iR)    gives    Kρ + ρK†    as    X + Yᵀ,

and a jump takes two such sparse products, since CρC† is ½ C (Cρ)† plus its adjoint. Real diagonal
jumps, which are the commonest, multiply R entry by entry instead.

R is padded to a multiple of eight, and kept in *panels* of eight columns, each of which stays in
the cache while an operator runs down it. A vector is R, then its slope. In `work`, a *sheet* has
each row of a panel of R beside that of T, or X beside Y.

The matrices are K and K̇, then for each jump C, γC/2 and γ̇C/2, with two values for each entry.
After their values come the factors of the diagonal jumps, if any, and their slopes.
"""

from typing import Any

from qctrl.core.arrays import Array
from qctrl.engine.kernels.chebyshev import Matrices, make_kernels
from qctrl.engine.kernels.lanes import WIDTH, broadcast, helper, inlined, load, shuffle, store

# The number of sheets in the scratch memory.
SHEETS = 5

Tile = Any  # Four rows of four columns.

_evens = shuffle(0, 4, 2, 6)
_odds = shuffle(1, 5, 3, 7)
_lows = shuffle(0, 1, 4, 5)
_highs = shuffle(2, 3, 6, 7)


@inlined
def _zero() -> float:
    """Return a float, since a vector holds one row of a batch."""
    return 0.0


@inlined
def _tile_at(size: int, row: int, column: int, step: int) -> int:
    """Return the position of the tile whose `row` and `column` are counted in tiles.

    The rows of a tile are `step` lanes apart: 2 in R, and 4 in a sheet.
    """
    return ((column >> 1) * size + WIDTH * row) * step + (column & 1)


@inlined
def _load(memory: Array, at: int, step: int) -> Tile:
    """Return the tile at position `at`, whose rows are `step` apart."""
    zero = broadcast(0.0)
    a = load(zero, memory, at)
    b = load(zero, memory, at + step)
    return a, b, load(zero, memory, at + 2 * step), load(zero, memory, at + 3 * step)


@inlined
def _store(tile: Tile, memory: Array, at: int, step: int) -> None:
    """Write a tile at position `at`, with its rows `step` apart."""
    for row in range(WIDTH):
        store(tile[row], memory, at + row * step)


@inlined
def _transposed(tile: Tile) -> Tile:
    """Return the transpose of a 4 × 4 tile, which is given as four rows."""
    a, b, c, d = tile
    top_even = _evens(a, b)
    top_odd = _odds(a, b)
    bottom_even = _evens(c, d)
    bottom_odd = _odds(c, d)
    return (
        _lows(top_even, bottom_even),
        _lows(top_odd, bottom_odd),
        _highs(top_even, bottom_even),
        _highs(top_odd, bottom_odd),
    )


@inlined
def _plus(a: Tile, b: Tile) -> Tile:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]


@helper
def _fill_sheet(size: int, memory: Array, source: int, work: Array, sheet: int) -> None:
    """Copy the matrix R at `source` and its transpose T into a `sheet`."""
    for column in range(size // WIDTH):
        for row in range(size // WIDTH):
            tile = _load(memory, source + _tile_at(size, row, column, 2), 2)
            _store(tile, work, sheet + _tile_at(size, row, column, 4), 4)
            _store(_transposed(tile), work, sheet + _tile_at(size, column, row, 4) + 2, 4)


@helper
def _adjoint(size: int, work: Array, source: int, target: int) -> None:
    """Write the sheet of (Lρ)† at `target` from that of Lρ at `source`: R = Yᵀ and T = Xᵀ."""
    for column in range(size // WIDTH):
        for row in range(size // WIDTH):
            at = source + _tile_at(size, row, column, 4)
            to = target + _tile_at(size, column, row, 4)
            _store(_transposed(_load(work, at + 2, 4)), work, to, 4)
            _store(_transposed(_load(work, at, 4)), work, to + 2, 4)


@helper
def _fold(size: int, work: Array, sheet: int, memory: Array, addend: int, target: int) -> None:
    """Set target ← addend + X + Yᵀ, with the X and Y of a `sheet`."""
    for column in range(size // WIDTH):
        for row in range(size // WIDTH):
            x = _load(work, sheet + _tile_at(size, row, column, 4), 4)
            y = _load(work, sheet + _tile_at(size, column, row, 4) + 2, 4)
            at = _tile_at(size, row, column, 2)
            total = _plus(_plus(x, _transposed(y)), _load(memory, addend + at, 2))
            _store(total, memory, target + at, 2)


@helper
def _product(
    matrices: Matrices, index: int, values: Array, work: Array, source: int, target: int, add: bool
) -> None:
    """Write matrix `index` times the sheet `source` into the sheet `target`, or `add` it."""
    zero = broadcast(0.0)
    starts = matrices.starts[index]
    columns = matrices.columns
    size = len(starts) - 1
    # The loop is empty if a matrix without entries is to be added.
    for panel in range(0, size * size // 2 * (starts[size] > starts[0] or not add), 4 * size):
        for row in range(size):
            to = target + panel + 4 * row
            x0, x1, y0, y1 = _load(work, to, 1) if add else (zero, zero, zero, zero)
            u0 = u1 = v0 = v1 = zero
            for entry in range(starts[row], starts[row + 1]):
                r0, r1, t0, t1 = _load(work, source + panel + 4 * columns[entry], 1)
                real = load(0.0, values, 2 * entry)
                imaginary = load(0.0, values, 2 * entry + 1)
                x0 = x0 + real * r0
                x1 = x1 + real * r1
                y0 = y0 + real * t0
                y1 = y1 + real * t1
                u0 = u0 + imaginary * t0
                u1 = u1 + imaginary * t1
                v0 = v0 + imaginary * r0
                v1 = v1 + imaginary * r1
            _store((x0 + u0, x1 + u1, y0 - v0, y1 - v1), work, to, 1)


@helper
def _add_entrywise(
    count: int, values: Array, factors: int, memory: Array, source: int, target: int
) -> None:
    """Add to `target` the entrywise product of `source` and the values from `factors` on."""
    zero = broadcast(0.0)
    for i in range(count):
        term = load(zero, values, factors + i) * load(zero, memory, source + i)
        store(load(zero, memory, target + i) + term, memory, target + i)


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
    size = matrices.starts.shape[1] - 1
    half = size * size // WIDTH
    # These are the positions of the five sheets in `work`.
    rho = 0
    totals = (2 * half, 4 * half)
    jumped = 6 * half
    adjoint = 8 * half
    # Block 0 is ρ, and block 1 is its derivative. The last argument of `_product` is always a
    # comparison, since numba would compile the function again for a literal True or False.
    for block in range(2):
        _fill_sheet(size, memory, source + block * half, work, rho)
        _product(matrices, 0, values, work, rho, totals[block], block == 1)
        if block == 0:
            _product(matrices, 1, values, work, rho, totals[1], block == 1)
        for jump in range(2, len(matrices.starts), 3):
            _product(matrices, jump, values, work, rho, jumped, block < 0)
            _adjoint(size, work, jumped, adjoint)
            for slope in range(2 - block):
                _product(
                    matrices,
                    jump + 1 + slope,
                    values,
                    work,
                    adjoint,
                    totals[block + slope],
                    block >= 0,
                )
        _fold(size, work, totals[block], memory, addend + block * half, target + block * half)
    if matrices.values > 2 * len(matrices.columns):  # There are diagonal jumps.
        factors = matrices.values // WIDTH - 2 * half
        _add_entrywise(half, values, factors, memory, source, target)
        _add_entrywise(half, values, factors, memory, source + half, target + half)
        _add_entrywise(half, values, factors + half, memory, source, target + half)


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
    starts = matrices.starts[0]
    columns = matrices.columns
    size = len(starts) - 1
    half = size * size // WIDTH
    for place in range(matrices.values):
        store(zero, sums, place)
    for index in range(2 * count):
        at = (index >> 1) * span
        block = index & 1
        _fill_sheet(size, memory, states + at + block * half, work, 0)
        _fill_sheet(size, memory, cotangents + at + (1 - block) * half, work, 2 * half)
        for panel in range(0, 2 * half, 4 * size):
            for row in range(size):
                a0, a1, b0, b1 = _load(work, 2 * half + panel + 4 * row, 1)
                for entry in range(starts[row], starts[row + 1]):
                    r0, r1, t0, t1 = _load(work, panel + 4 * columns[entry], 1)
                    real = load(zero, sums, 2 * entry)
                    imaginary = load(zero, sums, 2 * entry + 1)
                    store(real + a0 * r0 + a1 * r1 + b0 * t0 + b1 * t1, sums, 2 * entry)
                    store(imaginary + a0 * t0 + a1 * t1 - b0 * r0 - b1 * r1, sums, 2 * entry + 1)


forward, backward = make_kernels(_zero, _multiply, _correlate)
