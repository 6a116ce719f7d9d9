"""The compiled path for one qubit and one parameter.

With r the Bloch vector and s = ∂r/∂θ, a segment of constant control solves

    ṙ = M r + c,    ṡ = M s + D r + d,    [M | c] = L_0 + δ [D | d] + [Ω×],    Ω = Σ u_k Ω_k

by a Taylor series on the six numbers, which stay in registers. Vectors are 3-tuples, and a
generator is (row, row, row, constant).
"""

import math
from typing import Any

import numpy as np

from qctrl.arrays import Array
from qctrl.engine.lanes import (
    WIDTH,
    Number,
    gather,
    helper,
    inlined,
    kernel,
    lanes_of,
    largest,
    load,
    scatter,
    scratch,
    store,
)
from qctrl.engine.taylor import INVERSE_FACTORIAL, MAX_ORDER, plan
from qctrl.physics.dynamics import Dynamics

Vector = Any
Generator = Any
Pair = Any  # (r, s), or their cotangents


def prepare(dynamics: Dynamics) -> Array:
    """The `model` argument of the kernels."""
    return dynamics.generators


@inlined
def _add(a: Vector, weight: Number, b: Vector) -> Vector:
    return a[0] + weight * b[0], a[1] + weight * b[1], a[2] + weight * b[2]


@inlined
def _scale(weight: Number, a: Vector) -> Vector:
    return weight * a[0], weight * a[1], weight * a[2]


@inlined
def _dot(a: Vector, b: Vector) -> Number:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _add_cross(total: Vector, a: Vector, b: Vector) -> Vector:
    return (
        total[0] + a[1] * b[2] - a[2] * b[1],
        total[1] + a[2] * b[0] - a[0] * b[2],
        total[2] + a[0] * b[1] - a[1] * b[0],
    )


@inlined
def _apply(m: Generator, v: Vector) -> Vector:
    return _dot(m[0], v), _dot(m[1], v), _dot(m[2], v)


@inlined
def _add_applied(total: Vector, m: Generator, v: Vector) -> Vector:
    return (
        total[0] + m[0][0] * v[0] + m[0][1] * v[1] + m[0][2] * v[2],
        total[1] + m[1][0] * v[0] + m[1][1] * v[1] + m[1][2] * v[2],
        total[2] + m[2][0] * v[0] + m[2][1] * v[1] + m[2][2] * v[2],
    )


@inlined
def _add_transposed(total: Vector, m: Generator, v: Vector) -> Vector:
    return _add(_add(_add(total, v[0], m[0]), v[1], m[1]), v[2], m[2])


@inlined
def _read(model: Array, index: int) -> Generator:
    return (
        (model[index, 0, 0], model[index, 0, 1], model[index, 0, 2]),
        (model[index, 1, 0], model[index, 1, 1], model[index, 1, 2]),
        (model[index, 2, 0], model[index, 2, 1], model[index, 2, 2]),
        (model[index, 0, 3], model[index, 1, 3], model[index, 2, 3]),
    )


@inlined
def _axis(model: Array, control: int) -> Vector:
    return model[2 + control, 2, 1], model[2 + control, 0, 2], model[2 + control, 1, 0]


@inlined
def _scaled(weight: float, m: Generator) -> Generator:
    return _scale(weight, m[0]), _scale(weight, m[1]), _scale(weight, m[2]), _scale(weight, m[3])


@inlined
def _gather_pair(zero: Number, table: Array, first: int, at: int) -> Pair:
    return (
        (
            gather(zero, table, first, at),
            gather(zero, table, first, at + 1),
            gather(zero, table, first, at + 2),
        ),
        (
            gather(zero, table, first, at + 3),
            gather(zero, table, first, at + 4),
            gather(zero, table, first, at + 5),
        ),
    )


@inlined
def _scatter_pair(pair: Pair, table: Array, first: int, at: int) -> None:
    for i in range(3):
        scatter(pair[0][i], table, first, at + i)
        scatter(pair[1][i], table, first, at + 3 + i)


