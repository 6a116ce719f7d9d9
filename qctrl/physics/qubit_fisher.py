"""The closed form of a qubit's QFI, compiled because learning needs it at every step."""

import numpy as np
from numba import njit

from qctrl.arrays import Array
from qctrl.physics.fisher import EMPTY


@njit(cache=True, error_model="numpy")
def qubit_qfi(states: Array) -> tuple[Array, Array]:
    """F = |s|² + (r·s)²/(1 − |r|²) for rows (r, s = ∂r), and ∂F/∂(r, s)."""
    values, cotangent = np.empty(len(states)), np.empty_like(states)
    for row in range(len(states)):
        rr = rs = ss = 0.0
        for i in range(3):
            r, s = states[row, i], states[row, 3 + i]
            rr, rs, ss = rr + r * r, rs + r * s, ss + s * s
        # On the surface of the Bloch ball r·s vanishes too, and so does the second term.
        ratio = rs / (1 - rr) if 1 - rr > 2 * EMPTY else 0.0
        values[row] = ss + ratio * rs
        for i in range(3):
            along_s = 2 * (states[row, 3 + i] + ratio * states[row, i])
            cotangent[row, i], cotangent[row, 3 + i] = ratio * along_s, along_s
    return values, cotangent
