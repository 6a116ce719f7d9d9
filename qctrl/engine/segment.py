"""One segment of constant control for a qubit and one parameter, on the Bloch vector.

With r the Bloch vector and s = ∂r/∂θ, a segment solves

    ṙ = M r + c,    ṡ = M s + D r + d,    [M | c] = L_0 + δ [D | d] + [Ω×],    Ω = Σ u_k Ω_k

by a Taylor series on the six numbers, which stay in registers. Vectors are 3-tuples, and a
generator is (row, row, row, constant). `model` is `Dynamics.generators`.
"""

import math
from typing import Any

from qctrl.core.arrays import Array
from qctrl.engine.lanes import Number, gather, helper, inlined, largest, load, scatter, store
from qctrl.engine.taylor import INVERSE_FACTORIAL, plan

Vector = Any
Generator = Any
Pair = Any  # (r, s), or their cotangents


@inlined
def add(a: Vector, weight: Number, b: Vector) -> Vector:
    return a[0] + weight * b[0], a[1] + weight * b[1], a[2] + weight * b[2]


@inlined
def scale(weight: Number, a: Vector) -> Vector:
    return weight * a[0], weight * a[1], weight * a[2]


@inlined
def dot(a: Vector, b: Vector) -> Number:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _add_cross(total: Vector, a: Vector, b: Vector) -> Vector:
    return (
        total[0] + a[1] * b[2] - a[2] * b[1],
        total[1] + a[2] * b[0] - a[0] * b[2],
        total[2] + a[0] * b[1] - a[1] * b[0],
    )


@inlined
def apply(m: Generator, v: Vector) -> Vector:
    return dot(m[0], v), dot(m[1], v), dot(m[2], v)


@inlined
def add_applied(total: Vector, m: Generator, v: Vector) -> Vector:
    return (
        total[0] + m[0][0] * v[0] + m[0][1] * v[1] + m[0][2] * v[2],
        total[1] + m[1][0] * v[0] + m[1][1] * v[1] + m[1][2] * v[2],
        total[2] + m[2][0] * v[0] + m[2][1] * v[1] + m[2][2] * v[2],
    )


@inlined
def add_transposed(total: Vector, m: Generator, v: Vector) -> Vector:
    return add(add(add(total, v[0], m[0]), v[1], m[1]), v[2], m[2])


@inlined
def read_generator(model: Array, index: int) -> Generator:
    return (
        (model[index, 0, 0], model[index, 0, 1], model[index, 0, 2]),
        (model[index, 1, 0], model[index, 1, 1], model[index, 1, 2]),
        (model[index, 2, 0], model[index, 2, 1], model[index, 2, 2]),
        (model[index, 0, 3], model[index, 1, 3], model[index, 2, 3]),
    )


@inlined
def control_axis(model: Array, control: int) -> Vector:
    return model[2 + control, 2, 1], model[2 + control, 0, 2], model[2 + control, 1, 0]


@inlined
def scaled(weight: Number, m: Generator) -> Generator:
    return scale(weight, m[0]), scale(weight, m[1]), scale(weight, m[2]), scale(weight, m[3])


@inlined
def gather_pair(zero: Number, table: Array, first: int, at: int) -> Pair:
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
def scatter_pair(pair: Pair, table: Array, first: int, at: int) -> None:
    for i in range(3):
        scatter(pair[0][i], table, first, at + i)
        scatter(pair[1][i], table, first, at + 3 + i)


@inlined
def load_pair(zero: Number, memory: Array, slot: int) -> Pair:
    at = 6 * slot
    return (
        (load(zero, memory, at), load(zero, memory, at + 1), load(zero, memory, at + 2)),
        (load(zero, memory, at + 3), load(zero, memory, at + 4), load(zero, memory, at + 5)),
    )


@inlined
def store_pair(pair: Pair, memory: Array, slot: int) -> None:
    for i in range(3):
        store(pair[0][i], memory, 6 * slot + i)
        store(pair[1][i], memory, 6 * slot + 3 + i)


