"""Whole pulses for any linear equation, with exp(A) y summed as a Chebyshev series.

For a generator whose spectrum lies near the imaginary axis, within ±ix, and B = 2A/x,

    exp(A) y = J₀(x) y + 2 Σ J_n(x) φ_n,    φ₁ = B y/2,    φ₂ = B φ₁ + y,    φ_n+1 = B φ_n + φ_n−1

with Bessel functions J_n. That takes little more than x terms, where a Taylor series takes 7x.

The vector y is a state beside its derivative by one parameter, so A is [[L, 0], [L̇, L]]. With its
halves swapped, a cotangent obeys the same equation for the adjoint of L. So a kind of state brings
only two functions: one that multiplies by B, and one that differentiates that by B's entries.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.kernels.lanes import (
    WIDTH,
    Number,
    broadcast,
    gather,
    helper,
    inlined,
    kernel,
    load,
    max_lane,
    reduce_like,
    row_layout,
    scatter,
    store,
    width_of,
)

# The first term that is left out is smaller than this.
_TOLERANCE = 3e-15
# A wider interval than the spectrum needs keeps the derivatives of the series accurate too.
_MIN_X = 0.1
# A segment is cut into parts, so that the terms of one fit in `MAX_TERMS` vectors, and so that
# damping δ, off the imaginary axis, lets them grow by no more than exp √(xδ).
_MAX_X, _MAX_GROWTH, MAX_TERMS = 48.0, 3.0, 128
# Vectors that lie a power of two apart would share the same few lines of the cache.
_GAP = 2
# The vectors in `memory`: zeros, the state, the cotangent, the terms of a series, and their
# cotangents. Any room after these keeps terms from the way forward for the way back.
_STATE, _COTANGENT, _TERMS, _PULLED, _KEPT = 1, 2, 3, 4 + MAX_TERMS, 4 + 2 * MAX_TERMS


class Matrices(NamedTuple):
    """Sparse matrices whose values are linear in some coefficients."""

    starts: Array
    """(matrices, rows + 1): the first entry of each row."""
    columns: Array
    coefficient_starts: Array
    """For each coefficient, where its `places` and `weights` start."""
    places: Array
    weights: Array
    """The value at each place gets this much of the coefficient."""
    values: int


class Equation(NamedTuple):
    """The coefficients are 1, then those of the drift and each term, then the slopes of these."""

    generator: Matrices
    adjoint: Matrices
    varying: Matrices
    """The part of the generator that a gradient is taken of, with a coefficient for each term."""
    rotations: Array
    dampings: Array
    """For the drift and each term, bounds on the norms of its rotation and of the rest."""
    work: int
    """The lanes of scratch memory that the two functions need."""


@helper
def _series(x: float, damping: float, series: Array) -> int:
    """Fill `series` with J₀, 2J₁, 2J₂, … by Miller's recurrence. Returns the last order to keep."""
    top = min(int(x + 11 * x ** (1 / 3) + 14), MAX_TERMS - 1)
    above, value, total = 0.0, 1e-150, 0.0
    for n in range(top, 0, -1):
        series[n] = 2 * value
        total += 2 * value * (n % 2 == 0)
        above, value = value, n * (2 / x) * value - above
    series[0], total = value, 1 / (total + value)
    # Off the axis, φ_n grows at most like this number to the power n.
    growth, size, order = 1 + math.sqrt(damping / x) + damping / x, 1.0, 0
    for n in range(top + 1):
        series[n] *= total
        order = n if abs(series[n]) * size > _TOLERANCE else order
        size *= growth
    return order


@inlined
def _coefficient(
    zero: Number, values: Array, slopes: Array, first: int, column: int
) -> tuple[Number, Number]:
    slope = gather(zero, slopes, row_layout(slopes, first), column) if slopes.shape[1] else zero
    return gather(zero, values, row_layout(values, first), column), slope


@helper
def _plan(
    zero: Number, equation: Equation, path: Any, first: int, at: int, coefficients: Array,
    series: Array,
) -> tuple[int, int, float]:  # fmt: skip
    """Fill in a segment's `coefficients` of B and its `series`. Returns parts, order and B/L."""
    durations, steady, steady_slopes, varying, varying_slopes = path
    terms = len(equation.rotations)
    rotation, damping = equation.rotations[0], equation.dampings[0]
    for term in range(1, terms):
        if term <= steady.shape[1]:
            value, slope = _coefficient(zero, steady, steady_slopes, first, term - 1)
        else:
            column = at * varying.shape[2] + term - 1 - steady.shape[1]
            value, slope = _coefficient(zero, varying, varying_slopes, first, column)
        store(value, coefficients, 1 + term)
        store(slope, coefficients, terms + term)
        size = math.sqrt(max_lane(value * value))
        rotation += size * equation.rotations[term]
        damping += size * equation.dampings[term]
    x, damping = durations[at] * (rotation + damping), durations[at] * damping
    parts = int(max(x / _MAX_X, math.sqrt(x * damping) / _MAX_GROWTH)) + 1 if x < np.inf else 1
    x = min(x / parts, _MAX_X) if x > parts * _MIN_X else _MIN_X
    factor = 2 * durations[at] / (parts * x)
    store(zero + 1.0, coefficients, 0)
    store(zero + factor, coefficients, 1)
    for index in range(2, 2 * terms):
        store(factor * load(zero, coefficients, index), coefficients, index)
    return parts, _series(x, damping / parts, series), factor


