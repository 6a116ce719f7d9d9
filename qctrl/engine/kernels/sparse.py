"""A few levels with jumps, as real coordinates under a sparse table. The lanes are four rows.

Each coordinate is followed by its derivative. The matrices are the generator and its derivative.
"""

from qctrl.core.arrays import Array
from qctrl.engine.kernels.chebyshev import Matrices, make_kernels
from qctrl.engine.kernels.lanes import Lanes, broadcast, helper, inlined, load, store


@inlined
def _zero() -> Lanes:
    return broadcast(0.0)


@helper
def _multiply(
    matrices: Matrices, values: Array, memory: Array, source: int, addend: int, target: int,
    work: Array,
) -> None:  # fmt: skip
    zero, starts, columns = broadcast(0.0), matrices.starts, matrices.columns
    for row in range(starts.shape[1] - 1):
        state, slope = (
            load(zero, memory, addend + 2 * row),
            load(zero, memory, addend + 2 * row + 1),
        )
        for entry in range(starts[0, row], starts[0, row + 1]):
            value, at = load(zero, values, entry), source + 2 * columns[entry]
            state = state + value * load(zero, memory, at)
            slope = slope + value * load(zero, memory, at + 1)
        signal = zero
        for entry in range(starts[1, row], starts[1, row + 1]):
            signal = signal + load(zero, values, entry) * load(
                zero, memory, source + 2 * columns[entry]
            )
        store(state, memory, target + 2 * row)
        store(slope + signal, memory, target + 2 * row + 1)


@helper
def _correlate(
    matrices: Matrices, memory: Array, states: int, cotangents: int, span: int, count: int,
    sums: Array, work: Array,
) -> None:  # fmt: skip
    zero, starts, columns = broadcast(0.0), matrices.starts, matrices.columns
    for row in range(starts.shape[1] - 1):
        for entry in range(starts[0, row], starts[0, row + 1]):
            of_state = of_slope = zero
            left, right = cotangents + 2 * row, states + 2 * columns[entry]
            for at in range(0, count * span, span):
                of_state = of_state + load(zero, memory, left + at + 1) * load(
                    zero, memory, right + at
                )
                of_slope = of_slope + load(zero, memory, left + at) * load(
                    zero, memory, right + at + 1
                )
            store(of_state + of_slope, sums, entry)


forward, backward = make_kernels(_zero, _multiply, _correlate)
