"""Evolution under any linear equation, with exp(A) y summed as a Chebyshev series.

For a generator whose spectrum lies near the imaginary axis, within ±ix, and B = 2A/x,

    exp(A) y = J₀(x) y + 2 Σ J_n(x) φ_n,    φ₁ = B y/2,    φ₂ = B φ₁ + y,    φ_n+1 = B φ_n + φ_n−1

with Bessel functions J_n. That takes little more than x terms, where a Taylor series takes 7x.

The vector y is a state beside its derivative by one parameter, so A is [[L, 0], [L̇, L]]. With its
halves swapped, a cotangent obeys the same equation for the adjoint of L. So each kind of state
supplies only two functions to `make_kernels`: one that multiplies by B, and one that differentiates
that product by B's entries.

All vectors lie in one array, `memory`, `span` lanes apart. A vector is passed as the position at
which it starts, and position 0 holds a vector of zeros.
"""

import math
from collections.abc import Callable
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

# A wider interval than the spectrum needs keeps the derivatives of the series accurate too.
_MIN_X = 0.1
# A segment is cut into parts, so that the terms of one fit in `MAX_TERMS` vectors, and so that
# damping δ, off the imaginary axis, lets them grow by no more than exp √(xδ).
_MAX_X = 48.0
_MAX_GROWTH = 3.0
MAX_TERMS = 128
# Vectors that lie a power of two apart would share the same few lines of the cache.
_GAP = 2
# The vectors in `memory` are zeros, the state, the cotangent, the terms of a series, and their
# cotangents. Any room after these keeps terms from the forward pass for the backward pass.
_STATE = 1
_COTANGENT = 2
_TERMS = 3
_TERM_COTANGENTS = 4 + MAX_TERMS
_KEPT = 4 + 2 * MAX_TERMS


class Matrices(NamedTuple):
    """Sparse matrices whose values are linear in some coefficients."""

    starts: Array
    """The index of the first entry of each row, as (matrices, rows + 1)."""
    columns: Array
    """The column of each entry."""
    coefficient_starts: Array
    """The index at which the `places` and `weights` of each coefficient start."""
    places: Array
    """The indices of the values to which a coefficient contributes."""
    weights: Array
    """The value at each place gets this much of the coefficient."""
    values: int
    """The number of values."""


class Equation(NamedTuple):
    """The matrices and norms of a master equation, as the kernels take them.

    The coefficients are 1, then those of the drift and of each term, and then the slopes of the
    terms' coefficients.
    """

    generator: Matrices
    adjoint: Matrices
    varying: Matrices
    """The part of the generator that a gradient is taken of, with a coefficient for each term."""
    rotations: Array
    """A bound on the norm of the Hamiltonian part of the drift and of each term."""
    dampings: Array
    """A bound on the norm of the dissipator of the drift and of each term."""
    work: int
    """The size, in lanes, of the scratch memory that `multiply` and `correlate` need."""
    tolerance: float
    """The first term of a series that is left out is smaller than this."""


@helper
def _series(x: float, damping: float, tolerance: float, series: Array) -> int:
    """Fill `series` with J₀, 2J₁, 2J₂, … at x, and return the last order to keep.

    The Bessel functions come from Miller's downward recurrence.
    """
    top = min(int(x + 11 * x ** (1 / 3) + 14), MAX_TERMS - 1)
    previous = 0.0
    value = 1e-150
    norm = 0.0
    for n in range(top, 0, -1):
        series[n] = 2 * value
        norm += 2 * value * (n % 2 == 0)
        previous, value = value, n * (2 / x) * value - previous
    series[0] = value
    norm = 1 / (norm + value)
    # Off the axis, φ_n grows at most like this number to the power n.
    growth = 1 + math.sqrt(damping / x) + damping / x
    term_size = 1.0
    order = 0
    for n in range(top + 1):
        series[n] *= norm
        order = n if abs(series[n]) * term_size > tolerance else order
        term_size *= growth
    return order


@inlined
def _coefficient(
    zero: Number, values: Array, slopes: Array, first: int, column: int
) -> tuple[Number, Number]:
    """Return one coefficient and its slope, for the rows from `first` on."""
    slope = gather(zero, slopes, row_layout(slopes, first), column) if slopes.shape[1] else zero
    return gather(zero, values, row_layout(values, first), column), slope


