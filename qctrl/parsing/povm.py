"""A measurement as users give it: effects, the kets of a basis, or an observable.

A bare square table can be either of the last two. As an observable it must be Hermitian, and as a
basis its rows must be orthonormal. Where it is both, it is read only if the two are the same
measurement, as for [[1, 0], [0, -1]]. [[0, 1], [1, 0]] is σx, but also the kets |1⟩ and |0⟩.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator
from scipy.sparse import issparse

from qctrl.core.arrays import Array, Sparse
from qctrl.parsing.collective import checked_unless_collective, is_collective
from qctrl.parsing.operators import (
    ROUNDING,
    TOLERANCE,
    checked_ket,
    hermitian_matrix,
    is_expression,
    is_vector,
    load_if_file,
    normalized,
    positive_part,
    projector,
    read_matrix,
    storable_form,
)
from qctrl.parsing.packing import is_packed
from qctrl.quantum.matrices import FEW_LEVELS, diagonal_blocks
from qctrl.quantum.measurement import Measurement, eigenkets

# This is four times the 256 effects of an informationally complete POVM on 16 levels.
MAX_OUTCOMES = 1024
# The limit on the matrix entries of all the effects of a measurement together.
_MAX_ENTRIES = 2**24


class _Form(Enum):
    """The ways in which a measurement can be written."""

    BASIS = auto()
    """`{basis: …}`."""
    EFFECTS = auto()
    """`{effects: …}`."""
    OBSERVABLE = auto()
    """`{observable: …}`, an expression or a QuTiP operator."""
    MATRICES = auto()
    """A list of effects, or of kets as columns."""
    TABLE = auto()
    """A bare table, which may be an observable or hold kets in its rows."""


def measurement_of(source: Any) -> Measurement:
    """Return the measurement that `source` describes. Raises ValueError with the broken rule."""
    form, content = _classify(source)
    if (large := _read_large(form, content)) is not None:
        return large[0]
    return Measurement.of_effects(_read_effects(form, content))


def measurement_of_observable(observable: Sparse) -> Measurement:
    """Return the measurement whose outcomes are the eigenvalues, from the largest down."""
    values, kets = eigenkets(list(diagonal_blocks(observable)))
    return Measurement.of_basis(kets, np.append(0, np.cumsum(_has_gap(-values, TOLERANCE))))


def effects_of(source: Any) -> Array:
    """Return the checked effects (outcomes, levels, levels) that `source` describes."""
    return _read_effects(*_classify(source))


def eigenspaces(observable: Array, resolution: float = TOLERANCE) -> list[Array]:
    """Return the projectors onto the eigenspaces of `observable`, largest eigenvalue first.

    Eigenvalues count as equal if they are within `resolution`, relative to the largest of all.
    """
    values, vectors = np.linalg.eigh(observable)
    starts = np.flatnonzero(_has_gap(values, resolution)) + 1
    _check_size(len(starts) + 1, len(observable))
    return [space @ space.conj().T for space in np.split(vectors, starts, axis=1)][::-1]


def reads_as(source: Any, effects: Sequence[Array] | Array) -> bool:
    """Return whether `source` is accepted, and gives exactly these effects."""
    try:
        return np.array_equal(effects_of(source), effects)
    except ValueError:
        return False


def _classify(source: Any) -> tuple[_Form, Any]:
    """Return the form in which `source` is written, and its content with any file loaded."""
    if isinstance(source, Mapping):
        # The `measurement` of a result.json has the `axis` too.
        if set(source) - {"axis"} == {"basis"}:
            return _Form.BASIS, load_if_file(source["basis"])
        if set(source) == {"effects"}:
            return _Form.EFFECTS, source["effects"]
        if set(source) == {"observable"}:
            return _Form.OBSERVABLE, load_if_file(source["observable"])
        raise ValueError("must be {basis: [ket, ket, …]}, {observable: …} or a list of effects")
    content = load_if_file(source)
    if _lists_matrices(content):
        return _Form.MATRICES, content
    if is_expression(content) or hasattr(content, "full"):
        return _Form.OBSERVABLE, content
    return _Form.TABLE, content


def _read_effects(form: _Form, content: Any) -> Array:
    """Return the checked effects (outcomes, levels, levels) of a classified measurement."""
    if form is _Form.BASIS:
        effects = _effects_of_kets(
            [checked_ket(ket) for ket in _checked_outcomes(_basis_rows(content))]
        )
    elif form is _Form.EFFECTS:
        effects = list(effects_of(_checked_outcomes(content)))
    elif form is _Form.OBSERVABLE:
        effects = _effects_of_observable(content)
    elif form is _Form.MATRICES:
        effects = _effects_of_matrices(content)
    else:
        effects = _effects_of_table(content)
    return _checked_povm(effects)


def _read_large(form: _Form, content: Any) -> tuple[Measurement, Any] | None:
    """Return a basis or an observable of many levels as a measurement and as plain data.

    Only its kets are kept, which are d² numbers where the effects would be d³. Any other
    measurement gives None.
    """
    if form is _Form.BASIS and (is_packed(content) or _is_large_table(content)):
        rows = read_matrix(content)
        kets = np.array([normalized(ket) for ket in rows])
        error = np.abs(kets.T @ kets.conj() - np.eye(kets.shape[1])).max()
        if len(kets) == kets.shape[1] and error <= TOLERANCE:
            return Measurement.of_basis(kets), {"basis": storable_form(content, rows)}
    elif form is _Form.OBSERVABLE or (form is _Form.TABLE and issparse(content)):
        observable = hermitian_matrix(content)
        if len(observable) > FEW_LEVELS:
            values, vectors = np.linalg.eigh(-observable)
            outcomes = np.append(0, np.cumsum(_has_gap(values, TOLERANCE)))
            _checked_outcomes(np.unique(outcomes))
            return Measurement.of_basis(vectors.T, outcomes), storable_form(content, observable)
    return None


def _has_gap(eigenvalues: Array, resolution: float) -> Array:
    """Return for each two neighbours among rising `eigenvalues` whether they are distinct."""
    return np.diff(eigenvalues) > resolution * np.abs(eigenvalues).max()


def _is_large_table(rows: Any) -> bool:
    """Return whether `rows` is a table of more than `FEW_LEVELS` rows, and no QuTiP object."""
    if isinstance(rows, list | tuple):
        return len(rows) > FEW_LEVELS and isinstance(rows[0], list | tuple)
    return (
        len(getattr(rows, "shape", ())) == 2
        and rows.shape[0] > FEW_LEVELS
        and not hasattr(rows, "full")
    )


def _basis_rows(source: Any) -> Any:
    """Return the content of `{basis: …}` as a sequence of kets."""
    if hasattr(source, "full"):
        raise ValueError("must list the kets of its basis, not hold them in a QuTiP object")
    if hasattr(source, "toarray"):
        return read_matrix(source)
    return np.asarray(source) if hasattr(source, "shape") else source


def _checked_outcomes(source: Any) -> Any:
    """Return `source`, after checking that it lists an allowed number of outcomes."""
    if not isinstance(source, list | tuple) and not getattr(source, "shape", ()):
        raise ValueError("must list a ket or an effect for each outcome")
    if not 2 <= len(source) <= MAX_OUTCOMES:
        raise ValueError(f"must have at least two outcomes, and at most {MAX_OUTCOMES:,}")
    return source


def _lists_matrices(source: Any) -> bool:
    """Return whether `source` lists matrices, which are effects or kets as columns.

    QuTiP gives its eigenstates in an array of objects.
    """
    if isinstance(source, np.ndarray) and source.dtype != object:
        return source.ndim == 3
    is_list = isinstance(source, list | tuple | np.ndarray)
    return is_list and read_matrix(_checked_outcomes(source)[0]).ndim == 2


def _effects_of_matrices(source: Any) -> list[Array]:
    """Return the effects of a list that holds either effects, or kets as columns."""
    parts = [read_matrix(part) for part in _checked_outcomes(source)]
    if all(map(is_vector, parts)):
        return _effects_of_kets([checked_ket(ket) for ket in source])
    return [hermitian_matrix(part, ROUNDING) for part in parts]


def _effects_of_observable(source: Any) -> list[Array]:
    """Return the projectors onto the eigenspaces of an observable, largest eigenvalue first."""
    observable = hermitian_matrix(source)
    # Unless the matrix is diagonal, rounding splits a repeated eigenvalue, and so its outcome.
    is_exact = is_expression(source) or not np.triu(observable, 1).any()
    return eigenspaces(observable, TOLERANCE if is_exact else ROUNDING * len(observable))


def _effects_of_kets(kets: Sequence[Array]) -> list[Array]:
    """Return an effect ∝ |ket⟩⟨ket| for each ket.

    A basis is normalised ket by ket. More kets than levels keep their relative weights.
    """
    if not all(map(is_vector, kets)) or len({ket.size for ket in kets}) > 1:
        raise ValueError("must have kets of one size")
    _check_size(len(kets), kets[0].size)
    effects = [projector(ket) for ket in kets]
    levels = kets[0].size
    if len(kets) > levels:
        largest = max(np.abs(ket).max() for ket in kets)
        weights = np.array([np.linalg.norm(ket / largest) ** 2 for ket in kets])
        effects = [w * e for w, e in zip(levels * weights / weights.sum(), effects, strict=True)]
    if not _completeness_error(effects) <= ROUNDING * len(effects):
        raise ValueError("must have kets that are orthogonal and span all levels")
    return effects


def _effects_of_table(source: Any) -> list[Array]:
    """Return the effects of a bare table, read as an observable or as rows of kets.

    Raises ValueError if it is neither, or if it could be meant as two different measurements.
    """
    table = read_matrix(source)
    if table.ndim != 2 or is_vector(table):
        raise ValueError("must be an observable, a list of kets or a list of effects")
    try:
        basis = _effects_of_kets(list(table))
    except ValueError:
        basis = None
    try:
        observable = _effects_of_observable(source)
    except ValueError as error:
        if basis is None:
            raise ValueError(f"{error} as an observable, or have orthogonal kets as rows") from None
        _check_rows_are_meant(source, table, basis)
        return basis
    if basis is not None and len(observable) == 1:
        return basis  # The identity measures nothing.
    # The rows of any traceless 2 × 2 observable are orthogonal, but kets are written with a norm of
    # 1, or else as [1, -1] is.
    written_as_kets = np.isin(table, [0, 1, -1, 1j, -1j]).all() or np.allclose(
        np.linalg.norm(table, axis=1), 1, rtol=0, atol=0.01
    )
    if basis is not None and written_as_kets and not _same_measurement(basis, observable):
        raise ValueError(
            "could be an observable or a list of kets, which here are different measurements; "
            "write {observable: …} or {basis: …}, or an expression such as X"
        )
    return observable


def _check_rows_are_meant(source: Any, table: Array, by_rows: list[Array]) -> None:
    """Raise ValueError if the columns of a square array would be another basis than its rows.

    A list holds kets, but in a square array, such as that of `eigh`, they may be the columns.
    """
    is_square_array = hasattr(source, "shape") and len(table) == table.shape[1]
    if is_square_array and not _same_measurement(
        by_rows, [projector(column) for column in table.T]
    ):
        raise ValueError(
            "could have its kets in its rows or in its columns; write {basis: …}, which takes a "
            "ket from each row, as in Result.measurement.basis"
        )


def _same_measurement(first: Sequence[Array], second: Sequence[Array]) -> bool:
    """Return whether two sets of projectors are one measurement, in any order."""
    allowed = ROUNDING * len(first[0])
    return len(first) == len(second) and all(
        any(np.abs(effect - other).max() <= allowed for other in second) for effect in first
    )


def _check_size(outcomes: int, levels: int) -> None:
    """Raise ValueError if the effects would take too much memory."""
    if outcomes * levels**2 > _MAX_ENTRIES:
        raise ValueError(
            f"has {outcomes:,} effects of {levels:,} levels, which is too many; write "
            "{observable: …} or {basis: …}"
        )


def _completeness_error(effects: Sequence[Array]) -> float:
    """Return the largest entry of |Σ E − 1| for the effects E."""
    return float(np.abs(sum(effects) - np.eye(len(effects[0]))).max())


def _checked_povm(effects: Sequence[Array]) -> Array:
    """Return the effects of a POVM unchanged or, if rounding has spoilt them a little, repaired."""
    if len(effects) < 2 or len({effect.shape for effect in effects}) > 1:
        raise ValueError("must have at least two outcomes, with effects of one size")
    lowest = np.linalg.eigvalsh(np.array(effects))[:, 0]
    if not lowest.min() >= -ROUNDING * len(effects[0]):
        raise ValueError(
            f"must have positive effects, but effect {lowest.argmin()} has eigenvalue "
            f"{lowest.min():.3g}"
        )
    # Rounding errors of many effects mostly cancel, and a large allowance would hide a missing one.
    if not (error := _completeness_error(effects)) <= ROUNDING * min(len(effects), 16):
        raise ValueError(
            f"must have effects that add up to the identity, but they miss it by {error:.3g}"
        )
    if max(error, -lowest.min()) <= TOLERANCE:
        return np.array(effects)
    # E → S^(−1/2) E S^(−1/2), with S = Σ E, keeps each effect positive and makes their sum 1.
    positive = np.array([positive_part(effect) for effect in effects])
    values, vectors = np.linalg.eigh(positive.sum(axis=0))
    root = (vectors / np.sqrt(values)) @ vectors.conj().T
    return root @ positive @ root


def _storable_povm(source: Any) -> Any:
    """Return a measurement as plain data that can be read in only one way.

    That is the form in which it was given if this is unambiguous, and otherwise its effects.
    """
    form, content = _classify(source)
    if (large := _read_large(form, content)) is not None:
        return large[1]
    effects = _read_effects(form, content)
    if form is _Form.MATRICES:
        return [storable_form(part, effect) for part, effect in zip(content, effects, strict=True)]
    if form in (_Form.OBSERVABLE, _Form.TABLE):
        as_given = storable_form(content, read_matrix(content))
        if reads_as(as_given, effects):
            return as_given
    return [storable_form(None, effect) for effect in effects]


def _checked_measurement(source: Any) -> Any:
    """Return `_storable_povm(source)`, or a collective observable of identical spins as text."""
    if isinstance(source, Mapping) and is_collective(source.get("observable")) and len(source) == 1:
        source = source["observable"]
    return checked_unless_collective(_storable_povm, True, source)


Povm = Annotated[Any, AfterValidator(_checked_measurement)]
