"""The Chebyshev kernels for a ket ψ under K = −iH.

Each level is one set of lanes: Re ψ, Im ψ, Re ∂ψ, Im ∂ψ. The matrices are K and its slope, with two
values for each entry: the real and the imaginary part.
"""

from qctrl.core.arrays import Array
from qctrl.engine.kernels.chebyshev import MAX_TERMS, Matrices, make_kernels
from qctrl.engine.kernels.lanes import Lanes, broadcast, helper, inlined, load, shuffle, store

# The size of the scratch memory, in lanes.
WORK = 2 * MAX_TERMS

_swap_parts = shuffle(1, 4, 3, 6)
_swap_halves = shuffle(2, 3, 0, 1)
_first_halves = shuffle(0, 1, 4, 5)


@inlined
def _zero() -> float:
    """Return a float, since a vector holds one row of a batch."""
    return 0.0


@inlined
def _times_minus_i(z: Lanes) -> Lanes:
    return _swap_parts(z, 0.0 - z)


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
    for row in range(starts.shape[1] - 1):
        real = imaginary = zero
        for entry in range(starts[1, row], starts[1, row + 1]):
            z = _first_halves(zero, load(zero, memory, source + columns[entry]))
            real = real + load(0.0, values, 2 * entry) * z
            imaginary = imaginary + load(0.0, values, 2 * entry + 1) * z
        for entry in range(starts[0, row], starts[0, row + 1]):
            z = load(zero, memory, source + columns[entry])
            real = real + load(0.0, values, 2 * entry) * z
            imaginary = imaginary + load(0.0, values, 2 * entry + 1) * z
        total = load(zero, memory, addend + row) + real - _times_minus_i(imaginary)
        store(total, memory, target + row)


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
    for row in range(starts.shape[1] - 1):
        for n in range(count):
            cotangent = _swap_halves(load(zero, memory, cotangents + n * span + row), zero)
            store(cotangent, work, 2 * n)
            store(_times_minus_i(cotangent), work, 2 * n + 1)
        for entry in range(starts[0, row], starts[0, row + 1]):
            real = imaginary = zero
            at = states + columns[entry]
            for n in range(count):
                z = load(zero, memory, at + n * span)
                real = real + load(zero, work, 2 * n) * z
                imaginary = imaginary + load(zero, work, 2 * n + 1) * z
            store(real, sums, 2 * entry)
            store(imaginary, sums, 2 * entry + 1)


forward, backward = make_kernels(_zero, _multiply, _correlate)
