"""The function f(A) = (e^A − 1)/A of a 3 × 3 matrix, as a polynomial of degree two.

By Cayley and Hamilton, χ(A) = 0 for the cubic χ(x) = x³ − m(x), where m has degree two. So the
Taylor series of f can be summed on its *remainders* in

    f = g + χ h + χ² k + …

at a few multiplications for each order. Then f(A) = g(A), while h and k give the first and second
derivatives of g by m. A polynomial is the 3-tuple of its coefficients, lowest first.
"""

import math
from typing import Any

import numpy as np

from qctrl.engine.kernels.lanes import Number, broadcast, helper, inlined
from qctrl.engine.kernels.vectors import add, scale

Polynomial = Any
Remainders = Any  # (g, h, k)

# The size of the last term kept. A derivative converges one order later than the state does, so
# this bounds its error.
_TOLERANCE = 1e-13
# Orders go in threes, as the coefficients of g, h and k do. That also keeps them from changing
# from one segment to the next, which the processor's branch prediction cannot foresee.
_MIN_ORDER = 9
_MAX_ORDER = 30
# Doubling doubles the error too, so a series that will be doubled is taken down to rounding.
_DOUBLED_NORM = 1.0
_DOUBLED_ORDER = 21
_MAX_DOUBLINGS = 64

_INVERSE_FACTORIAL = np.array([1 / math.factorial(n) for n in range(_MAX_ORDER + 1)])
# The largest norm for which each order is accurate. The last is about 4.4, at which the terms grow
# to 16 and lose one digit.
_MAX_NORM = np.array(
    [(_TOLERANCE * math.factorial(n)) ** (1 / (n or 1)) for n in range(_MAX_ORDER + 1)]
)


@inlined
def plan(norm: float) -> tuple[int, int, float]:
    """Return the order of the series for ‖A‖ ≤ `norm`, the number n of doublings, and 2⁻ⁿ."""
    if norm < _MAX_NORM[_MAX_ORDER]:
        order = _MIN_ORDER
        while norm > _MAX_NORM[np.uintp(order)]:
            order += 3
        return order, 0, 1.0
    doublings = 0
    fraction = 1.0
    while norm * fraction > _DOUBLED_NORM and doublings < _MAX_DOUBLINGS:
        doublings += 1
        fraction /= 2
    return _DOUBLED_ORDER, doublings, fraction


@inlined
def shifted(p: Polynomial, m: Polynomial, constant: Number) -> Polynomial:
    """Return the remainder of x p + `constant` on division by χ. The quotient is p₂."""
    return constant + p[2] * m[0], p[0] + p[2] * m[1], p[1] + p[2] * m[2]


@inlined
def product(p: Polynomial, q: Polynomial, m: Polynomial) -> tuple[Polynomial, Polynomial]:
    """Return the remainder and the quotient of p q on division by χ."""
    zero = broadcast(0.0)
    once = shifted(q, m, zero)
    remainder = add(add(scale(p[0], q), p[1], once), p[2], shifted(once, m, zero))
    return remainder, (p[1] * q[2] + p[2] * once[2], p[2] * q[2], zero)


@inlined
def _horner_step(p: Polynomial, m: Polynomial, below: Polynomial) -> tuple[Polynomial, Polynomial]:
    """Return the remainder and the quotient of x³ p + `below` on division by χ."""
    once = shifted(p, m, below[2])
    twice = shifted(once, m, below[1])
    return shifted(twice, m, below[0]), (twice[2], once[2], p[2])


@inlined
def _terms(last: int) -> Polynomial:
    """Return three consecutive coefficients of the series, which end with 1/last!."""
    at = np.uintp(last - 2)
    step = np.uintp(1)
    a = _INVERSE_FACTORIAL[at]
    b = _INVERSE_FACTORIAL[at + step]
    c = _INVERSE_FACTORIAL[at + step + step]
    return broadcast(a), broadcast(b), broadcast(c)


@inlined
def remainders(m: Polynomial, order: int, doublings: int) -> Remainders:
    """Return (g, h, k) of (exp(2ⁿ x) − 1)/x for n `doublings`, by Horner's rule in x³."""
    g, h = _horner_step(_terms(order), m, _terms(order - 3))
    g, quotient = _horner_step(g, m, _terms(order - 6))
    h, k = _horner_step(h, m, quotient)
    for last in range(order - 9, 0, -3):
        g, quotient = _horner_step(g, m, _terms(last))
        h, quotient = _horner_step(h, m, quotient)
        k, _ = _horner_step(k, m, quotient)
    return _doubled((g, h, k), m, doublings) if doublings else (g, h, k)


@helper
def _times(a: Remainders, b: Remainders, m: Polynomial) -> Remainders:
    """Return the remainders (g, h, k) of the product of two functions."""
    g = h = k = broadcast(0.0), broadcast(0.0), broadcast(0.0)
    for i in range(2, -1, -1):  # Horner's rule in χ.
        low, quotient = product(a[i], b[0], m)
        middle, middle_quotient = product(a[i], b[1], m)
        k = add(add(h, 1.0, middle_quotient), 1.0, product(a[i], b[2], m)[0])
        g, h = low, add(add(g, 1.0, quotient), 1.0, middle)
    return g, h, k


@helper
def _doubled(f: Remainders, m: Polynomial, times: int) -> Remainders:
    """Return the remainders of (exp(2ⁿ x) − 1)/x from those of f, for n = `times`.

    Squaring e^x multiplies f by 1 + e^x. Since f grows large, e^x = 1 + x f would lose as many
    digits each time, so e^x is squared separately.
    """
    power = shifted(f[0], m, broadcast(1.0)), shifted(f[1], m, f[0][2]), shifted(f[2], m, f[1][2])
    for _ in range(times):
        g = power[0]
        f = _times(f, ((g[0] + 1.0, g[1], g[2]), power[1], power[2]), m)
        power = _times(power, power, m)
    return f
