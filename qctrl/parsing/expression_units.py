"""Quantities inside a Hamiltonian's expression, as in `2.16MHz*Z/2` or `cos(1MHz*t)*X`.

Each quantity is replaced by its number in the problem's units, so the stored expression has none.
The expression is also checked for a wrong dimension, and for a factor π beside a hertz.
"""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Collection, Mapping
from itertools import product
from typing import Any, ClassVar, NamedTuple

from qctrl.core.expressions import MAX_CHARACTERS, SCALAR_FUNCTIONS, Arithmetic
from qctrl.parsing.coefficients import TIME
from qctrl.parsing.operator_expressions import OperatorAlgebra
from qctrl.parsing.quantities import TWICE_TWO_PI, convert_number, dimension_of
from qctrl.parsing.units import Unit, read_unit

_TIME_UNIT = "[mµμunp]?s"
# A number is never followed by a name in a plain expression, so this changes none. It leaves out
# 1/us, which may divide by a parameter.
_QUANTITY = re.compile(
    r"(?<![\w.])((?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?) ?"
    rf"([mkMGT]?Hz|{_TIME_UNIT}|[kMG]?rad/{_TIME_UNIT}|rad|deg|°)(?!\w)"
)
_PLACEHOLDER = "quantity__"
_MAX_KINDS_OF_TERM = 64


class _Term(NamedTuple):
    """What is known of one term of a sum."""

    seconds: float | None = 0
    """The power of time, or None if the term holds a parameter, whose dimension is not known."""
    has_unit: bool = False
    has_hertz: bool = False
    has_pi: bool = False


def _has_quantities(text: str) -> bool:
    """Return whether an expression holds a number with a unit."""
    return len(text) <= MAX_CHARACTERS and _QUANTITY.search(text) is not None


def convert_expression(text: str, field: str, seconds: int) -> str:
    """Return `text` with its quantities in the units of the problem that is being built.

    Each term that has a unit must have this power of time: −1 in a drift, and 0 in a generator.
    Raises ValueError with the broken rule.
    """
    if not _has_quantities(text):
        return text
    units = {}

    def placeholder(match: re.Match[str]) -> str:
        name = f"{_PLACEHOLDER}{match.start()}"
        units[name] = read_unit(match[2])
        return name

    def converted(match: re.Match[str]) -> str:
        unit = read_unit(match[2])
        dimension = dimension_of(unit)
        assert dimension is not None
        return repr(convert_number(float(match[1]), unit, dimension, field))

    named = _QUANTITY.sub(placeholder, text)
    terms = _Dimensions(units).read(named)
    if _has_other_dimension(terms, seconds):
        raise ValueError(
            "has a term that is not a frequency, as each term of a Hamiltonian must be"
            if seconds
            else "has a unit, but a generator must have none; give it to the parameter's value"
        )
    return _QUANTITY.sub(converted, text)


def check_parameters_in_hertz(text: str, names: Collection[str]) -> None:
    """Raise ValueError if an expression multiplies by π one of `names`, which are in hertz."""
    _Dimensions(dict.fromkeys(names, read_unit("Hz")), checks_dimensions=False).read(text)


def has_factor_pi(text: str) -> bool:
    """Return whether a term of a valid expression is multiplied by π, as in `2*pi*X/2`."""
    return any(term.has_pi for term in _Dimensions({}).read(text))


def _has_other_dimension(terms: set[_Term], seconds: int) -> bool:
    return any(term.has_unit and term.seconds not in (None, seconds) for term in terms)


