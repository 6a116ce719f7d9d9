"""The operators and kets of qubits, spins and oscillators, with QuTiP's names and conventions."""

from __future__ import annotations

import cmath
import math
import warnings

import numpy as np

from qctrl.core.arrays import Array, Sparse
from qctrl.quantum.matrices import as_sparse, banded, check_levels

PAULI: dict[str, Array] = {
    "I": np.eye(2, dtype=complex),
    "X": np.array([[0, 1], [1, 0]], dtype=complex),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.array([[1, 0], [0, -1]], dtype=complex),
}
# With a larger population at the top of an oscillator, its cut-off shows in the fourth digit of F.
MAX_TOP_POPULATION = 1e-5


class CutOffWarning(UserWarning):
    """Warns that a state reaches the top level of a truncated oscillator."""


def pauli_string(letters: str) -> Sparse:
    """Return the tensor product of the Pauli matrices that `letters` names, such as "XIZ".

    It is built directly from its one entry in each row.
    """
    check_levels(2 ** len(letters))
    columns = np.zeros(1, int)
    values = np.ones(1, complex)
    for pauli in (PAULI[letter] for letter in letters):
        columns = np.add.outer(2 * columns, np.abs(pauli).argmax(axis=1)).ravel()
        values = np.outer(values, pauli.sum(axis=1)).ravel()
    return Sparse((values, columns, np.arange(len(values) + 1)), shape=(len(values),) * 2)


def spin_raising(levels: int) -> Sparse:
    """Return J₊, with the levels from m = j down to −j."""
    below = np.arange(1, levels)
    return banded(np.sqrt(below * (levels - below)), 1)


def spin_x(levels: int) -> Sparse:
    return as_sparse(spin_raising(levels) + spin_raising(levels).T) / 2


def spin_y(levels: int) -> Sparse:
    return as_sparse(spin_raising(levels) - spin_raising(levels).T) * -0.5j


def spin_z(levels: int) -> Sparse:
    return banded((levels - 1) / 2 - np.arange(levels))


def destroy(levels: int) -> Sparse:
    """Return the annihilation operator a of an oscillator with this many levels."""
    return banded(np.sqrt(np.arange(1, levels)), 1)


def create(levels: int) -> Sparse:
    """Return the creation operator a† of an oscillator with this many levels."""
    return as_sparse(destroy(levels).T)


def number(levels: int) -> Sparse:
    """Return the number operator a†a of an oscillator with this many levels."""
    return banded(np.arange(levels))


def basis_ket(levels: int, level: int) -> Array:
    """Return the ket of one `level`, counted from 0."""
    return (np.arange(levels) == level).astype(complex)


def coherent(levels: int, alpha: complex) -> Array:
    """Return the coherent state exp(α a† − α* a)|0⟩, with the truncated operator a.

    Up to a phase for each level, that is exp(−i|α|(a + a†))|0⟩, which is how it is computed.
    """
    from scipy.linalg import eigh_tridiagonal

    positions, modes = eigh_tridiagonal(np.zeros(levels), np.sqrt(np.arange(1.0, levels)))
    phases = np.exp(1j * (cmath.phase(alpha) + math.pi / 2) * np.arange(levels))
    ket = phases * (modes @ (np.exp(-1j * abs(alpha) * positions) * modes[0]))
    # Far past the cut-off, the state has been reflected and may be away from the top again.
    if abs(ket[-1]) ** 2 > MAX_TOP_POPULATION or abs(alpha) >= math.sqrt(levels):
        warnings.warn(
            f"coherent({levels}, …) with |alpha| = {abs(alpha):.4g} reaches the top of its cut-off "
            "oscillator; give it more levels",
            CutOffWarning,
            stacklevel=1,
        )
    return ket


def spin_coherent(levels: int, theta: float, phi: float) -> Array:
    """Return the ket in which all 2j spins point along (θ, φ).

    Its amplitude at m = j − k is √C(2j, k) cos^(2j − k)(θ/2) sin^k(θ/2) e^(ikφ).
    """
    down = np.arange(levels)
    roots = np.sqrt([float(math.comb(levels - 1, k)) for k in range(levels)])
    magnitudes = roots * math.cos(theta / 2) ** down[::-1] * math.sin(theta / 2) ** down
    return magnitudes * np.exp(1j * phi * down)
