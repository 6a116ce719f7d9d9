"""Operators and states, from the forms that users give to checked matrices.

A schema keeps each one as plain data (an expression, nested lists or packed text), so that a stored
problem needs no other file; `read_operator`, `read_matrix` and `read_state` turn that into arrays.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator
from scipy.sparse import issparse

from qctrl.core.arrays import Array, Sparse
from qctrl.core.conversion import is_pint_quantity
from qctrl.core.errors import InputError
from qctrl.parsing.operator_expressions import read_expression, read_scalar
from qctrl.parsing.operator_files import load_operator, split_file_name
from qctrl.parsing.packing import is_packed, packed, unpacked
from qctrl.quantum.matrices import FEW_LEVELS, as_sparse, check_levels

# How far from Hermitian, positive or normalised an input may be, relative to its size.
TOLERANCE = 1e-8
# The tolerance for an input in single precision, with room for the arithmetic that made the array.
SINGLE_TOLERANCE = 1e-5
# How far printing to four decimals can move a complex entry. Sums of n entries move n times as far.
ROUNDING = 1e-4

_PLAIN_COMPLEX = re.compile(r"-?\d+\.\d+(e[+-]\d+)?[+-]\d+\.\d+(e[+-]\d+)?j", re.ASCII)


def is_file(source: Any) -> bool:
    """Return whether `source` is a path, or text that names a file of arrays."""
    return isinstance(source, os.PathLike) or (
        isinstance(source, str) and not is_packed(source) and split_file_name(source) is not None
    )


def is_expression(source: Any) -> bool:
    """Return whether `source` is text that spells its values exactly, as packed text does too."""
    return isinstance(source, str) and not is_file(source)


def load_if_file(source: Any) -> Any:
    """Return the array in the file that `source` names, or else `source` itself."""
    return load_operator(os.fspath(source)) if is_file(source) else source


def read_matrix(source: Any) -> Array:
    """Return a complex array from an expression, lists, a file, an array or a QuTiP object.

    A QuTiP bra gives the ket of the same state.
    """
    values = _read_array(source)
    return values.toarray() if issparse(values) else values


def read_operator(source: Any) -> Sparse:
    """Return `source` as a square, sparse matrix. What was given sparse is never made dense."""
    return as_sparse(_checked_square(_read_array(source)))


def hermitian_matrix(source: Any, rounding: float = 0.0) -> Array:
    """Return `source` as a dense Hermitian matrix. Each entry may be off by `rounding`."""
    return _hermitian_part(source, read_matrix, rounding)


def read_state(source: Any) -> Array:
    """Return `source` as a normalised ket (d,), or as a checked density matrix (d, d)."""
    array = read_matrix(source)
    if is_vector(array):
        return normalized(array)
    array = _checked_density_matrix(array)
    return array / np.trace(array).real


def density_matrix(source: Any) -> Array:
    """Return the density matrix (d, d) of a state that is given in any form."""
    array = read_state(source)
    return projector(array) if array.ndim == 1 else array


def _read_array(source: Any) -> Any:
    """Return `source` as a finite, complex array, which may be dense or sparse."""
    if is_pint_quantity(source):
        raise ValueError('must be plain numbers; a drift takes units as text, as in "5MHz*Z/2"')
    if is_expression(source):
        source = unpacked(source) if is_packed(source) else read_expression(source)
    entries = _entries(load_if_file(source), depth=2)
    try:
        values = as_sparse(entries) if issparse(entries) else np.array(entries, dtype=complex)
    except (TypeError, ValueError, OverflowError):
        raise ValueError("must be a table of numbers with rows of equal length") from None
    if not np.isfinite(values.data if issparse(values) else values).all():
        raise ValueError("must have finite entries")
    return values


def _hermitian_part(source: Any, read: Callable[[Any], Any], rounding: float = 0.0) -> Any:
    """Return the Hermitian part of the operator `read`(source).

    Raises ValueError if the rest is more than its precision, or `rounding` in each entry, explains.
    """
    source = load_if_file(source)
    array = _checked_square(read(source))
    asymmetry = abs(array / 2 - array.conj().T / 2).max() * 2
    size = abs(array).max()
    if asymmetry <= TOLERANCE * size:
        return array
    is_single = str(getattr(source, "dtype", "")).endswith(("float32", "complex64"))
    if asymmetry > max(2 * rounding, SINGLE_TOLERANCE * size * is_single):
        raise ValueError("must be Hermitian")
    return array / 2 + array.conj().T / 2


def is_vector(array: Array) -> bool:
    """Return whether `array` has one dimension, one row or one column."""
    return array.ndim == 1 or (array.ndim == 2 and 1 in array.shape)


def checked_ket(source: Any) -> Array:
    """Return `source` as a vector that is not zero, without normalising it.

    An array of one row is refused if it would be another state when read as a bra.
    """
    array = read_matrix(source)
    is_row = array.ndim == 2 and len(array) == 1 and hasattr(source, "shape")
    ket = normalized(array)
    if is_row and np.abs((ket * ket[np.abs(ket).argmax()].conj()).imag).max() > TOLERANCE:
        raise ValueError(
            "is a complex row, which could be a ket or a bra; give the ket as a column or a list"
        )
    return array


def normalized(ket: Array) -> Array:
    """Return `ket` as a flat unit vector. Raises ValueError for the zero vector."""
    largest = np.abs(ket).max(initial=0)
    if largest < np.finfo(float).tiny:
        raise ValueError("must not be the zero vector")
    ket = ket.ravel() / largest
    return ket / np.linalg.norm(ket)


def projector(ket: Array) -> Array:
    """Return |ψ⟩⟨ψ|/⟨ψ|ψ⟩ for the ket ψ."""
    ket = normalized(ket)
    return np.outer(ket, ket.conj())


def positive_part(operator: Array) -> Array:
    """Return the nearest operator that has no negative eigenvalue."""
    values, vectors = np.linalg.eigh(operator)
    return (vectors * np.maximum(values, 0)) @ vectors.conj().T


def _checked_density_matrix(array: Array) -> Array:
    """Return a density matrix unchanged or, if rounding has spoilt it a little, repaired."""
    array = hermitian_matrix(array, ROUNDING)
    trace = np.trace(array).real
    lowest = np.linalg.eigvalsh(array)[0]
    allowed = ROUNDING * len(array)
    if not abs(trace - 1) <= allowed:
        raise ValueError(f"must have trace 1 as a density matrix, not {trace:.10g}")
    if not lowest >= -allowed:
        raise ValueError(f"must be positive as a density matrix, but has eigenvalue {lowest:.3g}")
    if max(abs(trace - 1), -lowest) <= TOLERANCE:
        return array
    array = positive_part(array)
    return array / np.trace(array).real


def require_levels(key: str, array: Any, levels: int) -> Any:
    """Return `array`, or raise InputError for `key` if it does not have `levels` levels."""
    if array.shape[0] != levels:
        raise InputError(f"{key} has {array.shape[0]} levels, but the system has {levels}")
    return array


def storable_form(source: Any, array: Any) -> Any:
    """Return `source` if it is an expression for exactly `array`, or else `array` as plain data."""
    if (
        is_expression(source)
        and not abs(
            as_sparse(_at_least_2d(_read_array(source))) - as_sparse(_at_least_2d(array))
        ).max()
    ):
        return source
    if array.ndim == 2 and min(array.shape) > FEW_LEVELS:
        return packed(array)
    return as_nested_lists(array.toarray() if issparse(array) else array)


def _at_least_2d(array: Any) -> Any:
    return array if issparse(array) else np.atleast_2d(array)


def as_nested_lists(array: Array) -> Any:
    """Return `array` as nested lists at full precision, with complex entries as text: "0.5-1j"."""
    if array.ndim:
        return [as_nested_lists(row) for row in array]
    number = complex(array)
    return f"{number.real!r}{number.imag:+}j" if number.imag else number.real


def _entries(source: Any, depth: int) -> Any:
    """Return `source` in a form that NumPy reads correctly, after checking its size.

    `depth` is the number of dimensions that it may have.
    """
    if isinstance(source, str):
        # Arithmetic would lose the sign of a zero, and the problem would seem to have changed.
        return complex(source) if _PLAIN_COMPLEX.fullmatch(source) else read_scalar(source)
    is_list = isinstance(source, list | tuple)
    shape = (len(source),) if is_list else getattr(source, "shape", ())
    if len(shape) > depth:
        raise ValueError("must be a vector or a matrix, but has more than two dimensions")
    check_levels(max(shape, default=0))
    if is_list:
        return [_entries(item, depth - 1) for item in source]
    if hasattr(source, "full"):
        return _from_qutip(source)
    return source.toarray() if issparse(source) and (depth < 2 or len(shape) < 2) else source


def _from_qutip(source: Any) -> Any:
    """Return the matrix of a QuTiP operator or ket. A bra gives the ket of the same state."""
    kind = getattr(source, "type", None)
    if kind == "super":
        raise ValueError("is a QuTiP superoperator; give the Hamiltonian and each jump operator")
    if kind in ("operator-ket", "operator-bra"):
        raise ValueError(f"is a QuTiP {kind}; give the matrix, from qutip.vector_to_operator")
    if kind == "oper" and hasattr(source, "data_as"):
        return source.to("csr").data_as("csr_matrix")
    return source.full().conj().T if kind == "bra" else source.full()


def _checked_square(array: Any) -> Any:
    if array.ndim != 2 or array.shape[0] != array.shape[1] or array.shape[0] < 2:
        raise ValueError(f"must be a square matrix of 2 or more levels, not of shape {array.shape}")
    return array


def checked_operator(source: Any) -> Any:
    """Return the storable form of a square matrix. Raises ValueError with the broken rule."""
    return storable_form(source, _checked_square(_read_array(source)))


def checked_hermitian(source: Any) -> Any:
    """Return the storable form of a Hermitian matrix. Raises ValueError with the broken rule."""
    return storable_form(source, _hermitian_part(source, _read_array))


def _checked_state(source: Any) -> Any:
    """Return the storable form of a ket or a density matrix, after checking it."""
    source = load_if_file(source)
    array = read_matrix(source)
    if not is_vector(array):
        return storable_form(source, _checked_density_matrix(array))
    return storable_form(source, checked_ket(source))


Operator = Annotated[Any, AfterValidator(checked_operator)]
Hermitian = Annotated[Any, AfterValidator(checked_hermitian)]
State = Annotated[Any, AfterValidator(_checked_state)]
