"""Arithmetic typed by a user, such as `pi/4` or `0.5*ZI + 0.5*IZ`: parsed, never executed."""

from __future__ import annotations

import ast
import math
import re
from functools import reduce
from typing import Any

import numpy as np

from qctrl.arrays import Array

MAX_LEVELS = 16

PAULI: dict[str, Array] = {
    "I": np.eye(2, dtype=complex),
    "X": np.array([[0, 1], [1, 0]], dtype=complex),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.array([[1, 0], [0, -1]], dtype=complex),
}
_RAISE_SPIN_ONE = np.diag([math.sqrt(2) + 0j] * 2, k=1)
_NAMES: dict[str, Any] = {
    "pi": complex(math.pi),
    "I3": np.eye(3, dtype=complex),
    "Sx": (_RAISE_SPIN_ONE + _RAISE_SPIN_ONE.T) / 2,
    "Sy": (_RAISE_SPIN_ONE - _RAISE_SPIN_ONE.T) / 2j,
    "Sz": np.diag([1 + 0j, 0, -1]),
}
_GRAMMAR = "numbers, pi, Pauli strings like ZI, Sx, Sy, Sz, I3, + - * / **, sqrt() and kron()"


def check_levels(levels: int) -> None:
    if levels > MAX_LEVELS:
        raise ValueError(f"has {levels} levels; the limit is {MAX_LEVELS}")


def read_expression(text: str) -> Any:
    """The complex number or matrix that `text` spells. Raises ValueError with the broken rule."""
    try:
        with np.errstate(all="ignore"):
            return _value(ast.parse(" ".join(text.split()), mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(f"is not an expression of {_GRAMMAR}") from None
    except ArithmeticError:
        raise ValueError("must be finite") from None


def read_number(value: Any) -> Any:
    """Turn text such as `pi/4` into a number, and leave numbers to the schema."""
    if isinstance(value, bool):
        raise ValueError("must be a number")
    if not isinstance(value, str):
        return value
    try:
        number = read_expression(value)
    except ValueError:
        number = None
    if not isinstance(number, complex) or number.imag:
        raise ValueError("must be a finite real number, or arithmetic such as pi/4")
    return number.real


def _value(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=int() | float() | complex() as number):
            return complex(number)
        case ast.Name(id=name) if name in _NAMES:
            return _NAMES[name]
        case ast.Name(id=name) if re.fullmatch("[IXYZ]+", name):
            return _kron([PAULI[letter] for letter in name])
        case ast.UnaryOp(op=ast.USub()):
            return -_value(node.operand)
        case ast.UnaryOp(op=ast.UAdd()):
            return _value(node.operand)
        case ast.BinOp():
            return _combine(node.op, _value(node.left), _value(node.right))
        case ast.Call(func=ast.Name(id="sqrt"), args=[argument], keywords=[]):
            return _combine(ast.Pow(), _value(argument), 0.5 + 0j)
        case ast.Call(func=ast.Name(id="kron"), args=[_, *_], keywords=[]):
            return _kron([np.atleast_2d(_value(argument)) for argument in node.args])
    raise ValueError(f"has `{ast.unparse(node)[:30]}`, but may hold only {_GRAMMAR}")


def _kron(factors: list[Array]) -> Array:
    check_levels(math.prod(len(factor) for factor in factors))
    return reduce(np.kron, factors)


def _combine(operation: ast.operator, left: Any, right: Any) -> Any:
    sizes = [len(side) for side in (left, right) if np.ndim(side)]
    if len(set(sizes)) > 1:
        raise ValueError(f"mixes operators of {sizes[0]} and {sizes[1]} levels")
    match operation:
        case ast.Add() if len(sizes) != 1:
            return left + right
        case ast.Sub() if len(sizes) != 1:
            return left - right
        case ast.Mult():
            return left @ right if len(sizes) == 2 else left * right
        case ast.Div() if not np.ndim(right):
            return left / right
        case ast.Pow() if not sizes:
            return left**right
        case ast.Pow() if not np.ndim(right) and right in range(MAX_LEVELS):
            return np.linalg.matrix_power(left, int(right.real))
    raise ValueError("may only add, multiply and scale operators, or raise them to whole powers")