@helper
def _plan(
    zero: Number,
    equation: Equation,
    segments: Any,
    first: int,
    at: int,
    coefficients: Array,
    series: Array,
) -> tuple[int, int, float]:
    """Fill in the `coefficients` of B and the `series` for segment `at`.

    Return the number of equal parts into which the segment is cut, the order of the series, and the
    factor B/L.
    """
    durations, steady, steady_slopes, varying, varying_slopes, rotations = segments
    terms = len(equation.rotations)
    rotation = equation.rotations[0]
    damping = equation.dampings[0]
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
    if len(rotations):
        rotation = min(
            rotation, max_lane(gather(zero, rotations, row_layout(rotations, first), at))
        )
    x = durations[at] * (rotation + damping)
    damping = durations[at] * damping
    parts = int(max(x / _MAX_X, math.sqrt(x * damping) / _MAX_GROWTH)) + 1 if x < np.inf else 1
    x = min(x / parts, _MAX_X) if x > parts * _MIN_X else _MIN_X
    factor = 2 * durations[at] / (parts * x)
    store(zero + 1.0, coefficients, 0)
    store(zero + factor, coefficients, 1)
    for index in range(2, 2 * terms):
        store(factor * load(zero, coefficients, index), coefficients, index)
    return parts, _series(x, damping / parts, equation.tolerance, series), factor


@helper
def _assemble(zero: Number, matrices: Matrices, coefficients: Array, values: Array) -> None:
    """Fill in the `values` of the `matrices` for these `coefficients`."""
    for place in range(matrices.values):
        store(zero, values, place)
    starts = matrices.coefficient_starts
    places = matrices.places
    weights = matrices.weights
    for index in range(len(starts) - 1):
        coefficient = load(zero, coefficients, index)
        for entry in range(starts[index], starts[index + 1]):
            place = places[entry]
            store(load(zero, values, place) + weights[entry] * coefficient, values, place)


@helper
def _combine(memory: Array, size: int, target: int, a: int, weight: float, b: int) -> None:
    """Set target ← a + weight × b, for vectors of `size` lanes in `memory`."""
    zero = broadcast(0.0)
    for i in range(size):
        store(load(zero, memory, a + i) + weight * load(zero, memory, b + i), memory, target + i)


@helper
def _read(
    zero: Number, table: Array, first: int, at: int, size: int, memory: Array, target: int
) -> None:
    """Copy vector `at` of the rows of `table` from `first` on into `memory` at `target`."""
    layout = row_layout(table, first)
    target = target * WIDTH // width_of(zero)
    for i in range(size):
        store(gather(zero, table, layout, at * size + i), memory, target + i)


@helper
def _write(
    zero: Number, memory: Array, source: int, size: int, table: Array, first: int, at: int
) -> None:
    """Copy the vector at `source` in `memory` into vector `at` of the rows from `first` on."""
    layout = row_layout(table, first)
    source = source * WIDTH // width_of(zero)
    for i in range(size):
        scatter(load(zero, memory, source + i), table, layout, at * size + i)


@helper
def _sum_series(memory: Array, span: int, y: int, terms: int, order: int, series: Array) -> None:
    """Set y ← J₀ y + 2 Σ J_n φ_n, where the φ_n lie in `memory` from `terms` on."""
    zero = broadcast(0.0)
    for i in range(span - _GAP):
        total = zero
        for n in range(order, 0, -1):
            total = total + load(0.0, series, n) * load(zero, memory, terms + n * span + i)
        store(total + series[0] * load(zero, memory, y + i), memory, y + i)


