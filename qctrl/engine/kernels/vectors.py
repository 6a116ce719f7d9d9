"""Three-dimensional algebra in registers: a vector is a 3-tuple, and a matrix is its three rows."""

from typing import Any

from qctrl.engine.kernels.lanes import Number, inlined

Vector = Any
Matrix = Any


@inlined
def add(a: Vector, weight: Number, b: Vector) -> Vector:
    """Return a + weight × b."""
    return a[0] + weight * b[0], a[1] + weight * b[1], a[2] + weight * b[2]


@inlined
def scale(weight: Number, a: Vector) -> Vector:
    return weight * a[0], weight * a[1], weight * a[2]


@inlined
def dot(a: Vector, b: Vector) -> Number:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def add_cross(total: Vector, a: Vector, b: Vector) -> Vector:
    """Return `total` plus the cross product a × b."""
    return (
        total[0] + a[1] * b[2] - a[2] * b[1],
        total[1] + a[2] * b[0] - a[0] * b[2],
        total[2] + a[0] * b[1] - a[1] * b[0],
    )


@inlined
def apply(m: Matrix, v: Vector) -> Vector:
    """Return the matrix product m v."""
    return dot(m[0], v), dot(m[1], v), dot(m[2], v)


@inlined
def add_applied(total: Vector, m: Matrix, v: Vector) -> Vector:
    """Return total + m v."""
    return (
        total[0] + m[0][0] * v[0] + m[0][1] * v[1] + m[0][2] * v[2],
        total[1] + m[1][0] * v[0] + m[1][1] * v[1] + m[1][2] * v[2],
        total[2] + m[2][0] * v[0] + m[2][1] * v[1] + m[2][2] * v[2],
    )


@inlined
def add_transposed(total: Vector, m: Matrix, v: Vector) -> Vector:
    """Return total + mᵀ v."""
    return add(add(add(total, v[0], m[0]), v[1], m[1]), v[2], m[2])
