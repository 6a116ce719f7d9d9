"""The compiled path for d levels and any number of parameters.

The state holds the whole density matrix and each ∂ρ/∂θ_a, in real coordinates, followed by the
constant 1. It evolves under the block generator [[L, 0], [∂L, L]] by a Taylor series on that
vector. The generator's zeros, which are most of its entries, are skipped.
"""

from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.lanes import (
    Number,
    gather,
    helper,
    inlined,
    kernel,
    largest,
    load,
    scatter,
    scratch,
    store,
    width_of,
    zero_for,
)
from qctrl.engine.taylor import INVERSE_FACTORIAL, MAX_ORDER, plan
from qctrl.physics.dynamics import Dynamics


class Model(NamedTuple):
    """The block generator. Its distinct entries are `weights` @ (1, δ_a, u_k)."""

    weights: Array
    rates: Array
    # Compressed rows of the generator and of its transpose: where each row starts, and for each
    # entry its (column, row of `weights`).
    starts: Array
    entries: Array
    transposed_starts: Array
    transposed_entries: Array
    # The same for the controls: where each L_k starts, and each entry's (row, column) and value.
    control_starts: Array
    control_entries: Array
    control_values: Array


def prepare(dynamics: Dynamics) -> Model:
    """The `model` argument of the kernels."""
    generators, blocks = dynamics.generators, 1 + len(dynamics.unknowns)
    scale = np.abs(generators).max(axis=(1, 2), keepdims=True)
    generators = np.where(np.abs(generators) > 1e-16 * scale, generators, 0.0)
    n = generators.shape[1]
    size = blocks * n

    def placed(pattern: Array, block_row: int, block_column: int) -> Array:
        """(row, column, rank in `pattern`) of each entry. Only r is paired with the constant."""
        rows, columns = np.nonzero(pattern)
        place = np.where(columns == n, size, columns + block_column * n)
        table = np.column_stack([rows + block_row * n, place, np.arange(len(rows))])
        return table[(columns < n) | (block_column == 0)]

    def on_diagonal(pattern: Array) -> Array:
        return np.concatenate([placed(pattern, block, block) for block in range(blocks)])

    anywhere = np.asarray(generators.any(axis=0))
    weights, tables = [generators[:, anywhere].T], [on_diagonal(anywhere)]
    for block in range(1, blocks):
        derivative = generators[block]
        tables.append(placed(derivative, block, 0) + np.array([0, 0, sum(map(len, weights))]))
        weights.append(np.outer(derivative[derivative != 0], np.eye(len(generators))[0]))
    table = np.concatenate(tables)

    controls = [(on_diagonal(term), term[term != 0]) for term in generators[blocks:]]
    return Model(
        np.ascontiguousarray(np.concatenate(weights)),
        dynamics.rates,
        *_compress(table, size),
        *_compress(table[table[:, 1] < size][:, [1, 0, 2]], size),
        np.cumsum([0, *(len(entries) for entries, _ in controls)], dtype=np.uint32),
        np.concatenate([entries[:, :2] for entries, _ in controls]).astype(np.uint32, order="C"),
        np.concatenate([values[entries[:, 2]] for entries, values in controls]),
    )


def _compress(table: Array, size: int) -> tuple[Array, Array]:
    table = table[np.argsort(table[:, 0], kind="stable")]
    starts = np.searchsorted(table[:, 0], np.arange(size + 1))
    return starts.astype(np.uint32), table[:, 1:].astype(np.uint32, order="C")


@inlined
def _assemble(
    zero: Number,
    model: Model,
    controls: Array,
    offsets: Array,
    duration: float,
    first: int,
    segment: int,
    factors: Array,
    values: Array,
) -> tuple[int, int]:
    """Fill `values` with the entries of one part of a segment; return the parts and the order."""
    weights, rates, blocks = model.weights, model.rates, 1 + offsets.shape[1]
    norm = rates[0]
    store(zero + 1.0, factors, 0)
    for term in range(1, len(rates)):
        if term < blocks:
            factor = gather(zero, offsets, first, term - 1)
        else:
            factor = gather(zero, controls, first, segment * (len(rates) - blocks) + term - blocks)
        store(factor, factors, term)
        norm += rates[term] * np.sqrt(largest(factor * factor))
    parts, order = plan(duration * norm)
    for entry in range(len(weights)):
        value = zero
        for term in range(len(rates)):
            value = value + weights[entry, term] * load(zero, factors, term)
        store(value * (duration / parts), values, entry)
    return parts, order


@helper
def _multiply(
    zero: Number,
    starts: Array,
    entries: Array,
    values: Array,
    memory: Array,
    source: int,
    target: int,
) -> None:
    """The vector at `target` in `memory` becomes the matrix times the vector at `source`."""
    for row in range(len(starts) - 1):
        total = zero
        for entry in range(starts[row], starts[row + 1]):
            value = load(zero, values, entries[entry, 1])
            total = total + value * load(zero, memory, source + entries[entry, 0])
        store(total, memory, target + row)
    store(zero, memory, target + len(starts) - 1)


@inlined
def _copy(
    zero: Number, source: Array, source_at: int, target: Array, target_at: int, count: int
) -> None:
    for i in range(count):
        store(load(zero, source, source_at + i), target, target_at + i)