def allocate_memory(size: int, room: int) -> Array:
    """Return the `memory` for vectors of `size` floats, with `room` more floats for kept terms."""
    memory = np.empty(_KEPT * (size + _GAP * WIDTH) + room + 2 * WIDTH)
    # Align the start, so that no lanes straddle two cache lines.
    memory = memory[-(memory.ctypes.data // 8) % (2 * WIDTH) :]
    memory[:size] = 0.0
    return memory


@helper
def _add_gradient(
    zero: Number,
    varying: Matrices,
    sums: Array,
    factor: float,
    gradient: Array,
    first: int,
    at: int,
) -> None:
    """Add to `gradient` the derivatives by the varying coefficients, from the `sums` by value."""
    starts = varying.coefficient_starts
    layout = row_layout(gradient, first)
    for k in range(len(starts) - 1):
        total = broadcast(0.0)
        for entry in range(starts[k], starts[k + 1]):
            total = total + varying.weights[entry] * load(total, sums, varying.places[entry])
        derivative = gather(zero, gradient, layout, at + k) + factor * reduce_like(zero, total)
        scatter(derivative, gradient, layout, at + k)


def make_kernels(make_zero: Any, multiply: Any, correlate: Any) -> tuple[Any, Any]:
    """Return the kernels `forward` and `backward` for one kind of state.

    The three arguments are compiled functions. They are bound in closures, and not passed to the
    kernels, so that numba can inline them and cache the result.

    `make_zero()` returns a float if a vector holds one row of a batch, and lanes if it holds four.

    `multiply(matrices, values, memory, source, addend, target, work)` sets the target to
    B source + addend.

    `correlate(matrices, memory, states, cotangents, span, count, sums, work)` fills `sums` with the
    derivatives of Σ_n cotangent_n · B state_n by the values of `matrices`, for `count` vectors of
    each kind that lie `span` apart.
    """
    kind = multiply.__module__.rpartition(".")[2]
    fill_terms = _make_fill_terms(kind, multiply)
    fill_waypoints = _make_fill_waypoints(kind, fill_terms)
    clenshaw = _make_clenshaw(kind, multiply)
    forward = _make_forward(kind, make_zero, fill_terms)
    backward = _make_backward(kind, make_zero, fill_terms, fill_waypoints, clenshaw, correlate)
    return forward, backward


def _with_own_symbol(kind: str) -> Callable[[Any], Any]:
    """Return a decorator that appends the `kind` of state to a function's qualified name.

    numba names machine code by this name and by a count that starts anew in each process. Two
    cached kernels could otherwise share a symbol, and fail when one process loads both. Every
    compiled closure below needs it.
    """

    def rename(function: Any) -> Any:
        function.__qualname__ += "." + kind
        return function

    return rename


def _make_fill_terms(kind: str, multiply: Any) -> Any:
    """Return the helper that computes the terms of a Chebyshev series."""

    @helper
    @_with_own_symbol(kind)
    def fill_terms(
        matrices: Matrices,
        values: Array,
        memory: Array,
        span: int,
        y: int,
        terms: int,
        count: int,
        work: Array,
    ) -> None:
        """Write y/2 and then φ₁ up to φ_count into `memory`, from `terms` on."""
        _combine(memory, span - _GAP, terms, 0, 0.5, y)
        for n in range(count):
            # φ₁ adds the vector of zeros, φ₂ adds y, and each later term adds φ_n−1.
            addend = terms + (n - 1) * span if n > 1 else y * n
            source = terms + n * span
            multiply(matrices, values, memory, source, addend, terms + (n + 1) * span, work)

    return fill_terms


def _make_forward(kind: str, make_zero: Any, fill_terms: Any) -> Any:
    """Return the kernel that evolves a batch through all its segments."""

    @kernel
    @_with_own_symbol(kind)
    def forward(
        equation: Equation,
        segments: Any,
        start: Array,
        save_after: Array,
        memory: Array,
        kept: Array,
    ) -> Array:
        """Return the vectors (rows, saves × size) after each of `save_after` segments.

        `segments` holds the fields of `Segments`, and then any bounds (rows, segments) on the norm
        of the Hamiltonian part. If `kept` (rows, segments) has any rows, the terms of each segment
        stay in `memory` while there is room, and `kept` gets their position.
        """
        zero = make_zero()
        rows = len(segments[3])
        size = start.shape[1]
        span = size * width_of(zero) // WIDTH + _GAP
        generator = equation.generator
        y = _STATE * span
        free = _KEPT * span
        vectors = np.empty((rows, len(save_after) * size))
        coefficients = np.empty(2 * len(equation.rotations) * WIDTH)
        series = np.empty(MAX_TERMS)
        values = np.empty(generator.values * width_of(zero))
        work = np.empty(equation.work * WIDTH)

        for first in range(0, rows, width_of(zero)):
            _read(zero, start, first, 0, size, memory, y)
            for save in range(len(save_after)):
                for at in range(save_after[save - 1] if save else 0, save_after[save]):
                    parts, order, _ = _plan(
                        zero, equation, segments, first, at, coefficients, series
                    )
                    _assemble(zero, generator, coefficients, values)
                    stride = (order + 1) * span
                    if len(kept) and (free + parts * stride) * WIDTH <= len(memory):
                        terms = free
                        kept[first, at] = free
                        free += parts * stride
                    else:  # Each part overwrites the terms of the one before.
                        terms = _TERMS * span
                        stride = 0
                    for part in range(parts):
                        part_terms = terms + part * stride
                        fill_terms(generator, values, memory, span, y, part_terms, order, work)
                        _sum_series(memory, span, y, part_terms, order, series)
                _write(zero, memory, y, size, vectors, first, save)
        return vectors

    return forward


def _make_clenshaw(kind: str, multiply: Any) -> Any:
    """Return the helper that backpropagates a cotangent through one Chebyshev series."""

    @helper
    @_with_own_symbol(kind)
    def clenshaw(
        adjoint: Matrices,
        values: Array,
        memory: Array,
        span: int,
        cotangent: int,
        b1: int,
        order: int,
        series: Array,
        work: Array,
    ) -> None:
        """Compute the cotangent b_n of each φ_n, and replace the `cotangent` λ with that of y.

        Clenshaw's recurrence is b_n = 2J_n λ + Bᵀ b_n+1 + b_n+2. The b_n are left in `memory` from
        `b1` on, and λ becomes J₀ λ + Bᵀ b₁/2 + b₂.
        """
        size = span - _GAP
        b0 = b1 - span
        _combine(memory, size, b0 + order * span, 0, series[order], cotangent)
        for n in range(order - 1, 0, -1):
            current = b0 + n * span
            after_next = b0 + (n + 2) * span if n + 2 <= order else 0
            _combine(memory, size, current, after_next, series[n], cotangent)
            multiply(adjoint, values, memory, current + span, current, current, work)
        _combine(memory, size, cotangent, b1 + span, series[0], cotangent)
        multiply(adjoint, values, memory, b1, 0, b0, work)
        _combine(memory, size, cotangent, cotangent, 0.5, b0)

    return clenshaw


def _make_fill_waypoints(kind: str, fill_terms: Any) -> Any:
    """Return the helper that repeats the forward pass of a segment whose terms were not kept."""

    @inlined
    @_with_own_symbol(kind)
    def fill_waypoints(
        zero: Number,
        generator: Matrices,
        values: Array,
        memory: Array,
        size: int,
        span: int,
        parts: int,
        order: int,
        series: Array,
        work: Array,
        waypoints: Array,
    ) -> None:
        """Advance the state to the last part of a segment, saving it before each earlier part."""
        y = _STATE * span
        terms = _TERMS * span
        for part in range(parts - 1):
            _write(zero, memory, y, size, waypoints, 0, part)
            fill_terms(generator, values, memory, span, y, terms, order, work)
            _sum_series(memory, span, y, terms, order, series)

    return fill_waypoints


def _make_backward(
    kind: str, make_zero: Any, fill_terms: Any, fill_waypoints: Any, clenshaw: Any, correlate: Any
) -> Any:
    """Return the kernel that backpropagates a batch through all its segments."""

    @kernel
    @_with_own_symbol(kind)
    def backward(
        equation: Equation,
        segments: Any,
        vectors: Array,
        memory: Array,
        kept: Array,
        cotangents: Array,
    ) -> Array:
        """Return the gradient (rows, segments, varying terms) by the varying coefficients.

        `vectors` holds the state before each segment, and `memory` and `kept` are as `forward` left
        them. The final `cotangents`, with their halves swapped, are replaced with the initial ones.
        """
        zero = make_zero()
        size = cotangents.shape[1]
        span = size * width_of(zero) // WIDTH + _GAP
        generator = equation.generator
        adjoint = equation.adjoint
        varying = equation.varying
        y = _STATE * span
        cotangent = _COTANGENT * span
        b1 = _TERM_COTANGENTS * span
        gradient = np.zeros(segments[3].shape)
        count = gradient.shape[2]
        coefficients = np.empty(2 * len(equation.rotations) * WIDTH)
        series = np.empty(MAX_TERMS)
        values = np.empty(generator.values * width_of(zero))
        work = np.empty(equation.work * WIDTH)
        adjoint_values = np.empty(len(values))
        sums = np.empty(varying.values * WIDTH)
        waypoints = np.empty((width_of(zero), size))

        for first in range(0, len(gradient), width_of(zero)):
            _read(zero, cotangents, first, 0, size, memory, cotangent)
            for at in range(len(segments[0]) - 1, -1, -1):
                parts, order, factor = _plan(
                    zero, equation, segments, first, at, coefficients, series
                )
                _assemble(zero, adjoint, coefficients, adjoint_values)
                if not kept[first, at]:
                    _assemble(zero, generator, coefficients, values)
                    _read(zero, vectors, first, at, size, memory, y)
                    if parts * size > waypoints.shape[1]:
                        waypoints = np.empty((width_of(zero), parts * size))
                    fill_waypoints(
                        zero,
                        generator,
                        values,
                        memory,
                        size,
                        span,
                        parts,
                        order,
                        series,
                        work,
                        waypoints,
                    )
                for part in range(parts - 1, -1, -1):
                    if kept[first, at]:
                        terms = kept[first, at] + part * (order + 1) * span
                    else:
                        terms = _TERMS * span
                        if part < parts - 1:
                            _read(zero, waypoints, 0, part, size, memory, y)
                        fill_terms(generator, values, memory, span, y, terms, order - 1, work)
                    clenshaw(
                        adjoint, adjoint_values, memory, span, cotangent, b1, order, series, work
                    )
                    correlate(varying, memory, terms, b1, span, order, sums, work)
                    _add_gradient(zero, varying, sums, factor, gradient, first, at * count)
            _write(zero, memory, cotangent, size, cotangents, first, 0)
        return gradient

    return backward