@inlined
def uncontrolled(model: Array, offset: Number) -> tuple[Generator, float]:
    """L_0 + δ [D | d], and a bound on the norm of its symmetric (damping) part."""
    a, d = read_generator(model, 0), read_generator(model, 1)
    m = (
        add(a[0], offset, d[0]),
        add(a[1], offset, d[1]),
        add(a[2], offset, d[2]),
        add(a[3], offset, d[3]),
    )
    diagonal = m[0][0], m[1][1], m[2][2]
    sums = m[0][1] + m[1][0], m[0][2] + m[2][0], m[1][2] + m[2][1]
    return m, math.sqrt(largest(dot(diagonal, diagonal) + 0.5 * dot(sums, sums)))


@inlined
def with_controls(
    zero: Number, model: Array, m: Generator, controls: Array, first: int, segment: int
) -> tuple[Generator, Number]:
    """`m` with the controls of one segment added, and the squared rate at which that rotates."""
    count = len(model) - 2
    omega = zero, zero, zero
    for k in range(count):
        omega = add(
            omega, gather(zero, controls, first, segment * count + k), control_axis(model, k)
        )
    x, y, z = omega
    a = (
        (m[0][0], m[0][1] - z, m[0][2] + y),
        (m[1][0] + z, m[1][1], m[1][2] - x),
        (m[2][0] - y, m[2][1] + x, m[2][2]),
        m[3],
    )
    twice = a[2][1] - a[1][2], a[0][2] - a[2][0], a[1][0] - a[0][1]
    return a, 0.25 * dot(twice, twice)


@inlined
def _first_power(a: Generator, d: Generator, y: Pair) -> Pair:
    return add_applied(a[3], a, y[0]), add_applied(add_applied(d[3], d, y[0]), a, y[1])


@inlined
def _next_power(a: Generator, d: Generator, y: Pair) -> Pair:
    return apply(a, y[0]), add_applied(apply(d, y[0]), a, y[1])


@inlined
def exponential(a: Generator, d: Generator, order: int, y: Pair) -> Pair:
    power = _first_power(a, d, y)
    r, s = add(y[0], 1.0, power[0]), add(y[1], 1.0, power[1])
    for n in range(2, order + 1):
        power = _next_power(a, d, power)
        r, s = add(r, INVERSE_FACTORIAL[n], power[0]), add(s, INVERSE_FACTORIAL[n], power[1])
    return r, s


@inlined
def exponential_adjoint(
    zero: Number, a: Generator, d: Generator, order: int, y: Pair, cotangent: Pair, powers: Array
) -> tuple[Pair, Vector]:
    """The cotangent before `exponential`, and the derivative by its rotation vector.

    With z_n = Aⁿ y, the cotangent of z_n is μ_n = λ/n! + Aᵀ μ_{n+1}, and ∂/∂Ω = Σ z_n × μ_{n+1}.
    """
    store_pair(y, powers, 0)
    power = _first_power(a, d, y)
    for n in range(1, order):
        store_pair(power, powers, n)
        power = _next_power(a, d, power)
    of_r = scale(INVERSE_FACTORIAL[order], cotangent[0])
    of_s = scale(INVERSE_FACTORIAL[order], cotangent[1])
    torque = zero, zero, zero
    for n in range(order - 1, -1, -1):
        r, s = load_pair(zero, powers, n)
        torque = _add_cross(_add_cross(torque, r, of_r), s, of_s)
        direct = add_transposed(scale(INVERSE_FACTORIAL[n], cotangent[0]), d, of_s)
        of_r = add_transposed(direct, a, of_r)
        of_s = add_transposed(scale(INVERSE_FACTORIAL[n], cotangent[1]), a, of_s)
    return (of_r, of_s), torque


@inlined
def pull_through(
    zero: Number, a: Generator, d: Generator, parts: int, order: int, y: Pair, cotangent: Pair,
    powers: Array, waypoints: Array,
) -> tuple[Pair, Vector]:  # fmt: skip
    """`exponential_adjoint` through all the equal parts of a segment that starts at `y`."""
    for part in range(parts - 1):
        store_pair(y, waypoints, part)
        y = exponential(a, d, order, y)
    torque = zero, zero, zero
    for part in range(parts - 1, -1, -1):
        cotangent, more = exponential_adjoint(zero, a, d, order, y, cotangent, powers)
        torque = add(torque, 1.0, more)
        if part:
            y = load_pair(zero, waypoints, part - 1)
    return cotangent, torque


@helper
def most_parts(model: Array, controls: Array, offsets: Array, duration: float) -> int:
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
