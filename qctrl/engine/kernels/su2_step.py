"""The rotations of a qubit without jumps, by φ = Ω t in each segment. The lanes are four rows.

Each number and vector is a pair: its value, and its derivative by the parameter. In the forward
pass, the rotations are multiplied as quaternions. In the backward pass, only the torque N = (r, s)
× (∂/∂s, ∂/∂r) has to be rotated back, so there is no tape. `omegas` holds the pair Ω of each
segment.
"""

import math
from typing import Any

from qctrl.core.arrays import Array
from qctrl.engine.kernels.bloch_segment import Pair, gather_pair, load_pair, scatter_pair
from qctrl.engine.kernels.lanes import (
    broadcast,
    gather,
    helper,
    inlined,
    load,
    max_lane,
    row_layout,
    scatter,
    store,
)
from qctrl.engine.kernels.vectors import add, add_cross, dot, scale

Dual = Any  # A number and its derivative.
Quaternion = Any  # Its real part as a `Dual`, and its vector part as a `Pair`.

# A larger rotation is made in equal parts, so that these series in x = |φ|² are good to 1e-13.
_MAX_ANGLE = 1.0
_ORDERS = range(6, -1, -1)
_COS_HALF = tuple((-0.25) ** n / math.factorial(2 * n) for n in _ORDERS)
_SIN_HALF = tuple((-0.25) ** n / math.factorial(2 * n + 1) / 2 for n in _ORDERS)  # sin(|φ|/2)/|φ|
_SECOND = tuple((-1.0) ** n / math.factorial(2 * n + 2) for n in _ORDERS)  # b = (1 − cos)/x
_THIRD = tuple((-1.0) ** n / math.factorial(2 * n + 3) for n in _ORDERS)  # c = (1 − sin/|φ|)/x


@inlined
def _series(coefficients: tuple[float, ...], x: Dual) -> Dual:
    """Return a polynomial at x, and its slope. The `coefficients` start with the highest order."""
    value = coefficients[0] * x[0] + coefficients[1]
    slope = broadcast(coefficients[0])
    for n in range(2, len(coefficients)):
        value, slope = value * x[0] + coefficients[n], slope * x[0] + value
    return value, slope * x[1]


@inlined
def _add_cross(total: Pair, a: Pair, b: Pair) -> Pair:
    """Return total + a × b, and its slope."""
    return add_cross(total[0], a[0], b[0]), add_cross(add_cross(total[1], a[1], b[0]), a[0], b[1])


@inlined
def _cross(a: Pair, b: Pair) -> Pair:
    """Return a × b, and its slope."""
    zero = broadcast(-0.0)  # The compiler removes an addition of −0.
    return _add_cross(((zero, zero, zero), (zero, zero, zero)), a, b)


@inlined
def _scale(g: Dual, y: Pair) -> Pair:
    """Return g y, and its slope."""
    return scale(g[0], y[0]), add(scale(g[0], y[1]), g[1], y[0])


@inlined
def _add(total: Pair, g: Dual, y: Pair) -> Pair:
    """Return total + g y, and its slope."""
    return add(total[0], g[0], y[0]), add(add(total[1], g[0], y[1]), g[1], y[0])


@inlined
def _product(p: Quaternion, q: Quaternion) -> Quaternion:
    """Return the quaternion product p q, and its slope."""
    a, u = p
    b, v = q
    real = a[0] * b[0] - dot(u[0], v[0])
    slope = a[1] * b[0] + a[0] * b[1] - dot(u[1], v[0]) - dot(u[0], v[1])
    return (real, slope), _add_cross(_add(_scale(a, v), b, u), u, v)


@inlined
def _rotated(q: Quaternion, y: Pair) -> Pair:
    """Return the vector `y` rotated by the unit quaternion `q`, and its slope."""
    once = _cross(q[1], y)
    once = scale(broadcast(2.0), once[0]), scale(broadcast(2.0), once[1])
    return _add_cross(_add(y, q[0], once), q[1], once)


@inlined
def _rotation_vector(omegas: Array, durations: Array, at: int) -> tuple[int, float, Pair, Dual]:
    """Return the number of equal parts of segment `at`, and the duration, φ and x of each."""
    omega, slope = load_pair(omegas, at)
    square = dot(omega, omega)
    duration = load(0.0, durations, at)
    parts = 1
    if max_lane(square) * duration * duration > _MAX_ANGLE**2:
        parts = math.ceil(math.sqrt(max_lane(square)) * duration / _MAX_ANGLE)
        duration /= parts
    t = broadcast(duration)
    x = square * (t * t), dot(omega, slope) * (2.0 * t * t)
    return parts, duration, (scale(t, omega), scale(t, slope)), x


@helper
def rotate_forward(
    omegas: Array,
    durations: Array,
    start: Array,
    save_after: Array,
    pairs: Array,
    rotations: Array,
    first: int,
) -> None:
    """Fill in the `pairs` after each of `save_after` segments, and the total `rotations`.

    A row of `rotations` holds a quaternion: the pair of its vector part, then that of its real
    part.
    """
    zero = broadcast(0.0)
    q = ((zero + 1.0, zero), ((zero, zero, zero), (zero, zero, zero)))
    done = 0
    for save in range(len(save_after)):
        for at in range(done, save_after[save]):
            parts, _, phi, x = _rotation_vector(omegas, durations, at)
            sine = _series(_SIN_HALF, x)
            cosine = _series(_COS_HALF, x)[0], -0.25 * sine[0] * x[1]
            for _ in range(parts):
                q = _product((cosine, _scale(sine, phi)), q)
        done = save_after[save]
        moved = _rotated(q, gather_pair(start, first))
        scatter_pair(moved, pairs, row_layout(pairs, first), 6 * save)
    scatter_pair(q[1], rotations, row_layout(rotations, first), 0)
    for i in range(2):
        scatter(q[0][i], rotations, row_layout(rotations, first), 6 + i)


@helper
def rotate_backward(
    omegas: Array, durations: Array, start: Array, rotations: Array, cotangents: Array, first: int
) -> None:
    """Replace each Ω with the derivative by it, and the final `cotangents` with the initial.

    With K = [φ×], a segment rotates by 1 + (1 − xc) K + b K², and a change δ of φ adds a rotation
    by (1 + b K + c K²) δ.
    """
    zero = broadcast(0.0)
    layout = row_layout(rotations, first)
    real = gather(zero, rotations, layout, 6), gather(zero, rotations, layout, 7)
    vector = gather_pair(rotations, first)
    d_r, d_s = gather_pair(cotangents, first)
    torque = _cross(_rotated((real, vector), gather_pair(start, first)), (d_s, d_r))
    d_s, d_r = _rotated(((zero - real[0], zero - real[1]), vector), (d_s, d_r))
    scatter_pair((d_r, d_s), cotangents, row_layout(cotangents, first), 0)
    for at in range(len(durations) - 1, -1, -1):
        parts, t, phi, x = _rotation_vector(omegas, durations, at)
        b = _series(_SECOND, x)
        c = _series(_THIRD, x)
        total = (zero, zero, zero)
        a = 1.0 - x[0] * c[0], zero - x[1] * c[0] - x[0] * c[1]
        for _ in range(parts):
            once = _cross(torque, phi)
            twice = _cross(once, phi)
            total = add(total, broadcast(t), _add(_add(torque, b, once), c, twice)[1])
            torque = _add(_add(torque, a, once), b, twice)
        for i in range(3):
            store(total[i], omegas, 6 * at + i)
