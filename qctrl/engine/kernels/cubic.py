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
# from one segment to the next, which the processor cannot foresee.
_MIN_ORDER, _MAX_ORDER = 9, 30
# Doubling doubles the error too, so a series that will be doubled is taken down to rounding.
_DOUBLED_NORM, _DOUBLED_ORDER = 1.0, 21
_MAX_DOUBLINGS = 64

_INVERSE_FACTORIAL = np.array([1 / math.factorial(n) for n in range(_MAX_ORDER + 1)])
# The norm that each order reaches. The last is about 4.4: terms grow to 16, and lose one digit.
_REACH = np.array(
    [(_TOLERANCE * math.factorial(n)) ** (1 / (n or 1)) for n in range(_MAX_ORDER + 1)]
)


@inlined
def plan(norm: float) -> tuple[int, int, float]:
    """For ‖A‖ ≤ `norm`: the order of the series, how often to double it, and 2 to minus that."""
    if norm < _REACH[_MAX_ORDER]:
        order = _MIN_ORDER
        while norm > _REACH[np.uintp(order)]:
            order += 3
        return order, 0, 1.0
    doublings, fraction = 0, 1.0
    while norm * fraction > _DOUBLED_NORM and doublings < _MAX_DOUBLINGS:
        doublings, fraction = doublings + 1, fraction / 2
    return _DOUBLED_ORDER, doublings, fraction


@inlined
def shifted(p: Polynomial, m: Polynomial, constant: Number) -> Polynomial:
    """The remainder of x p + `constant`. The quotient is p₂."""
    return constant + p[2] * m[0], p[0] + p[2] * m[1], p[1] + p[2] * m[2]


@inlined
def product(p: Polynomial, q: Polynomial, m: Polynomial) -> tuple[Polynomial, Polynomial]:
    """The remainder and the quotient of p q."""
    zero = broadcast(0.0)
    once = shifted(q, m, zero)
    remainder = add(add(scale(p[0], q), p[1], once), p[2], shifted(once, m, zero))
    return remainder, (p[1] * q[2] + p[2] * once[2], p[2] * q[2], zero)


@inlined
def _lowered(p: Polynomial, m: Polynomial, below: Polynomial) -> tuple[Polynomial, Polynomial]:
    """The remainder and the quotient of x³ p + `below`."""
    once = shifted(p, m, below[2])
    twice = shifted(once, m, below[1])
    return shifted(twice, m, below[0]), (twice[2], once[2], p[2])


@inlined
def _terms(last: int) -> Polynomial:
    """Three coefficients of the series, up to 1/last!."""
    at, one = np.uintp(last - 2), np.uintp(1)
    a, b, c = (
        _INVERSE_FACTORIAL[at],
        _INVERSE_FACTORIAL[at + one],
        _INVERSE_FACTORIAL[at + one + one],
    )
    return broadcast(a), broadcast(b), broadcast(c)


@inlined
def remainders(m: Polynomial, order: int, doublings: int) -> Remainders:
    """Of (exp(2ⁿ x) − 1)/x, for n `doublings`, by Horner's rule in x³."""
    g, h = _lowered(_terms(order), m, _terms(order - 3))
    g, over = _lowered(g, m, _terms(order - 6))
    h, k = _lowered(h, m, over)
    for last in range(order - 9, 0, -3):
        g, over = _lowered(g, m, _terms(last))
        h, over = _lowered(h, m, over)
        k, _ = _lowered(k, m, over)
    return _doubled((g, h, k), m, doublings) if doublings else (g, h, k)


@helper
def _times(a: Remainders, b: Remainders, m: Polynomial) -> Remainders:
    g = h = k = broadcast(0.0), broadcast(0.0), broadcast(0.0)
    for i in range(2, -1, -1):  # Horner's rule in χ.
        low, over = product(a[i], b[0], m)
        middle, further = product(a[i], b[1], m)
        k = add(add(h, 1.0, further), 1.0, product(a[i], b[2], m)[0])
        g, h = low, add(add(g, 1.0, over), 1.0, middle)
    return g, h, k


@helper
def _doubled(f: Remainders, m: Polynomial, times: int) -> Remainders:
    """Squaring e^x multiplies f by 1 + e^x.

    f grows large, and e^x = 1 + x f would lose as many digits each time, so it is kept apart.
    """
    power = shifted(f[0], m, broadcast(1.0)), shifted(f[1], m, f[0][2]), shifted(f[2], m, f[1][2])
    for _ in range(times):
        g = power[0]
        f = _times(f, ((g[0] + 1.0, g[1], g[2]), power[1], power[2]), m)
        power = _times(power, power, m)
    return f
