"""The closed form of a qubit's QFI, compiled because learning needs it at every step."""

from typing import Any

from numba import njit

from qctrl.core.arrays import Array
from qctrl.core.compiling import cached_njit
from qctrl.quantum.states import EIGENVALUE_FLOOR


@njit(error_model="numpy", forceinline=True)
def qfi_and_slopes(r: Any, s: Any) -> tuple[float, Any, Any]:
    """F = |s|² + (r·s)²/(1 − |r|²) for the 3-tuples r and s = ∂r, then ∂F/∂r and ∂F/∂s."""
    depth = 1 - (r[0] * r[0] + r[1] * r[1] + r[2] * r[2])
    rs = r[0] * s[0] + r[1] * s[1] + r[2] * s[2]
    # On the surface of the Bloch ball r·s vanishes too, and so does the second term.
    ratio = rs / depth if depth > 2 * EIGENVALUE_FLOOR else 0.0
    of_s = 2 * (s[0] + ratio * r[0]), 2 * (s[1] + ratio * r[1]), 2 * (s[2] + ratio * r[2])
    of_r = ratio * of_s[0], ratio * of_s[1], ratio * of_s[2]
    return s[0] * s[0] + s[1] * s[1] + s[2] * s[2] + ratio * rs, of_r, of_s


@cached_njit(error_model="numpy", nogil=True)
def fill_qfi(states: Array, values: Array, cotangents: Array) -> None:
    """For each r and s of the flattened `states`."""
    for row in range(len(values)):
        at = 6 * row
        r, s = (
            (states[at], states[at + 1], states[at + 2]),
            (states[at + 3], states[at + 4], states[at + 5]),
        )
        values[row], of_r, of_s = qfi_and_slopes(r, s)
        for i in range(3):
            cotangents[at + i], cotangents[at + 3 + i] = of_r[i], of_s[i]
