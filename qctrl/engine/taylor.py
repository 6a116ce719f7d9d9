"""How to sum exp(A) y = Σ Aⁿ y / n!: in how many equal parts, and to what order."""

import math

import numpy as np

from qctrl.engine.lanes import inlined

# The size of the last term kept. A parameter derivative converges one order later than the state
# does, so this bounds its error.
TOLERANCE = 1e-13
MAX_ORDER = 30

INVERSE_FACTORIAL = np.array([1 / math.factorial(n) for n in range(MAX_ORDER + 1)])

# The norm that the highest order reaches, about 4.4. Terms grow to 16 and lose only one digit.
_REACH = (TOLERANCE / INVERSE_FACTORIAL[-1]) ** (1 / MAX_ORDER)
_BINS = 1024
# Order 4 even as the norm goes to 0: the gradient of a derivative first appears at order 3.
_ORDERS = np.array(
    [
        next(
            (n for n in range(4, MAX_ORDER) if norm**n * INVERSE_FACTORIAL[n] < TOLERANCE),
            MAX_ORDER,
        )
        for norm in np.arange(1, _BINS + 2) * _REACH / _BINS
    ]
)


@inlined
def plan(norm: float) -> tuple[int, int]:
    """The number of parts and the order of each, for ‖A‖ ≤ `norm`."""
    if norm < _REACH:
        return 1, _ORDERS[int(norm * (_BINS / _REACH))]
    if not norm < np.inf:
        return 1, 1
    if norm > 100:
        # The errors of many parts add up, so each is taken to the limit of rounding.
        return int(norm / (0.85 * _REACH)) + 1, MAX_ORDER
    parts = int(norm / _REACH) + 1
    return parts, _ORDERS[int(norm / parts * (_BINS / _REACH))]
