"""Arithmetic typed by a user, such as `pi/4` or `0.5*ZI + 0.5*IZ`: parsed, never executed."""

from __future__ import annotations

import ast
import cmath
import math
import re
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.reading import plain_characters

MAX_LEVELS = 16
MAX_POWER = 15
# Room for all 256 Pauli strings of four qubits, each with a complex factor at full precision.
MAX_CHARACTERS = 20_000

PAULI: dict[str, Array] = {
    "I": np.eye(2, dtype=complex),
    "X": np.array([[0, 1], [1, 0]], dtype=complex),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.array([[1, 0], [0, -1]], dtype=complex),
}
_RAISE_SPIN_ONE = np.diag([math.sqrt(2) + 0j] * 2, k=1)
_NAMES: dict[str, Any] = {
    "pi": complex(math.pi),
    "I2": PAULI["I"],
    "sigmap": (PAULI["X"] + 1j * PAULI["Y"]) / 2,
    "sigmam": (PAULI["X"] - 1j * PAULI["Y"]) / 2,
    "I3": np.eye(3, dtype=complex),
    "Sx": (_RAISE_SPIN_ONE + _RAISE_SPIN_ONE.T) / 2,
    "Sy": (_RAISE_SPIN_ONE - _RAISE_SPIN_ONE.T) / 2j,
    "Sz": np.diag([1 + 0j, 0, -1]),
}
_OF_A_NUMBER: dict[str, Callable[[complex], complex]] = {
    name: getattr(cmath, name)
    for name in ("sqrt", "exp", "sin", "cos", "tan", "asin", "acos", "atan")
}
_GRAMMAR = (
    "numbers, pi, 1j, Pauli strings like ZI, sigmap, sigmam, Sx, Sy, Sz, I3, + - * / **, "
    f"{'(), '.join(_OF_A_NUMBER)}() and kron()"
)

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
# Other spellings that can mean only one thing, each with ours. They are applied in this order.
_SPELLINGS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"\b(np|numpy|math|cmath|qutip|qt)\.": "",
    r"[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+": lambda match: f"**({match[0].translate(_SUPERSCRIPTS)})",
    r"\^": "**",
    r"[×·⋅]": "*",
    r"π|\bP[iI]\b": "pi",
    r"√([\d.]+|pi\b)": r"sqrt(\1)",
    r"√": "sqrt",
    r"(?<=[\d.])im?\b": "j",
    r"\barc(?=sin|cos|tan)": "a",
    r"\btensor\b": "kron",
    r"\b(?i:sigma|σ|pauli)_?([xyzXYZ])\b(\(\))?": lambda match: match[1].upper(),
    r"\b(?:sigma|σ)_?(?:(p)(?:lus)?|(m)(?:inus)?)\b(\(\))?": r"sigma\1\2",
}
# Spellings that could mean several things, each with what to write. The first that is found wins.
_HINTS = {
    r"\b([ij]|im)\b": "the imaginary unit is 1j, and the identity is I",
    r"\b[ixyz]+\b": "Pauli strings are in capitals, as in X or XI",
    r"\b([sS]_?[xyzXYZ])\b(?<!S[xyz])": "the Pauli matrices are X, Y, Z, and spin 1 has Sx, Sy, Sz",
    r"\b[eE] ?\*\*": "write exp(…) for a power of e",
    r"\b(id|Id|eye|qeye|identity)\b": "the identity is I, II, … for qubits, and I3 for spin 1",
    r"⊗": "write a tensor product as kron(X, I), or as XI",
    r"°|\bdeg": "angles are in radians, as in 45*pi/180",
    r"\d ?([kMG]?Hz|[mµμunp]?s)\b": "numbers have no units; give all in units that fit together",
    r"\w\[": "functions take round brackets, as in sqrt(2)",
    r"^[+-]?\d+,\d+$": "the decimal mark is a point",
    r"(?<![\w.])\d[\d.]*+(?![eE][+-]?\d|j\b) ?[A-Za-z(]|\) ?[\w(]|\w \w": "write products with *, "
    "as in 2*pi",
}


class Misspelt(ValueError):
    """An expression whose message says how to write it instead."""


class IdentityAsNumber(Misspelt):
    """`I` where the identity would be pointless, so that Mathematica's or SymPy's i is meant."""

    def __init__(self) -> None:
        super().__init__(
            "uses I as a number, but I is the identity; write 1j for the imaginary unit, as in "
            "(X + 1j*Y)/2, and kron(I, Y) or IY for a tensor product"
        )


def check_levels(levels: int) -> None:
    if levels > MAX_LEVELS:
        raise ValueError(f"has {levels} levels; the limit is {MAX_LEVELS}")


def read_expression(text: str) -> Any:
    """The complex number or matrix that `text` spells. Raises ValueError with the broken rule."""
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}")
    text = " ".join(plain_characters(text).split())
    for pattern, ours in _SPELLINGS.items():
        text = re.sub(pattern, ours, text)
    try:
        with np.errstate(all="ignore"):
            return _value(ast.parse(text, mode="eval").body)
    except (SyntaxError, UnicodeError):
        raise _unreadable(text, f"is not an expression of {_GRAMMAR}") from None
    except NameError as error:
        raise _unreadable(text, f"has `{error}`, but may hold only {_GRAMMAR}") from None
    except (RecursionError, MemoryError):
        raise ValueError("has too many terms, or is nested too deeply") from None
    except ArithmeticError:
        raise ValueError("must be finite") from None