@helper
def _assemble(zero: Number, matrices: Matrices, coefficients: Array, values: Array) -> None:
    for place in range(matrices.values):
        store(zero, values, place)
    starts, places, weights = matrices.coefficient_starts, matrices.places, matrices.weights
    for index in range(len(starts) - 1):
        coefficient = load(zero, coefficients, index)
        for entry in range(starts[index], starts[index + 1]):
            place = places[entry]
            store(load(zero, values, place) + weights[entry] * coefficient, values, place)


@helper
def _combine(memory: Array, size: int, target: int, a: int, weight: float, b: int) -> None:
    """target ← a + weight × b. Vectors are `size` lanes, and are named by where they start."""
    zero = broadcast(0.0)
    for i in range(size):
        store(load(zero, memory, a + i) + weight * load(zero, memory, b + i), memory, target + i)


@helper
def _read(
    zero: Number, table: Array, first: int, at: int, size: int, memory: Array, to: int
) -> None:
    place, to = row_layout(table, first), to * WIDTH // width_of(zero)
    for i in range(size):
        store(gather(zero, table, place, at * size + i), memory, to + i)


@helper
def _write(
    zero: Number, memory: Array, of: int, size: int, table: Array, first: int, at: int
) -> None:
    place, of = row_layout(table, first), of * WIDTH // width_of(zero)
    for i in range(size):
        scatter(load(zero, memory, of + i), table, place, at * size + i)


@helper
def _sum(memory: Array, span: int, y: int, terms: int, order: int, series: Array) -> None:
    """y ← J₀ y + 2 Σ J_n φ_n."""
    zero = broadcast(0.0)
    for i in range(span - _GAP):
        total = zero
        for n in range(order, 0, -1):
            total = total + load(0.0, series, n) * load(zero, memory, terms + n * span + i)
        store(total + series[0] * load(zero, memory, y + i), memory, y + i)