@inlined
def _load_pair(zero: Number, memory: Array, slot: int) -> Pair:
    at = 6 * slot
    return (
        (load(zero, memory, at), load(zero, memory, at + 1), load(zero, memory, at + 2)),
        (load(zero, memory, at + 3), load(zero, memory, at + 4), load(zero, memory, at + 5)),
    )


@inlined
def _store_pair(pair: Pair, memory: Array, slot: int) -> None:
    for i in range(3):
        store(pair[0][i], memory, 6 * slot + i)
        store(pair[1][i], memory, 6 * slot + 3 + i)


@inlined
def _uncontrolled(model: Array, offset: Number) -> tuple[Generator, float]:
    """L_0 + δ [D | d], and a bound on the norm of its symmetric (damping) part."""
    a, d = _read(model, 0), _read(model, 1)
    m = (
        _add(a[0], offset, d[0]),
        _add(a[1], offset, d[1]),
        _add(a[2], offset, d[2]),
        _add(a[3], offset, d[3]),
    )
    diagonal = m[0][0], m[1][1], m[2][2]
    sums = m[0][1] + m[1][0], m[0][2] + m[2][0], m[1][2] + m[2][1]
    return m, math.sqrt(largest(_dot(diagonal, diagonal) + 0.5 * _dot(sums, sums)))


@inlined
def _segment(
    zero: Number, model: Array, m: Generator, controls: Array, first: int, segment: int
) -> tuple[Generator, float]:
    """`m` with the controls of one segment added, and the rate at which that rotates."""
    count = len(model) - 2
    omega = zero, zero, zero
    for k in range(count):
        omega = _add(omega, gather(zero, controls, first, segment * count + k), _axis(model, k))
    x, y, z = omega
    a = (
        (m[0][0], m[0][1] - z, m[0][2] + y),
        (m[1][0] + z, m[1][1], m[1][2] - x),
        (m[2][0] - y, m[2][1] + x, m[2][2]),
        m[3],
    )
    twice = a[2][1] - a[1][2], a[0][2] - a[2][0], a[1][0] - a[0][1]
    return a, 0.5 * math.sqrt(largest(_dot(twice, twice)))


@inlined
def _first_power(a: Generator, d: Generator, y: Pair) -> Pair:
    return _add_applied(a[3], a, y[0]), _add_applied(_add_applied(d[3], d, y[0]), a, y[1])


@inlined
def _next_power(a: Generator, d: Generator, y: Pair) -> Pair:
    return _apply(a, y[0]), _add_applied(_apply(d, y[0]), a, y[1])


@inlined
def _exponential(a: Generator, d: Generator, order: int, y: Pair) -> Pair:
    power = _first_power(a, d, y)
    r, s = _add(y[0], 1.0, power[0]), _add(y[1], 1.0, power[1])
    for n in range(2, order + 1):
        power = _next_power(a, d, power)
        r, s = _add(r, INVERSE_FACTORIAL[n], power[0]), _add(s, INVERSE_FACTORIAL[n], power[1])
    return r, s


@inlined
def _exponential_adjoint(
    zero: Number, a: Generator, d: Generator, order: int, y: Pair, cotangent: Pair, powers: Array
) -> tuple[Pair, Vector]:
    """The cotangent before `_exponential`, and the derivative by its rotation vector.

    With z_n = Aⁿ y, the cotangent of z_n is μ_n = λ/n! + Aᵀ μ_{n+1}, and ∂/∂Ω = Σ z_n × μ_{n+1}.
    """
    _store_pair(y, powers, 0)
    power = _first_power(a, d, y)
    for n in range(1, order):
        _store_pair(power, powers, n)
        power = _next_power(a, d, power)
    of_r = _scale(INVERSE_FACTORIAL[order], cotangent[0])
    of_s = _scale(INVERSE_FACTORIAL[order], cotangent[1])
    torque = zero, zero, zero
    for n in range(order - 1, -1, -1):
        r, s = _load_pair(zero, powers, n)
        torque = _add_cross(_add_cross(torque, r, of_r), s, of_s)
        direct = _add_transposed(_scale(INVERSE_FACTORIAL[n], cotangent[0]), d, of_s)
        of_r = _add_transposed(direct, a, of_r)
        of_s = _add_transposed(_scale(INVERSE_FACTORIAL[n], cotangent[1]), a, of_s)
    return (of_r, of_s), torque