@inlined
def _accumulate(
    zero: Number,
    weight: float,
    source: Array,
    source_at: int,
    target: Array,
    target_at: int,
    count: int,
) -> None:
    for i in range(count):
        total = load(zero, target, target_at + i) + weight * load(zero, source, source_at + i)
        store(total, target, target_at + i)


@inlined
def _read_state(zero: Number, table: Array, first: int, at: int, y: Array, size: int) -> None:
    for i in range(size):
        store(gather(zero, table, first, at + i), y, i)
    store(zero + 1.0, y, size)


@inlined
def _write_state(zero: Number, y: Array, size: int, table: Array, first: int, at: int) -> None:
    for i in range(size):
        scatter(load(zero, y, i), table, first, at + i)


@helper
def _exponential(
    zero: Number, model: Model, values: Array, order: int, y: Array, work: Array
) -> None:
    """y ← exp(A) y."""
    span = len(model.starts)
    _copy(zero, y, 0, work, 0, span)
    for n in range(1, order + 1):
        _multiply(zero, model.starts, model.entries, values, work, (n - 1) % 2 * span, n % 2 * span)
        _accumulate(zero, INVERSE_FACTORIAL[n], work, n % 2 * span, y, 0, span)


@helper
def _exponential_adjoint(
    zero: Number,
    model: Model,
    values: Array,
    order: int,
    powers: Array,
    cotangent: Array,
    work: Array,
    slopes: Array,
) -> None:
    """Carry `cotangent` back through exp(A) y, where y starts `powers`, and add to `slopes`.

    With z_n = Aⁿ y, the cotangent of z_n is μ_n = λ/n! + Aᵀ μ_{n+1}; ∂/∂u_k = Σ μ_{n+1}· L_k z_n.
    """
    span = len(model.starts)
    starts, entries, weights = model.control_starts, model.control_entries, model.control_values
    for n in range(1, order):
        _multiply(zero, model.starts, model.entries, values, powers, (n - 1) * span, n * span)
    for i in range(span):
        store(INVERSE_FACTORIAL[order] * load(zero, cotangent, i), work, order % 2 * span + i)
    for n in range(order - 1, -1, -1):
        later, now = (n + 1) % 2 * span, n % 2 * span
        for k in range(len(starts) - 1):
            slope = load(zero, slopes, k)
            for entry in range(starts[k], starts[k + 1]):
                weighted = weights[entry] * load(zero, work, later + entries[entry, 0])
                slope = slope + weighted * load(zero, powers, n * span + entries[entry, 1])
            store(slope, slopes, k)
        _multiply(zero, model.transposed_starts, model.transposed_entries, values, work, later, now)
        _accumulate(zero, INVERSE_FACTORIAL[n], cotangent, 0, work, now, span)
    _copy(zero, work, 0, cotangent, 0, span)


@kernel
def propagate(
    wide: bool | None,
    model: Model,
    controls: Array,
    offsets: Array,
    duration: float,
    start: Array,
    stride: int,
) -> Array:
    """See `Engine.propagate`."""
    size, segments = start.shape[1], controls.shape[1] // (len(model.control_starts) - 1)
    zero = zero_for(wide)
    states = np.empty((len(controls), size * (segments // stride)))
    factors, values = scratch(len(model.rates)), scratch(len(model.weights))
    y, work = scratch(size + 1), scratch(2 * (size + 1))
    for first in range(0, len(controls), width_of(zero)):
        _read_state(zero, start, first, 0, y, size)
        for at in range(segments):
            parts, order = _assemble(
                zero, model, controls, offsets, duration, first, at, factors, values
            )
            for _ in range(parts):
                _exponential(zero, model, values, order, y, work)
            if (at + 1) % stride == 0:
                _write_state(zero, y, size, states, first, at // stride * size)
    return states


@kernel
def pull_back(
    wide: bool | None,
    model: Model,
    controls: Array,
    offsets: Array,
    duration: float,
    start: Array,
    states: Array,
    cotangents: Array,
) -> Array:
    """See `Engine.pull_back`."""
    size, count, zero = start.shape[1], len(model.control_starts) - 1, zero_for(wide)
    span, room = size + 1, 1
    gradient = np.empty_like(controls)
    factors, values, slopes = scratch(len(model.rates)), scratch(len(model.weights)), scratch(count)
    y, cotangent, work = scratch(span), scratch(span), scratch(2 * span)
    powers, waypoints = scratch(MAX_ORDER * span), scratch(room * span)
    for first in range(0, len(controls), width_of(zero)):
        _read_state(zero, cotangents, first, 0, cotangent, size)
        for at in range(states.shape[1] // size - 1, -1, -1):
            parts, order = _assemble(
                zero, model, controls, offsets, duration, first, at, factors, values
            )
            if at:
                _read_state(zero, states, first, (at - 1) * size, y, size)
            else:
                _read_state(zero, start, first, 0, y, size)
            if parts > room:
                room = parts
                waypoints = scratch(room * span)
            for part in range(parts):
                if part:
                    _exponential(zero, model, values, order, y, work)
                _copy(zero, y, 0, waypoints, part * span, span)
            slopes[:] = 0.0
            for part in range(parts - 1, -1, -1):
                _copy(zero, waypoints, part * span, powers, 0, span)
                _exponential_adjoint(zero, model, values, order, powers, cotangent, work, slopes)
            for k in range(count):
                scatter(load(zero, slopes, k) * (duration / parts), gradient, first, at * count + k)
        _write_state(zero, cotangent, size, cotangents, first, 0)
    return gradient