def allocate_memory(size: int, room: int) -> Array:
    """For vectors of `size` floats, with `room` floats for terms to be kept."""
    memory = np.empty(_KEPT * (size + _GAP * WIDTH) + room + 2 * WIDTH)
    # No lanes then straddle two lines of the cache.
    memory = memory[-(memory.ctypes.data // 8) % (2 * WIDTH) :]
    memory[:size] = 0.0
    return memory


def make_kernels(nothing: Any, multiply: Any, correlate: Any) -> tuple[Any, Any]:
    """The kernels `forward` and `backward` for one kind of state.

    `nothing()` is a float if a vector is one row of a batch, and lanes if it is four.
    `multiply(matrices, values, memory, source, addend, target, work)` makes the target
    B source + addend. `correlate(matrices, memory, states, cotangents, span, count, sums, work)`
    puts into `sums` the derivatives of Σ_n cotangent_n · B state_n by the values of `matrices`,
    for `count` vectors of each kind that lie `span` apart.
    """

    def named(function: Any) -> Any:
        """Give the function a name of its own for each kind of state.

        numba names machine code by this name and by a count that starts anew in each process. Two
        cached kernels could otherwise share a symbol, and fail when one process loads both.
        """
        function.__qualname__ += "." + multiply.__module__.rpartition(".")[2]
        return function

    @helper
    @named
    def terms(
        matrices: Matrices, values: Array, memory: Array, span: int, y: int, to: int, count: int,
        work: Array,
    ) -> None:  # fmt: skip
        """y/2 and then φ₁ up to φ_count, from `to` on."""
        _combine(memory, span - _GAP, to, 0, 0.5, y)
        for n in range(count):
            before = to + (n - 1) * span if n > 1 else y * n
            multiply(matrices, values, memory, to + n * span, before, to + (n + 1) * span, work)

    @kernel
    @named
    def forward(
        equation: Equation, path: Any, start: Array, save_after: Array, memory: Array, kept: Array
    ) -> Array:
        """The vectors after as many segments as each of `save_after`. `path` is the `Segments`.

        `kept` (rows, segments) gets the place of a segment's terms, as long as there is room.
        """
        zero, rows, size = nothing(), len(path[3]), start.shape[1]
        span, generator = size * width_of(zero) // WIDTH + _GAP, equation.generator
        vectors, y, free = np.empty((rows, len(save_after) * size)), _STATE * span, _KEPT * span
        coefficients, series = np.empty(2 * len(equation.rotations) * WIDTH), np.empty(MAX_TERMS)
        values, work = np.empty(generator.values * width_of(zero)), np.empty(equation.work * WIDTH)
        for first in range(0, rows, width_of(zero)):
            _read(zero, start, first, 0, size, memory, y)
            for record in range(len(save_after)):
                for at in range(save_after[record - 1] if record else 0, save_after[record]):
                    parts, order, _ = _plan(zero, equation, path, first, at, coefficients, series)
                    _assemble(zero, generator, coefficients, values)
                    to, stride = _TERMS * span, (order + 1) * span
                    if len(kept) and (free + parts * stride) * WIDTH <= len(memory):
                        kept[first, at], to, free = free, free, free + parts * stride
                    else:
                        stride = 0
                    for part in range(parts):
                        terms(generator, values, memory, span, y, to + part * stride, order, work)
                        _sum(memory, span, y, to + part * stride, order, series)
                _write(zero, memory, y, size, vectors, first, record)
        return vectors

    @helper
    @named
    def pull_through(
        adjoint: Matrices, values: Array, memory: Array, span: int, cotangent: int, to: int,
        order: int, series: Array, work: Array,
    ) -> None:  # fmt: skip
        """Clenshaw's recurrence b_n = 2J_n λ + Bᵀ b_n+1 + b_n+2 gives the cotangent of each φ_n.

        b₁ and the rest are left from `to` on, and λ becomes that of y: J₀ λ + Bᵀ b₁/2 + b₂.
        """
        size, b = span - _GAP, to - span
        _combine(memory, size, b + order * span, 0, series[order], cotangent)
        for n in range(order - 1, 0, -1):
            here, later = b + n * span, b + (n + 2) * span if n + 2 <= order else 0
            _combine(memory, size, here, later, series[n], cotangent)
            multiply(adjoint, values, memory, here + span, here, here, work)
        _combine(memory, size, cotangent, to + span, series[0], cotangent)
        multiply(adjoint, values, memory, to, 0, b, work)
        _combine(memory, size, cotangent, cotangent, 0.5, b)

    @kernel
    @named
    def backward(
        equation: Equation, path: Any, vectors: Array, memory: Array, kept: Array, cotangents: Array
    ) -> Array:
        """The gradient by the varying terms, from the `vectors` before each segment.

        The `cotangents` of the end, with their halves swapped, become those of the start.
        """
        zero, size, gradient = nothing(), cotangents.shape[1], np.zeros(path[3].shape)
        span, generator = size * width_of(zero) // WIDTH + _GAP, equation.generator
        varying, count = equation.varying, gradient.shape[2]
        y, cotangent, own, pulled = _STATE * span, _COTANGENT * span, _TERMS * span, _PULLED * span
        coefficients, series = np.empty(2 * len(equation.rotations) * WIDTH), np.empty(MAX_TERMS)
        values, work = np.empty(generator.values * width_of(zero)), np.empty(equation.work * WIDTH)
        adjoint_values, sums = np.empty(len(values)), np.empty(varying.values * WIDTH)
        waypoints = np.empty((width_of(zero), size))
        for first in range(0, len(gradient), width_of(zero)):
            _read(zero, cotangents, first, 0, size, memory, cotangent)
            for at in range(len(path[0]) - 1, -1, -1):
                parts, order, factor = _plan(zero, equation, path, first, at, coefficients, series)
                _assemble(zero, equation.adjoint, coefficients, adjoint_values)
                if not kept[first, at]:
                    _assemble(zero, generator, coefficients, values)
                    _read(zero, vectors, first, at, size, memory, y)
                    if parts * size > waypoints.shape[1]:
                        waypoints = np.empty((width_of(zero), parts * size))
                    for part in range(parts - 1):
                        _write(zero, memory, y, size, waypoints, 0, part)
                        terms(generator, values, memory, span, y, own, order, work)
                        _sum(memory, span, y, own, order, series)
                for part in range(parts - 1, -1, -1):
                    states = kept[first, at] + part * (order + 1) * span if kept[first, at] else own
                    if not kept[first, at]:
                        if part < parts - 1:
                            _read(zero, waypoints, 0, part, size, memory, y)
                        terms(generator, values, memory, span, y, own, order - 1, work)
                    pull_through(
                        equation.adjoint, adjoint_values, memory, span, cotangent, pulled, order,
                        series, work,
                    )  # fmt: skip
                    correlate(varying, memory, states, pulled, span, order, sums, work)
                    _add_slopes(zero, varying, sums, factor, gradient, first, at * count)
            _write(zero, memory, cotangent, size, cotangents, first, 0)
        return gradient

    return forward, backward


@helper
def _add_slopes(
    zero: Number,
    varying: Matrices,
    sums: Array,
    factor: float,
    gradient: Array,
    first: int,
    at: int,
) -> None:
    starts, place = varying.coefficient_starts, row_layout(gradient, first)
    for k in range(len(starts) - 1):
        total = broadcast(0.0)
        for entry in range(starts[k], starts[k + 1]):
            total = total + varying.weights[entry] * load(total, sums, varying.places[entry])
        slope = gather(zero, gradient, place, at + k) + factor * reduce_like(zero, total)
        scatter(slope, gradient, place, at + k)
