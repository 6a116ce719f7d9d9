"""One segment for a qubit, on the Bloch vector r and its derivative s by one parameter.

With A = S + [Ω×] for a symmetric damping S, and a dot for the derivative by the parameter,

    dr/dt = A r + c    is solved by    r ← r + f(A)(A r + c),    f(A) = (e^(At) − 1)/A.

`cubic.py` makes f(A) = g₀ + g₁ A + g₂ A², so the cost hardly depends on the angle.
Everything here is in lanes.
"""

import math
from typing import Any

from qctrl.core.arrays import Array
from qctrl.engine.kernels import cubic
from qctrl.engine.kernels.lanes import (
    Lanes,
    broadcast,
    gather,
    helper,
    inlined,
    load,
    max_lane,
    row_layout,
    scatter,
)
from qctrl.engine.kernels.vectors import (
    Matrix,
    Vector,
    add,
    add_applied,
    add_cross,
    add_transposed,
    apply,
    dot,
    scale,
)

Layout = Any  # See `gather`.
Generator = Any  # The diagonal of S, its entries yz, zx and xy, then Ω and c.
Steady = Any  # What `steady_generator` gives.
Segment = Any  # The pairs (Ω, its derivative) and (g, ġ).
Sensitivity = Any  # Three pairs that say how g and ġ change with Ω.
Pair = Any  # (r, s), or their cotangents.


@inlined
def gather_vector(array: Array, place: Layout, at: int) -> Vector:
    zero = broadcast(0.0)
    x, y = gather(zero, array, place, at), gather(zero, array, place, at + 1)
    return x, y, gather(zero, array, place, at + 2)


@inlined
def gather_pair(pairs: Array, first: int) -> Pair:
    place = row_layout(pairs, first)
    return gather_vector(pairs, place, 0), gather_vector(pairs, place, 3)


@inlined
def load_pair(memory: Array, slot: int) -> Pair:
    zero, at = broadcast(0.0), 6 * slot
    return (
        (load(zero, memory, at), load(zero, memory, at + 1), load(zero, memory, at + 2)),
        (load(zero, memory, at + 3), load(zero, memory, at + 4), load(zero, memory, at + 5)),
    )


@inlined
def scatter_pair(pair: Pair, array: Array, place: Layout, at: int) -> None:
    for i in range(3):
        scatter(pair[0][i], array, place, at + i)
        scatter(pair[1][i], array, place, at + 3 + i)


@inlined
def _row_vector(array: Array, row: int, column: int) -> Vector:
    return gather_vector(array, (row * array.shape[1], 0, 1), column)


@helper
def _combination(terms: Array, first: float, weights: Array, place: Layout) -> Generator:
    """`first` times the first row of `terms`, plus `weights` times the others."""
    zero = broadcast(0.0)
    diagonal = sides = omega = constant = zero, zero, zero
    for term in range(len(terms)):
        weight = gather(zero, weights, place, term - 1) if term else broadcast(first)
        diagonal = add(diagonal, weight, _row_vector(terms, term, 0))
        sides = add(sides, weight, _row_vector(terms, term, 3))
        omega = add(omega, weight, _row_vector(terms, term, 6))
        constant = add(constant, weight, _row_vector(terms, term, 9))
    return diagonal, sides, omega, constant


@inlined
def _matrix(generator: Generator, omega: Vector) -> Matrix:
    diagonal, sides = generator[0], generator[1]
    return (
        (diagonal[0], sides[2] - omega[2], sides[1] + omega[1]),
        (sides[2] + omega[2], diagonal[1], sides[0] - omega[0]),
        (sides[1] - omega[1], sides[0] + omega[0], diagonal[2]),
    )


@inlined
def _symmetric(generator: Generator) -> Matrix:
    (xx, yy, zz), (yz, zx, xy) = generator[0], generator[1]
    return (xx, xy, zx), (xy, yy, yz), (zx, yz, zz)


