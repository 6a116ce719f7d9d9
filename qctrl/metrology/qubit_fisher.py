"""The closed form of a qubit's QFI, compiled because learning needs it at every step."""

from typing import Any

from numba import njit

from qctrl.core.arrays import Array
from qctrl.core.compiling import cached_njit
from qctrl.quantum.states import EIGENVALUE_FLOOR


@njit(error_model="numpy", forceinline=True)
def qfi_and_slopes(r: Any, s: Any) -> tuple[float, Any, Any]:
    """Return the QFI F, ∂F/∂r and ∂F/∂s, for a Bloch vector r and its derivative s = ∂r.

    F = |s|² + (r·s)²/(1 − |r|²). All vectors are 3-tuples.
    """
    mixedness = 1 - (r[0] * r[0] + r[1] * r[1] + r[2] * r[2])
    rs = r[0] * s[0] + r[1] * s[1] + r[2] * s[2]
    # On the surface of the Bloch ball r·s vanishes too, and so does the second term.
    ratio = rs / mixedness if mixedness > 2 * EIGENVALUE_FLOOR else 0.0
    by_s = 2 * (s[0] + ratio * r[0]), 2 * (s[1] + ratio * r[1]), 2 * (s[2] + ratio * r[2])
    by_r = ratio * by_s[0], ratio * by_s[1], ratio * by_s[2]
    return s[0] * s[0] + s[1] * s[1] + s[2] * s[2] + ratio * rs, by_r, by_s


@cached_njit(error_model="numpy", nogil=True)
def fill_qfi(states: Array, values: Array, cotangents: Array) -> None:
    """Write the QFI of each state into `values` (n,), and its gradient into `cotangents` (6n,).

    `states` (6n,) holds r and then s for each state.
    """
    for row in range(len(values)):
        start = 6 * row
        r, s = (
            (states[start], states[start + 1], states[start + 2]),
            (states[start + 3], states[start + 4], states[start + 5]),
        )
        values[row], by_r, by_s = qfi_and_slopes(r, s)
        for i in range(3):
            cotangents[start + i], cotangents[start + 3 + i] = by_r[i], by_s[i]
