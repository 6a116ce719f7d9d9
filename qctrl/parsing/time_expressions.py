"""Expressions that also know the time and parameters, such as `-B*(cos(nu*t)*X + sin(nu*t)*Z)`."""

from __future__ import annotations

import ast
import keyword
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise, product
from typing import Any, ClassVar

from scipy.sparse import issparse

from qctrl.core.arrays import Sparse
from qctrl.parsing.coefficients import FUNCTIONS, TIME, Coefficient
from qctrl.parsing.operator_expressions import MAX_POWER, OperatorAlgebra
from qctrl.quantum.matrices import same_matrix

MAX_TERMS = 64
# With more operations, a coefficient would take too long to evaluate, or too deep a stack.
_MAX_OPERATIONS = 2000
# This is appended to a name such as `lambda`, which Python's parser would take for a keyword.
_KEYWORD_SUFFIX = "__keyword"


@dataclass(frozen=True)
class OperatorSum:
    """The sum Σ coefficient × operator, with coefficients that may depend on t and parameters."""

    terms: tuple[tuple[Coefficient, Sparse], ...]

    @classmethod
    def of(cls, value: OperatorSum | Sparse) -> OperatorSum:
        """Return `value` as a sum, which has one term if `value` is a matrix."""
        return value if isinstance(value, OperatorSum) else cls(((Coefficient.of(1), value),))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.terms[0][1].shape)

    @property
    def names(self) -> frozenset[str]:
        """The names that the coefficients depend on."""
        return frozenset().union(*(coefficient.names for coefficient, _ in self.terms))

    def __neg__(self) -> OperatorSum:
        return self.times(-1)

    def __add__(self, other: OperatorSum) -> OperatorSum:
        if self.shape != other.shape:
            raise ValueError(f"mixes operators of {self.shape[0]} and {other.shape[0]} levels")
        terms = list(self.terms)
        for coefficient, operator in other.terms:
            matches = (
                index
                for index, (_, existing) in enumerate(terms)
                if same_matrix(existing, operator)
            )
            if (index := next(matches, None)) is None:
                terms.append((coefficient, operator))
            else:
                terms[index] = terms[index][0] + coefficient, operator
        if len(terms) > MAX_TERMS:
            raise ValueError(f"has more than {MAX_TERMS} operators with coefficients of their own")
        return OperatorSum(tuple(terms))

    def times(self, factor: Coefficient | complex) -> OperatorSum:
        """Return this sum with each coefficient multiplied by `factor`."""
        return OperatorSum(
            tuple((coefficient * factor, operator) for coefficient, operator in self.terms)
        )


def read_time_expression(
    text: str, names: Collection[str] | None, collective: Mapping[str, Sparse] | None = None
) -> Any:
    """Return the value of an expression that may use the time and the parameters in `names`.

    If it uses them, the value is a `Coefficient` or an `OperatorSum`. Otherwise it is that of
    `read_expression`. If `names` is None, any name is taken for a parameter. For identical spins,
    `collective` holds the operators that it may name.
    """
    return _TimeDependentAlgebra(names, collective).read(text)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, Coefficient | complex)