@helper
def _forward(
    zero: Number, first: int, model: Array, controls: Array, offsets: Array, duration: float,
    start: Array, stride: int, states: Array,
) -> None:  # fmt: skip
    m, damping = _uncontrolled(model, gather(zero, offsets, first, 0))
    y = _gather_pair(zero, start, first, 0)
    for record in range(states.shape[1] // 6):
        for segment in range(record * stride, (record + 1) * stride):
            a, rotation = _segment(zero, model, m, controls, first, segment)
            parts, order = plan(duration * (rotation + damping))
            a, d = _scaled(duration / parts, a), _scaled(duration / parts, _read(model, 1))
            for _ in range(parts):
                y = _exponential(a, d, order, y)
        _scatter_pair(y, states, first, 6 * record)


@helper
def _backward(
    zero: Number, first: int, model: Array, controls: Array, offsets: Array, duration: float,
    start: Array, states: Array, cotangents: Array, gradient: Array, powers: Array,
    waypoints: Array,
) -> None:  # fmt: skip
    count = len(model) - 2
    m, damping = _uncontrolled(model, gather(zero, offsets, first, 0))
    cotangent = _gather_pair(zero, cotangents, first, 0)
    for segment in range(states.shape[1] // 6 - 1, -1, -1):
        a, rotation = _segment(zero, model, m, controls, first, segment)
        parts, order = plan(duration * (rotation + damping))
        a, d = _scaled(duration / parts, a), _scaled(duration / parts, _read(model, 1))
        if segment:
            y = _gather_pair(zero, states, first, 6 * (segment - 1))
        else:
            y = _gather_pair(zero, start, first, 0)
        for part in range(parts - 1):
            _store_pair(y, waypoints, part)
            y = _exponential(a, d, order, y)
        torque = zero, zero, zero
        for part in range(parts - 1, -1, -1):
            cotangent, more = _exponential_adjoint(zero, a, d, order, y, cotangent, powers)
            torque = _add(torque, duration / parts, more)
            if part:
                y = _load_pair(zero, waypoints, part - 1)
        for k in range(count):
            scatter(_dot(torque, _axis(model, k)), gradient, first, segment * count + k)
    _scatter_pair(cotangent, cotangents, first, 0)


@helper
def _most_parts(model: Array, controls: Array, offsets: Array, duration: float) -> int:
    """A bound on the parts of any segment, from the sum of the entries of its generator."""
    strongest = farthest = total = 0.0
    for value in controls.flat:
        strongest = abs(value) if abs(value) > strongest else strongest
    for value in offsets.flat:
        farthest = abs(value) if abs(value) > farthest else farthest
    for term in range(len(model)):
        factor = 1.0 if term == 0 else farthest if term == 1 else strongest
        for row in range(3):
            for column in range(3):
                total += factor * abs(model[term, row, column])
    return plan(2 * duration * total)[0]


@kernel
def propagate(
    model: Array, controls: Array, offsets: Array, duration: float, start: Array, stride: int
) -> Array:
    """See `Engine.propagate`."""
    batch, segments = len(controls), controls.shape[1] // (len(model) - 2)
    states = np.empty((batch, 6 * (segments // stride)))
    if batch == 1:
        _forward(0.0, 0, model, controls, offsets, duration, start, stride, states)
    else:
        zero = lanes_of(0.0)
        for first in range(0, batch, WIDTH):
            _forward(zero, first, model, controls, offsets, duration, start, stride, states)
    return states


@kernel
def pull_back(
    model: Array, controls: Array, offsets: Array, duration: float, start: Array, states: Array,
    cotangents: Array,
) -> Array:  # fmt: skip
    """See `Engine.pull_back`."""
    gradient = np.empty_like(controls)
    parts = _most_parts(model, controls, offsets, duration)
    path = (model, controls, offsets, duration, start, states, cotangents, gradient)
    memory = (scratch(6 * MAX_ORDER), scratch(6 * parts))
    if len(controls) == 1:
        _backward(0.0, 0, *path, *memory)
    else:
        for first in range(0, len(controls), WIDTH):
            _backward(lanes_of(0.0), first, *path, *memory)
    return gradient
