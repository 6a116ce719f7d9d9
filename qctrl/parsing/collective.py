"""Operators of many identical spins, which are written with a bare `Jx`, `Jy` and `Jz`.

Their matrices depend on the number of spins and on the noise. So a schema checks such an
expression on a small spin, and keeps it as text until the problem is known.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, Any

from pydantic import AfterValidator
from scipy.sparse import issparse

from qctrl.core.arrays import Sparse
from qctrl.parsing.operator_expressions import BrokenSymmetry, OperatorAlgebra
from qctrl.parsing.operators import TOLERANCE, checked_hermitian, checked_operator, is_expression
from qctrl.parsing.packing import is_packed
from qctrl.quantum.matrices import as_sparse
from qctrl.quantum.spins import collective_operators

# The operators by name, as `collective_operators` returns them.
Collective = Mapping[str, Sparse]

# No power of an operator vanishes on this spin, within the limit on powers.
STAND_IN_BLOCKS = (16,)


def is_collective(source: Any) -> bool:
    """Return whether `source` is an expression with a spin operator that is given no j."""
    return _is_text(source) and bool(re.search(r"\bJ[xyzpm]\b(?!\s*\()", source))


def read_collective(source: Any, operators: Collective, hermitian: bool = False) -> Sparse:
    """Return the matrix of an expression in `operators`. Raises ValueError with the broken rule."""
    if not _is_text(source):
        raise BrokenSymmetry
    value = OperatorAlgebra(operators).read(source)
    if not issparse(value):
        raise ValueError("is a number, but must be an operator; multiply it by one")
    if not abs(value).max() < float("inf"):
        raise ValueError("must have finite entries")
    if hermitian and abs(value - value.conj().T).max() > TOLERANCE * abs(value).max():
        raise ValueError("must be Hermitian")
    return as_sparse(value)


def checked_unless_collective(check: Callable[[Any], Any], hermitian: bool, source: Any) -> Any:
    """Return `check(source)`, or a valid collective expression as it is."""
    if not is_collective(source):
        return check(source)
    read_collective(source, collective_operators(STAND_IN_BLOCKS), hermitian)
    return source


def _is_text(source: Any) -> bool:
    return is_expression(source) and not is_packed(source)


checked_any_operator = partial(checked_unless_collective, checked_operator, False)
AnyOperator = Annotated[Any, AfterValidator(lambda source: checked_any_operator(source))]
AnyHermitian = Annotated[
    Any, AfterValidator(lambda source: checked_unless_collective(checked_hermitian, True, source))
]
