"""The evolution over one segment of a Bloch vector r and its derivative s by one parameter.

With A = S + [Ω×] for a symmetric damping S, and a dot for the derivative by the parameter,

    dr/dt = A r + c    is solved by    r ← r + f(A)(A r + c),    f(A) = (e^(At) − 1)/A.

`cubic.py` writes f(A) as g₀ + g₁ A + g₂ A², so the cost hardly depends on the angle. Every number
here is in lanes.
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

Layout = Any  # Where the lanes lie in an array; see `gather`.
Generator = Any  # The diagonal of S, its entries yz, zx and xy, then Ω and c.
Steady = Any  # What `steady_generator` returns.
Segment = Any  # The pairs (Ω, its derivative) and (g, ġ).
Sensitivity = Any  # Three pairs that say how g and ġ change with Ω.
Pair = Any  # (r, s), or their cotangents.


@inlined
def gather_vector(array: Array, layout: Layout, at: int) -> Vector:
    """Return three consecutive entries of `array` from offset `at` on, for each lane."""
    zero = broadcast(0.0)
    x = gather(zero, array, layout, at)
    y = gather(zero, array, layout, at + 1)
    return x, y, gather(zero, array, layout, at + 2)


@inlined
def gather_pair(pairs: Array, first: int) -> Pair:
    """Return the pairs in the rows of `pairs` (rows, 2, 3) from `first` on, one in each lane."""
    layout = row_layout(pairs, first)
    return gather_vector(pairs, layout, 0), gather_vector(pairs, layout, 3)


@inlined
def load_pair(memory: Array, slot: int) -> Pair:
    """Return the pair in a `slot` of `memory`, where a slot holds six sets of lanes."""
    zero = broadcast(0.0)
    at = 6 * slot
    return (
        (load(zero, memory, at), load(zero, memory, at + 1), load(zero, memory, at + 2)),
        (load(zero, memory, at + 3), load(zero, memory, at + 4), load(zero, memory, at + 5)),
    )


@inlined
def scatter_pair(pair: Pair, array: Array, layout: Layout, at: int) -> None:
    """Write each lane of `pair` into six consecutive entries of `array` from offset `at` on."""
    for i in range(3):
        scatter(pair[0][i], array, layout, at + i)
        scatter(pair[1][i], array, layout, at + 3 + i)


@inlined
def _row_vector(array: Array, row: int, column: int) -> Vector:
    """Return three consecutive entries of one row of `array`, the same in every lane."""
    return gather_vector(array, (row * array.shape[1], 0, 1), column)


@helper
def _combination(terms: Array, drift_weight: float, weights: Array, layout: Layout) -> Generator:
    """Return `drift_weight` times the first row of `terms`, plus `weights` times the others."""
    zero = broadcast(0.0)
    diagonal = off_diagonal = omega = constant = zero, zero, zero
    for term in range(len(terms)):
        weight = gather(zero, weights, layout, term - 1) if term else broadcast(drift_weight)
        diagonal = add(diagonal, weight, _row_vector(terms, term, 0))
        off_diagonal = add(off_diagonal, weight, _row_vector(terms, term, 3))
        omega = add(omega, weight, _row_vector(terms, term, 6))
        constant = add(constant, weight, _row_vector(terms, term, 9))
    return diagonal, off_diagonal, omega, constant


@inlined
def _matrix(generator: Generator, omega: Vector) -> Matrix:
    """Return A = S + [Ω×], with the S of `generator`."""
    diagonal = generator[0]
    off_diagonal = generator[1]
    return (
        (diagonal[0], off_diagonal[2] - omega[2], off_diagonal[1] + omega[1]),
        (off_diagonal[2] + omega[2], diagonal[1], off_diagonal[0] - omega[0]),
        (off_diagonal[1] - omega[1], off_diagonal[0] + omega[0], diagonal[2]),
    )


@inlined
def _symmetric(generator: Generator) -> Matrix:
    """Return the damping matrix S of `generator`."""
    (xx, yy, zz) = generator[0]
    (yz, zx, xy) = generator[1]
    return (xx, xy, zx), (xy, yy, yz), (zx, yz, zz)


@helper
def steady_generator(
    terms: Array, values: Array, layout: Layout, slopes: Array, slopes_layout: Layout
) -> Steady:
    """Return the part of the generator that is the same in every segment.

    The result holds the generator without its varying terms, its slope, the polynomial m of S (see
    `cubic.py`), the slope of m, and a bound on ‖S‖.
    """
    a = _combination(terms, 1.0, values, layout)
    d = _combination(terms, 0.0, slopes, slopes_layout)
    (xx, yy, zz) = a[0]
    (yz, zx, xy) = a[1]
    minors = yy * zz - yz * yz, zz * xx - zx * zx, xx * yy - xy * xy
    cofactors = zx * xy - xx * yz, xy * yz - yy * zx, yz * zx - zz * xy
    trace = xx + yy + zz
    trace_slope = d[0][0] + d[0][1] + d[0][2]
    determinant = xx * minors[0] + xy * cofactors[2] + zx * cofactors[1]
    m = determinant, 0.0 - minors[0] - minors[1] - minors[2], trace
    m_slope = (
        dot(minors, d[0]) + 2.0 * dot(cofactors, d[1]),
        dot(a[0], d[0]) + 2.0 * dot(a[1], d[1]) - trace * trace_slope,
        trace_slope,
    )
    return a, d, m, m_slope, math.sqrt(max_lane(dot(a[0], a[0]) + 2.0 * dot(a[1], a[1])))


@inlined
def add_axes(omega: Vector, axes: Array, values: Array, layout: Layout, at: int) -> Vector:
    """Return `omega` plus each of the `axes` times its value, if there are any values."""
    for k in range(len(axes) if values.shape[1] else 0):
        omega = add(omega, gather(broadcast(0.0), values, layout, at + k), _row_vector(axes, k, 0))
    return omega


@inlined
def prepare_segment(steady: Steady, omegas: Pair, duration: Lanes) -> tuple[Segment, Sensitivity]:
    """Return a segment and its sensitivity to Ω, from the pair `omegas` of Ω and its slope."""
    (a, d, m, m_slope, damping) = steady
    omega, omega_slope = omegas
    squared = dot(omega, omega)
    order, doublings, fraction = cubic.plan(
        max_lane(duration) * (math.sqrt(max_lane(squared)) + damping)
    )
    # χ(A) has m = (det S + ΩᵀSΩ, m₁(S) − |Ω|², tr S). The series is for At, with a shorter t if
    # it is then doubled.
    t = duration * fraction
    zero = broadcast(0.0)
    powers = (t, t * t, t * t * t)
    falling = (t * t * t, t * t, t)
    damped = apply(_symmetric(a), omega)
    damped_slope = add_applied(apply(_symmetric(d), omega), _symmetric(a), omega_slope)
    m = _entrywise(falling, (m[0] + dot(omega, damped), m[1] - squared, m[2]))
    m_slope = _entrywise(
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
    xh = cubic.shifted(h, m, zero)
    xu = add(cubic.shifted(u, m, zero), h[2], m_slope)
    by_m0 = scale(2.0 * powers[2], powers)
    by_m1 = scale(-2.0 * powers[1], powers)
    segment = omegas, (_entrywise(powers, g), _entrywise(powers, g_slope))
    sensitivity = (
        (_entrywise(by_m0, h), _entrywise(by_m0, u)),
        (_entrywise(by_m1, xh), _entrywise(by_m1, xu)),
        (damped, damped_slope),
    )
    return segment, sensitivity


@inlined
def _entrywise(a: Vector, b: Vector) -> Vector:
    """Return the entrywise product of two vectors."""
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@inlined
def generator_and_slope(steady: Steady, segment: Segment) -> tuple[Matrix, Matrix]:
    """Return A and its slope."""
    return _matrix(steady[0], segment[0][0]), _matrix(steady[1], segment[0][1])


@inlined
def _apply_generator(matrices: Any, y: Pair) -> Pair:
    """Return the pair (A r, Ȧ r + A s)."""
    a, d = matrices
    return apply(a, y[0]), add_applied(apply(d, y[0]), a, y[1])


@inlined
def _velocity(steady: Steady, matrices: Any, y: Pair) -> Pair:
    """Return the time derivative (A r + c, Ȧ r + A s + ċ) of a pair."""
    a, d = matrices
    s_velocity = add_applied(add_applied(steady[1][3], d, y[0]), a, y[1])
    return add_applied(steady[0][3], a, y[0]), s_velocity


@inlined
def _add_scaled(total: Pair, g: Lanes, g_slope: Lanes, y: Pair) -> Pair:
    """Return `total` plus (g r, ġ r + g s)."""
    return add(total[0], g, y[0]), add(add(total[1], g, y[1]), g_slope, y[0])


@inlined
def add_motion(y: Pair, matrices: Any, segment: Segment, velocity: Pair) -> Pair:
    """Return y + f(A) `velocity`."""
    g, g_slope = segment[1]
    y = _add_scaled(y, g[0], g_slope[0], velocity)
    once = _apply_generator(matrices, velocity)
    y = _add_scaled(y, g[1], g_slope[1], once)
    return _add_scaled(y, g[2], g_slope[2], _apply_generator(matrices, once))


@inlined
def advance(steady: Steady, segment: Segment, y: Pair) -> Pair:
    """Return the pair `y` after the segment."""
    matrices = generator_and_slope(steady, segment)
    return add_motion(y, matrices, segment, _velocity(steady, matrices, y))


@inlined
def _weighted(g: Lanes, g_slope: Lanes, cotangent: Pair) -> Pair:
    """Backpropagate a cotangent through the product with g in `_add_scaled`."""
    return add(scale(g, cotangent[0]), g_slope, cotangent[1]), scale(g, cotangent[1])


@inlined
def _add_transposed_product(total: Pair, matrices: Any, cotangent: Pair) -> Pair:
    """Return `total` plus the cotangent backpropagated through `_apply_generator`."""
    a, d = matrices
    d_r = add_transposed(add_transposed(total[0], d, cotangent[1]), a, cotangent[0])
    return d_r, add_transposed(total[1], a, cotangent[1])


@inlined
def _add_torque(torque: Vector, y: Pair, cotangent: Pair) -> Vector:
    """Return `torque` plus the derivative by Ω of cotangent · A y."""
    return add_cross(add_cross(torque, y[0], cotangent[0]), y[1], cotangent[1])


@inlined
def pull_back(
    steady: Steady, segment: Segment, sensitivity: Sensitivity, y: Pair, cotangent: Pair
) -> tuple[Pair, Vector]:
    """Return the cotangent before a segment that starts at `y`, and the derivative by its Ω."""
    matrices = generator_and_slope(steady, segment)
    ((omega, omega_slope), (g, g_slope)) = segment
    w0 = _velocity(steady, matrices, y)
    w1 = _apply_generator(matrices, w0)
    w2 = _apply_generator(matrices, w1)

    # Backpropagate through g and ġ, by way of m₀, m₁ and their derivatives.
    by_m0, by_m1, (damped, damped_slope) = sensitivity
    d_r, d_s = cotangent
    d_g = add_applied(apply((w0[0], w1[0], w2[0]), d_r), (w0[1], w1[1], w2[1]), d_s)
    d_g_slope = apply((w0[0], w1[0], w2[0]), d_s)
    torque = scale(dot(d_g, by_m0[0]) + dot(d_g_slope, by_m0[1]), damped)
    torque = add(torque, dot(d_g, by_m1[0]) + dot(d_g_slope, by_m1[1]), omega)
    torque = add(torque, dot(d_g_slope, by_m0[0]), damped_slope)
    torque = add(torque, dot(d_g_slope, by_m1[0]), omega_slope)

    # Backpropagate through each of the three products with A.
    back = _weighted(g[2], g_slope[2], cotangent)
    torque = _add_torque(torque, w1, back)
    back = _add_transposed_product(_weighted(g[1], g_slope[1], cotangent), matrices, back)
    torque = _add_torque(torque, w0, back)
    back = _add_transposed_product(_weighted(g[0], g_slope[0], cotangent), matrices, back)
    return _add_transposed_product(cotangent, matrices, back), _add_torque(torque, y, back)


@inlined
def scatter_gradient(torque: Vector, axes: Array, gradient: Array, layout: Layout, at: int) -> None:
    """Write into `gradient` the derivative by each varying coefficient: torque · axis."""
    for k in range(len(axes)):
        scatter(dot(torque, _row_vector(axes, k, 0)), gradient, layout, at + k)