@helper
def steady_generator(
    terms: Array, values: Array, at: Layout, slopes: Array, slopes_at: Layout
) -> Steady:
    """The generator without its varying terms, its derivative, the m of both S, and ‖S‖."""
    a, d = _combination(terms, 1.0, values, at), _combination(terms, 0.0, slopes, slopes_at)
    (xx, yy, zz), (yz, zx, xy) = a[0], a[1]
    minors = yy * zz - yz * yz, zz * xx - zx * zx, xx * yy - xy * xy
    cofactors = zx * xy - xx * yz, xy * yz - yy * zx, yz * zx - zz * xy
    trace, trace_slope = xx + yy + zz, d[0][0] + d[0][1] + d[0][2]
    determinant = xx * minors[0] + xy * cofactors[2] + zx * cofactors[1]
    m = determinant, 0.0 - minors[0] - minors[1] - minors[2], trace
    m_slope = (
        dot(minors, d[0]) + 2.0 * dot(cofactors, d[1]),
        dot(a[0], d[0]) + 2.0 * dot(a[1], d[1]) - trace * trace_slope,
        trace_slope,
    )
    return a, d, m, m_slope, math.sqrt(max_lane(dot(a[0], a[0]) + 2.0 * dot(a[1], a[1])))


@inlined
def add_axes(omega: Vector, axes: Array, values: Array, place: Layout, at: int) -> Vector:
    """`omega` plus each of the `axes` times its value, if there are any values."""
    for k in range(len(axes) if values.shape[1] else 0):
        omega = add(omega, gather(broadcast(0.0), values, place, at + k), _row_vector(axes, k, 0))
    return omega


@inlined
def prepare_segment(steady: Steady, omegas: Pair, duration: Lanes) -> tuple[Segment, Sensitivity]:
    """From the whole Ω of a segment, and the derivative of that."""
    (a, d, m, m_slope, damping), (omega, omega_slope) = steady, omegas
    squared = dot(omega, omega)
    order, doublings, fraction = cubic.plan(
        max_lane(duration) * (math.sqrt(max_lane(squared)) + damping)
    )
    # χ(A) has m = (det S + ΩᵀSΩ, m₁(S) − |Ω|², tr S). The series is for At, with a shorter t if
    # it is then doubled.
    t, zero = duration * fraction, broadcast(0.0)
    powers, falling = (t, t * t, t * t * t), (t * t * t, t * t, t)
    damped = apply(_symmetric(a), omega)
    damped_slope = add_applied(apply(_symmetric(d), omega), _symmetric(a), omega_slope)
    m = _each(falling, (m[0] + dot(omega, damped), m[1] - squared, m[2]))
    m_slope = _each(
        falling,
        (
            m_slope[0] + dot(omega, damped_slope) + dot(omega_slope, damped),
            m_slope[1] - 2.0 * dot(omega, omega_slope),
            m_slope[2],
        ),
    )
    g, h, k = cubic.remainders(m, order, doublings)
    g_slope, carried = cubic.product(m_slope, h, m)

    # A change δ of m changes g by δ h, and ġ by δ̇ h + δ u + ṁ × the quotient of δ h.
    u = add(carried, 2.0, cubic.product(m_slope, k, m)[0])
    xh, xu = cubic.shifted(h, m, zero), add(cubic.shifted(u, m, zero), h[2], m_slope)
    by_m0, by_m1 = scale(2.0 * powers[2], powers), scale(-2.0 * powers[1], powers)
    return (omegas, (_each(powers, g), _each(powers, g_slope))), (
        (_each(by_m0, h), _each(by_m0, u)),
        (_each(by_m1, xh), _each(by_m1, xu)),
        (damped, damped_slope),
    )


@inlined
def _each(a: Vector, b: Vector) -> Vector:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@inlined
def matrices_of(steady: Steady, segment: Segment) -> tuple[Matrix, Matrix]:
    """A and its derivative."""
    return _matrix(steady[0], segment[0][0]), _matrix(steady[1], segment[0][1])