class _TimeDependentAlgebra(OperatorAlgebra):
    """Evaluates operator expressions that may hold the time, parameters and comparisons."""

    grammar = f"{OperatorAlgebra.grammar}, comparisons, the time t and the names of parameters"
    spellings: ClassVar = {
        **OperatorAlgebra.spellings,
        rf"\b({'|'.join(keyword.kwlist)})\b": rf"\1{_KEYWORD_SUFFIX}",
    }
    hints: ClassVar = {
        rf"\b(if|and|or|not){_KEYWORD_SUFFIX}|[&|]|[=!]=|\b(?i:heaviside|where)\b": (
            "write a condition as a factor with < or >, as in (t > 5)*cos(t) or (4 < t < 5)"
        ),
        **OperatorAlgebra.hints,
    }

    def __init__(
        self, names: Collection[str] | None, collective: Mapping[str, Sparse] | None
    ) -> None:
        super().__init__(collective)
        self._names = names
        self._operation_count = 0

    def value(self, node: ast.expr) -> Any:
        """Return the value of `node`. A comparison is 1 where it holds, and 0 elsewhere."""
        if not isinstance(node, ast.Compare):
            return super().value(node)
        sides = [self.value(side) for side in (node.left, *node.comparators)]
        if not all(map(_is_scalar, sides)):
            raise ValueError("may compare only numbers; write brackets, as in (t > 5)*X")
        self._count_operations(2 * len(sides))
        holds = Coefficient.of(1)
        for comparison, (left, right) in zip(node.ops, pairwise(sides), strict=True):
            if not isinstance(comparison, ast.Gt | ast.GtE | ast.Lt | ast.LtE):
                raise NameError(ast.unparse(node)[:30])
            excess = Coefficient.of(left) + -right
            if isinstance(comparison, ast.Lt | ast.LtE):
                excess = -excess
            holds = holds * excess.is_positive(or_zero=isinstance(comparison, ast.GtE | ast.LtE))
        return holds

    def named(self, name: str) -> Any:
        """Return the constant or the operator `name`, or else the parameter or the time."""
        name = name.removesuffix(_KEYWORD_SUFFIX)
        try:
            return super().named(name)
        except NameError:
            if self._names is None or name in (TIME, *self._names):
                return Coefficient.named(name)
            raise

    def apply(self, function: Callable[..., Any], values: list[Any], nodes: list[ast.expr]) -> Any:
        """Return `function`(*values), where the values may depend on the time and on parameters."""
        if not any(isinstance(value, Coefficient | OperatorSum) for value in values):
            return super().apply(function, values, nodes)
        known: dict[Any, Any] = {**self.functions, **self.operations}
        operation = next(key for key, candidate in known.items() if candidate is function)
        if not all(
            _is_scalar(value) or isinstance(value, OperatorSum) or issparse(value)
            for value in values
        ):
            raise ValueError("has a ket where an operator must be")
        values = [value if _is_scalar(value) else OperatorSum.of(value) for value in values]
        self._count_operations(
            sum(len(value.terms) if isinstance(value, OperatorSum) else 1 for value in values)
        )
        if operation == "abs" and len(values) == 1 and _is_scalar(values[0]):
            return abs(values[0])
        if operation in FUNCTIONS and len(values) == 1 and _is_scalar(values[0]):
            return values[0].composed_with(*FUNCTIONS[operation])
        if operation in (ast.Add, ast.Sub) and _is_scalar(values[0]) == _is_scalar(values[1]):
            first = Coefficient.of(values[0]) if _is_scalar(values[0]) else values[0]
            return first + (values[1] if operation is ast.Add else -values[1])
        if operation in (ast.Mult, ast.MatMult, "kron"):
            return reduce(lambda a, b: self._product(function, a, b), values)
        if operation is ast.Div and _is_scalar(values[1]):
            return self._product(function, values[0], Coefficient.of(values[1]) ** -1)
        if operation is ast.Pow and all(map(_is_scalar, values)):
            return Coefficient.of(values[0]) ** values[1]
        if operation is ast.Pow and values[1] in range(1, MAX_POWER + 1):
            factors = [values[0]] * int(values[1].real)
            return reduce(lambda a, b: self._product(self.operations[ast.Mult], a, b), factors)
        raise ValueError(
            "may use the time and parameters only in numbers that multiply operators, as in "
            "cos(nu*t)*X"
        )

    def _product(self, multiply: Callable[..., Any], left: Any, right: Any) -> Any:
        """Return the product of two scalars or sums, with operators combined by `multiply`."""
        if _is_scalar(left) and _is_scalar(right):
            return Coefficient.of(left) * right
        if _is_scalar(left) or _is_scalar(right):
            return right.times(left) if _is_scalar(left) else left.times(right)
        # Each coefficient is now worked out once for each term of the other side.
        self._count_operations(self._operation_count * (max(len(left.terms), len(right.terms)) - 1))
        parts = (
            OperatorSum(((a * b, self._apply_within_budget(multiply, [first, second])),))
            for (a, first), (b, second) in product(left.terms, right.terms)
        )
        return reduce(OperatorSum.__add__, parts)

    def _count_operations(self, steps: int) -> None:
        """Add to the operations that evaluating the coefficients takes, and refuse too many."""
        self._operation_count += steps
        if self._operation_count > _MAX_OPERATIONS:
            raise ValueError("has too many terms that depend on the time or on parameters")
