"""The Chebyshev kernels for the Bloch coordinates of a few levels under a sparse Liouvillian.

The lanes are four rows of a batch. Each coordinate is followed by its slope. The matrices are the
generator and its slope.
"""

from qctrl.core.arrays import Array
from qctrl.engine.kernels.chebyshev import Matrices, make_kernels
from qctrl.engine.kernels.lanes import Lanes, broadcast, helper, inlined, load, store


@inlined
def _zero() -> Lanes:
    """Return lanes, since a vector holds four rows of a batch."""
    return broadcast(0.0)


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
        state = load(zero, memory, addend + 2 * row)
        slope = load(zero, memory, addend + 2 * row + 1)
        for entry in range(starts[0, row], starts[0, row + 1]):
            value = load(zero, values, entry)
            at = source + 2 * columns[entry]
            state = state + value * load(zero, memory, at)
            slope = slope + value * load(zero, memory, at + 1)
        from_state = zero
        for entry in range(starts[1, row], starts[1, row + 1]):
            value = load(zero, values, entry)
            from_state = from_state + value * load(zero, memory, source + 2 * columns[entry])
        store(state, memory, target + 2 * row)
        store(slope + from_state, memory, target + 2 * row + 1)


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
        for entry in range(starts[0, row], starts[0, row + 1]):
            state_sum = slope_sum = zero
            left = cotangents + 2 * row
            right = states + 2 * columns[entry]
            for at in range(0, count * span, span):
                # The halves of a cotangent are swapped.
                state_cotangent = load(zero, memory, left + at + 1)
                state_sum = state_sum + state_cotangent * load(zero, memory, right + at)
                slope_cotangent = load(zero, memory, left + at)
                slope_sum = slope_sum + slope_cotangent * load(zero, memory, right + at + 1)
            store(state_sum + slope_sum, sums, entry)


forward, backward = make_kernels(_zero, _multiply, _correlate)