class _Dimensions(Arithmetic):
    """Reads an expression as the set of its kinds of term. `units` are those of some names."""

    spellings: ClassVar = {
        **OperatorAlgebra.spellings,
        rf"\b({'|'.join(keyword.kwlist)})\b": r"\1__keyword",
    }
    hints: ClassVar = {
        rf"{_PLACEHOLDER}\d+ ?[\w(]": "write products with *, as in 5MHz*X",
        **OperatorAlgebra.hints,
    }
    grammar = "numbers, quantities, operators, parameters and the time t"

    def __init__(self, units: Mapping[str, Unit], checks_dimensions: bool = True) -> None:
        self._units = units
        self._checks_dimensions = checks_dimensions

    def value(self, node: ast.expr) -> set[_Term]:
        terms = self._terms(node)
        if any(term.has_hertz and term.has_pi for term in terms):
            raise ValueError(TWICE_TWO_PI)
        if len(terms) > _MAX_KINDS_OF_TERM:
            raise ValueError("has terms of too many different dimensions")
        return terms

    def _terms(self, node: ast.expr) -> set[_Term]:
        match node:
            case ast.Name(id=name):
                return {self.named(name.removesuffix("__keyword"))}
            case ast.UnaryOp():
                return self.value(node.operand)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self.value(node.left) | self.value(node.right)
            case ast.BinOp(op=ast.Div()):
                return _product(self.value(node.left), _power(self.value(node.right), -1))
            case ast.BinOp(op=ast.Pow()):
                self._require(self.value(node.right), 0, "an exponent that has a unit")
                return _power(self.value(node.left), _constant(node.right))
            case ast.BinOp():
                return _product(self.value(node.left), self.value(node.right))
            case ast.Compare():
                sides = set().union(*map(self.value, [node.left, *node.comparators]))
                if any(side.seconds == 1 and not side.has_unit for side in sides):
                    self._require(sides, 1, "a comparison of t with something that is not a time")
            case ast.Call(func=ast.Name(id="sqrt" | "abs" as name), args=[argument]):
                return _power(self.value(argument), 0.5 if name == "sqrt" else 1)
            case ast.Call(func=ast.Name(id="kron")):
                terms = {_Term()}
                for argument in node.args:
                    terms = _product(terms, self.value(argument))
                return terms
            case ast.Call(func=ast.Name(id=name)) if name in SCALAR_FUNCTIONS:
                for argument in node.args:
                    self._require(self.value(argument), 0, f"{name}() of something with a unit")
            case ast.Call():
                arguments = set().union(*map(self.value, node.args))
                return {term for term in arguments if term.has_unit} or {_Term()}
        return {_Term()}

    def named(self, name: str) -> Any:
        if (unit := self._units.get(name)) is not None:
            return _Term(unit.seconds, has_unit=True, has_hertz=bool(unit.cycles))
        if name in ("pi", TIME):
            return _Term(has_pi=True) if name == "pi" else _Term(seconds=1)
        is_operator = name in OperatorAlgebra.names or re.fullmatch("[IXYZ]+", name)
        return _Term() if is_operator else _Term(seconds=None)

    def _require(self, terms: set[_Term], seconds: int, fault: str) -> None:
        if self._checks_dimensions and _has_other_dimension(terms, seconds):
            raise ValueError(f"has {fault}; give every time and frequency in it a unit")


def _constant(node: ast.expr) -> float | None:
    """Return the value of a node that is a plain number, or else None."""
    try:
        return float(Arithmetic().value(node).real)
    except (NameError, ValueError, ArithmeticError):
        return None


def _product(left: set[_Term], right: set[_Term]) -> set[_Term]:
    return {
        _Term(
            None if a.seconds is None or b.seconds is None else round(a.seconds + b.seconds, 9),
            a.has_unit or b.has_unit,
            a.has_hertz or b.has_hertz,
            a.has_pi or b.has_pi,
        )
        for a, b in product(left, right)
    }


def _power(terms: set[_Term], exponent: float | None) -> set[_Term]:
    """Return the terms of a power. A hertz or a π counts only while it is in the numerator."""
    is_numerator = exponent is None or exponent > 0
    return {
        _Term(
            None if term.seconds is None or exponent is None else term.seconds * exponent,
            term.has_unit,
            term.has_hertz and is_numerator,
            term.has_pi and is_numerator,
        )
        for term in terms
    }