def read_scalar(text: str) -> complex:
    """The complex number that `text` spells."""
    value = read_expression(text)
    if np.ndim(value):
        if re.search(r"\bI\b", text):
            raise IdentityAsNumber
        raise ValueError(f"has the operator `{text[:30]}` in the place of a number")
    return complex(value)


def read_number(value: Any) -> Any:
    """Turn text such as `pi/4` into a number, and leave numbers to the schema."""
    if isinstance(value, bool):
        raise ValueError("must be a number")
    if not isinstance(value, str):
        return value
    rule = "must be a finite real number, or arithmetic such as pi/4"
    try:
        number = read_scalar(value)
    except Misspelt as error:
        raise ValueError(f"{rule}; it {error}") from None
    except ValueError:
        raise ValueError(rule) from None
    if number.imag:
        raise ValueError(rule)
    return number.real


def _unreadable(text: str, rule: str) -> ValueError:
    hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, text)), None)
    return ValueError(rule) if hint is None else Misspelt(f"cannot be read: {hint}")


def _value(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=int() | float() | complex() as number) if type(number) is not bool:
            return complex(number)
        case ast.Name(id=name) if name in _NAMES:
            return _NAMES[name]
        case ast.Name(id=name) if re.fullmatch("[IXYZ]+", name):
            return _kron(*(PAULI[letter] for letter in name))
        case ast.UnaryOp(op=ast.USub()):
            return -_value(node.operand)
        case ast.UnaryOp(op=ast.UAdd()):
            return _value(node.operand)
        case ast.BinOp(op=operation) if type(operation) in _OPERATIONS:
            return _apply(_OPERATIONS[type(operation)], node.left, node.right)
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _OF_A_NUMBER:
            return _apply(partial(_of_a_number, name), argument)
        case ast.Call(func=ast.Name(id="kron"), args=[_, *_], keywords=[]):
            return _kron(*map(_value, node.args))
    raise NameError(ast.unparse(node)[:30])


def _apply(operation: Callable[..., Any], *operands: ast.expr) -> Any:
    """As `operation` gives it, unless an operand such as `I` or `2*I` makes sense only as a number.

    That is so where the operation fails on it, and in a product with an operator, which the
    identity would leave as it is.
    """
    values = list(map(_value, operands))
    idle = operation is _multiply and all(map(np.ndim, values))
    try:
        result = operation(*values)
    except ValueError:
        if any(map(_is_multiple_of_i, operands)):
            raise IdentityAsNumber from None
        raise
    if idle and any(map(_is_multiple_of_i, operands)):
        raise IdentityAsNumber
    return result


def _is_multiple_of_i(node: ast.expr) -> bool:
    """Whether `I` is the only operator in `node`."""
    found = False
    for part in ast.walk(node):
        if isinstance(part, ast.Name) and part.id not in ("pi", *_OF_A_NUMBER):
            if part.id != "I":
                return False
            found = True
    return found


def _kron(*factors: Any) -> Array:
    matrices = [np.atleast_2d(factor) for factor in factors]
    levels = math.prod(map(len, matrices))
    if levels.bit_length() > 64:
        raise ValueError(f"has too many levels to count; the limit is {MAX_LEVELS}")
    check_levels(levels)
    return reduce(np.kron, matrices)


def _of_a_number(name: str, argument: Any) -> complex:
    if np.ndim(argument):
        raise ValueError(f"has {name}() of an operator, but it takes only a number")
    try:
        # Adding zero turns the −0j of a negated number into +0j, so that sqrt(-1) is +1j.
        return _OF_A_NUMBER[name](argument + 0j)
    except ValueError:
        raise OverflowError from None


def _check_same_levels(left: Array, right: Array) -> None:
    if len(left) != len(right):
        raise ValueError(f"mixes operators of {len(left)} and {len(right)} levels")


def _add(left: Any, right: Any) -> Any:
    if np.ndim(left) != np.ndim(right):
        raise ValueError("adds a number to an operator; multiply it by the identity, as in 2*I + Z")
    if np.ndim(left):
        _check_same_levels(left, right)
    return left + right


def _multiply(left: Any, right: Any) -> Any:
    if not (np.ndim(left) and np.ndim(right)):
        return left * right
    _check_same_levels(left, right)
    return left @ right


def _divide(left: Any, right: Any) -> Any:
    if np.ndim(right):
        raise ValueError("may divide only by a number")
    return left / right


def _power(base: Any, exponent: Any) -> Any:
    if not np.ndim(base) and not np.ndim(exponent):
        return (base + 0j) ** exponent
    if np.ndim(exponent) or exponent not in range(MAX_POWER + 1):
        raise ValueError(f"may raise operators only to whole powers from 0 to {MAX_POWER}")
    return np.linalg.matrix_power(base, int(exponent.real))


_OPERATIONS: dict[type[ast.operator], Callable[[Any, Any], Any]] = {
    ast.Add: _add,
    ast.Sub: lambda left, right: _add(left, -right),
    ast.Mult: _multiply,
    ast.Div: _divide,
    ast.Pow: _power,
}