@inlined
def _times(matrices: Any, y: Pair) -> Pair:
    a, d = matrices
    return apply(a, y[0]), add_applied(apply(d, y[0]), a, y[1])


@inlined
def _velocity(steady: Steady, matrices: Any, y: Pair) -> Pair:
    a, d = matrices
    of_s = add_applied(add_applied(steady[1][3], d, y[0]), a, y[1])
    return add_applied(steady[0][3], a, y[0]), of_s


@inlined
def _add_scaled(total: Pair, g: Lanes, g_slope: Lanes, y: Pair) -> Pair:
    return add(total[0], g, y[0]), add(add(total[1], g, y[1]), g_slope, y[0])


@inlined
def add_motion(y: Pair, matrices: Any, segment: Segment, velocity: Pair) -> Pair:
    """y + f(A) `velocity`."""
    g, g_slope = segment[1]
    y = _add_scaled(y, g[0], g_slope[0], velocity)
    once = _times(matrices, velocity)
    y = _add_scaled(y, g[1], g_slope[1], once)
    return _add_scaled(y, g[2], g_slope[2], _times(matrices, once))


@inlined
def advance(steady: Steady, segment: Segment, y: Pair) -> Pair:
    matrices = matrices_of(steady, segment)
    return add_motion(y, matrices, segment, _velocity(steady, matrices, y))


@inlined
def _weighted(g: Lanes, g_slope: Lanes, cotangent: Pair) -> Pair:
    return add(scale(g, cotangent[0]), g_slope, cotangent[1]), scale(g, cotangent[1])


@inlined
def _add_back(total: Pair, matrices: Any, cotangent: Pair) -> Pair:
    a, d = matrices
    of_r = add_transposed(add_transposed(total[0], d, cotangent[1]), a, cotangent[0])
    return of_r, add_transposed(total[1], a, cotangent[1])


@inlined
def _add_torque(torque: Vector, y: Pair, cotangent: Pair) -> Vector:
    return add_cross(add_cross(torque, y[0], cotangent[0]), y[1], cotangent[1])


@inlined
def pull_back(
    steady: Steady, segment: Segment, sensitivity: Sensitivity, y: Pair, cotangent: Pair
) -> tuple[Pair, Vector]:
    """The cotangent before a segment that starts at `y`, and the derivative by its Ω."""
    matrices, ((omega, omega_slope), (g, g_slope)) = matrices_of(steady, segment), segment
    w0 = _velocity(steady, matrices, y)
    w1 = _times(matrices, w0)
    w2 = _times(matrices, w1)

    # Through g and ġ, by way of m₀, m₁ and their derivatives.
    by_m0, by_m1, (damped, damped_slope) = sensitivity
    of_r, of_s = cotangent
    of_g = add_applied(apply((w0[0], w1[0], w2[0]), of_r), (w0[1], w1[1], w2[1]), of_s)
    of_g_slope = apply((w0[0], w1[0], w2[0]), of_s)
    torque = scale(dot(of_g, by_m0[0]) + dot(of_g_slope, by_m0[1]), damped)
    torque = add(torque, dot(of_g, by_m1[0]) + dot(of_g_slope, by_m1[1]), omega)
    torque = add(torque, dot(of_g_slope, by_m0[0]), damped_slope)
    torque = add(torque, dot(of_g_slope, by_m1[0]), omega_slope)

    # Through each of the three products with A.
    back = _weighted(g[2], g_slope[2], cotangent)
    torque = _add_torque(torque, w1, back)
    back = _add_back(_weighted(g[1], g_slope[1], cotangent), matrices, back)
    torque = _add_torque(torque, w0, back)
    back = _add_back(_weighted(g[0], g_slope[0], cotangent), matrices, back)
    return _add_back(cotangent, matrices, back), _add_torque(torque, y, back)


@inlined
def scatter_gradient(torque: Vector, axes: Array, gradient: Array, place: Layout, at: int) -> None:
    for k in range(len(axes)):
        scatter(dot(torque, _row_vector(axes, k, 0)), gradient, place, at + k)
