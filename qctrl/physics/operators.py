"""Operators and states, from the forms that users give to checked matrices.

A schema keeps each one as plain data (an expression or nested lists), so that a stored problem
needs no other file; `matrix` and `density_matrix` turn that into arrays.
"""

from __future__ import annotations

import os
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator

from qctrl.arrays import Array
from qctrl.errors import InputError
from qctrl.physics.expressions import check_levels, read_expression

# How far from Hermitian, positive or normalised an input may be, relative to its size.
TOLERANCE = 1e-8


def matrix(source: Any) -> Array:
    """A complex array from an expression, nested lists, a .npy path, an array or a QuTiP object."""
    if isinstance(source, os.PathLike) or _is_path(source):
        source = _load_npy(os.fspath(source))
    elif isinstance(source, str):
        source = read_expression(source)
    if hasattr(source, "shape") or isinstance(source, list | tuple):
        shape = source.shape if hasattr(source, "shape") else (len(source),)
        check_levels(max(shape, default=0))
    if hasattr(source, "full"):
        source = source.full()
    entries = _entries(source)
    try:
        array = np.array(entries, dtype=complex)
    except (TypeError, ValueError):
        raise ValueError("must be a table of numbers with rows of equal length") from None
    if not np.isfinite(array).all():
        raise ValueError("must have finite entries")
    return array


def hermitian_matrix(source: Any) -> Array:
    array = _square(matrix(source))
    if np.abs(array - array.conj().T).max() > TOLERANCE * np.abs(array).max():
        raise ValueError("must be Hermitian")
    return array


def density_matrix(source: Any) -> Array:
    """ρ from a ket, which is normalised, or from a density matrix, which must be physical."""
    array = matrix(source)
    if array.ndim == 1 or (array.ndim == 2 and 1 in array.shape):
        if not array.any():
            raise ValueError("must not be the zero vector")
        ket = array.ravel() / np.abs(array).max()
        return np.outer(ket, ket.conj()) / np.vdot(ket, ket).real
    hermitian_matrix(array)
    trace, lowest = np.trace(array).real, np.linalg.eigvalsh(array)[0]
    if abs(trace - 1) > TOLERANCE:
        raise ValueError(f"must have trace 1 as a density matrix, not {trace:.10g}")
    if lowest < -TOLERANCE:
        raise ValueError(f"must be positive as a density matrix, but has eigenvalue {lowest:.3g}")
    return array / trace


def sized(key: str, operator: Array, levels: int) -> Array:
    """`operator`, once it is known to act on a system of `levels` levels."""
    if len(operator) != levels:
        raise InputError(f"{key} has {len(operator)} levels, but the system has {levels}")
    return operator


def spread(hamiltonian: Array) -> float:
    """Largest minus smallest eigenvalue: the fastest rate at which it turns a state."""
    return float(np.ptp(np.linalg.eigvalsh(hamiltonian)))


def portable(source: Any) -> Any:
    """An expression as it is, and anything else as nested lists."""
    return source if isinstance(source, str) and not _is_path(source) else plain(matrix(source))


def plain(array: Array) -> Any:
    """Nested lists at full precision, with complex entries as text such as "0.5-1j"."""
    if array.ndim:
        return [plain(row) for row in array]
    number = complex(array)
    return f"{number.real!r}{number.imag:+}j" if number.imag else number.real


def _is_path(source: Any) -> bool:
    return isinstance(source, str) and source.lower().endswith(".npy")


def _load_npy(path: str) -> Array:
    try:
        return np.load(path, allow_pickle=False, mmap_mode="r")
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from None
    except (ValueError, EOFError):
        raise ValueError("must be a whole .npy file of numbers (pickles are not loaded)") from None


def _entries(source: Any) -> Any:
    if isinstance(source, list | tuple):
        return [_entries(item) for item in source]
    return read_expression(source) if isinstance(source, str) else source


def _square(array: Array) -> Array:
    if array.ndim != 2 or array.shape[0] != array.shape[1] or len(array) < 2:
        raise ValueError(f"must be a square matrix of 2 or more levels, not of shape {array.shape}")
    return array


def _operator(source: Any) -> Any:
    _square(matrix(source))
    return portable(source)


def _hermitian(source: Any) -> Any:
    hermitian_matrix(source)
    return portable(source)


def _state(source: Any) -> Any:
    density_matrix(source)
    return portable(source)


Operator = Annotated[Any, AfterValidator(_operator)]
Hermitian = Annotated[Any, AfterValidator(_hermitian)]
State = Annotated[Any, AfterValidator(_state)]
