"""Operators and states, from the forms that users give to checked matrices.

A schema keeps each one as plain data (an expression or nested lists), so that a stored problem
needs no other file; `matrix` and `density_matrix` turn that into arrays.
"""

from __future__ import annotations

import os
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.expressions import check_levels, read_expression, read_scalar
from qctrl.physics.operator_files import load_operator, split_file_name

# How far from Hermitian, positive or normalised an input may be, relative to its size.
TOLERANCE = 1e-8
# The same for single precision, with room for the arithmetic that made the array.
SINGLE_TOLERANCE = 1e-5
# How far printing to four decimals can move a complex entry. Sums of n entries move n times as far.
ROUNDING = 1e-4


def is_file(source: Any) -> bool:
    return isinstance(source, os.PathLike) or (
        isinstance(source, str) and split_file_name(source) is not None
    )


def is_expression(source: Any) -> bool:
    return isinstance(source, str) and not is_file(source)


def loaded(source: Any) -> Any:
    """The array in the file that `source` names, or else `source` itself."""
    return load_operator(os.fspath(source)) if is_file(source) else source


def matrix(source: Any) -> Array:
    """A complex array from an expression, nested lists, a file, an array or a QuTiP object.

    A QuTiP bra gives the ket of the same state.
    """
    source = read_expression(source) if is_expression(source) else loaded(source)
    entries = _entries(source, depth=2)
    try:
        array = np.array(entries, dtype=complex)
    except (TypeError, ValueError, OverflowError):
        raise ValueError("must be a table of numbers with rows of equal length") from None
    if not np.isfinite(array).all():
        raise ValueError("must have finite entries")
    return array


def hermitian_matrix(source: Any, rounding: float = 0.0) -> Array:
    """An operator that is Hermitian but for its precision, or for `rounding` in each entry."""
    source = loaded(source)
    array = _square(matrix(source))
    miss, size = np.abs(array / 2 - array.conj().T / 2).max() * 2, np.abs(array).max()
    if miss <= TOLERANCE * size:
        return array
    is_single = str(getattr(source, "dtype", "")).endswith(("float32", "complex64"))
    if miss > max(2 * rounding, SINGLE_TOLERANCE * size * is_single):
        raise ValueError("must be Hermitian")
    return array / 2 + array.conj().T / 2


def density_matrix(source: Any) -> Array:
    """ρ from a ket, which is normalised, or from a density matrix, which must be physical."""
    array = matrix(source)
    if is_vector(array):
        return projector(array)
    array = _physical(array)
    return array / np.trace(array).real


def is_vector(array: Array) -> bool:
    return array.ndim == 1 or (array.ndim == 2 and 1 in array.shape)


def checked_ket(source: Any) -> Array:
    """A vector that is not zero. An array of one row is refused if as a bra it is another state."""
    array = matrix(source)
    is_row = array.ndim == 2 and len(array) == 1 and hasattr(source, "shape")
    if np.abs(projector(array).imag).max() > TOLERANCE and is_row:
        raise ValueError(
            "is a complex row, which could be a ket or a bra; give the ket as a column or a list"
        )
    return array


def projector(ket: Array) -> Array:
    """|ψ⟩⟨ψ|/⟨ψ|ψ⟩."""
    largest = np.abs(ket).max(initial=0)
    if largest < np.finfo(float).tiny:
        raise ValueError("must not be the zero vector")
    ket = ket.ravel() / largest
    return np.outer(ket, ket.conj()) / np.vdot(ket, ket).real


def positive_part(operator: Array) -> Array:
    """The nearest operator that has no negative eigenvalue."""
    values, vectors = np.linalg.eigh(operator)
    return (vectors * np.maximum(values, 0)) @ vectors.conj().T


def _physical(array: Array) -> Array:
    """A density matrix as it is or, if rounding has spoilt it a little, tidied."""
    array = hermitian_matrix(array, ROUNDING)
    trace, lowest = np.trace(array).real, np.linalg.eigvalsh(array)[0]
    allowed = ROUNDING * len(array)
    if not abs(trace - 1) <= allowed:
        raise ValueError(f"must have trace 1 as a density matrix, not {trace:.10g}")
    if not lowest >= -allowed:
        raise ValueError(f"must be positive as a density matrix, but has eigenvalue {lowest:.3g}")
    if max(abs(trace - 1), -lowest) <= TOLERANCE:
        return array
    array = positive_part(array)
    return array / np.trace(array).real


def sized(key: str, operator: Array, levels: int) -> Array:
    """`operator`, once it is known to act on a system of `levels` levels."""
    if len(operator) != levels:
        raise InputError(f"{key} has {len(operator)} levels, but the system has {levels}")
    return operator


def spread(hamiltonian: Array) -> float:
    """Largest minus smallest eigenvalue: the fastest rate at which it turns a state."""
    return float(np.ptp(np.linalg.eigvalsh(hamiltonian)))


def portable(source: Any, array: Array) -> Any:
    """`source` if it is an expression for exactly `array`, and else `array` as nested lists."""
    is_exact = is_expression(source) and np.array_equal(matrix(source), array)
    return source if is_exact else plain(array)


def plain(array: Array) -> Any:
    """Nested lists at full precision, with complex entries as text such as "0.5-1j"."""
    if array.ndim:
        return [plain(row) for row in array]
    number = complex(array)
    return f"{number.real!r}{number.imag:+}j" if number.imag else number.real


def _entries(source: Any, depth: int) -> Any:
    """`source` in a form that NumPy reads rightly, once it is known to be small enough."""
    if isinstance(source, str):
        return read_scalar(source)
    is_list = isinstance(source, list | tuple)
    shape = (len(source),) if is_list else getattr(source, "shape", ())
    if len(shape) > depth:
        raise ValueError("must be a vector or a matrix, but has more than two dimensions")
    check_levels(max(shape, default=0))
    if is_list:
        return [_entries(item, depth - 1) for item in source]
    if hasattr(source, "full"):
        return _from_qutip(source)
    return source.toarray() if hasattr(source, "toarray") else source


def _from_qutip(source: Any) -> Array:
    kind = getattr(source, "type", None)
    if kind == "super":
        raise ValueError("is a QuTiP superoperator; give the Hamiltonian and each jump operator")
    if kind in ("operator-ket", "operator-bra"):
        raise ValueError(f"is a QuTiP {kind}; give the matrix, from qutip.vector_to_operator")
    return source.full().conj().T if kind == "bra" else source.full()


def _square(array: Array) -> Array:
    if array.ndim != 2 or array.shape[0] != array.shape[1] or len(array) < 2:
        raise ValueError(f"must be a square matrix of 2 or more levels, not of shape {array.shape}")
    return array


def _operator(source: Any) -> Any:
    return portable(source, _square(matrix(source)))


def _hermitian(source: Any) -> Any:
    return portable(source, hermitian_matrix(source))


def _state(source: Any) -> Any:
    source = loaded(source)
    array = matrix(source)
    if not is_vector(array):
        return portable(source, _physical(array))
    return plain(checked_ket(source))


Operator = Annotated[Any, AfterValidator(_operator)]
Hermitian = Annotated[Any, AfterValidator(_hermitian)]
State = Annotated[Any, AfterValidator(_state)]
