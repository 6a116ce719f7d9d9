"""A reader of arithmetic typed by a user, such as `pi/4`. The text is parsed, never executed."""

from __future__ import annotations

import ast
import cmath
import math
import operator
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np

from qctrl.core.conversion import is_pint_quantity
from qctrl.core.reading import plain_characters

# This leaves room for all 256 Pauli strings of four qubits, with factors at full precision.
MAX_CHARACTERS = 20_000

TAKES_NO_UNIT = "takes no unit; give a bare number"

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
SCALAR_FUNCTIONS = (
    "sqrt",
    "exp",
    "log",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "abs",
)


class MisspelledError(ValueError):
    """An error in an expression. The message says how to write the expression instead."""


def _apply_to_number(name: str, argument: Any) -> complex:
    """Return the function `name` of a complex number. Raise OverflowError at a singularity."""
    if not isinstance(argument, complex):
        raise ValueError(f"has {name}() of an operator, but it takes only a number")
    function = abs if name == "abs" else getattr(cmath, name)
    try:
        # Adding zero turns the −0j of a negated number into +0j, so that sqrt(-1) is +1j.
        return complex(function(argument + 0j))
    except ValueError:
        raise OverflowError from None


class Arithmetic:
    """A reader of expressions whose values are complex numbers.

    A subclass supports other values by extending `names`, `functions` and `operations`.
    `grammar` describes the syntax in error messages.
    """

    grammar: ClassVar[str] = f"numbers, pi, 1j, + - * / **, {'(), '.join(SCALAR_FUNCTIONS)}()"
    names: ClassVar[Mapping[str, Any]] = {"pi": complex(math.pi)}
    functions: ClassVar[Mapping[str, Callable[..., Any]]] = {
        name: partial(_apply_to_number, name) for name in SCALAR_FUNCTIONS
    }
    operations: ClassVar[Mapping[type[ast.operator], Callable[[Any, Any], Any]]] = {
        ast.Add: operator.add,
        ast.Sub: operator.sub,
        ast.Mult: operator.mul,
        ast.Div: operator.truediv,
        ast.Pow: lambda base, exponent: (base + 0j) ** exponent,
    }
    spellings: ClassVar[Mapping[str, str | Callable[[re.Match[str]], str]]] = {
        r"\b(np|numpy|math|cmath|qutip|qt)\.": "",
        r"[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+": lambda match: f"**({match[0].translate(_SUPERSCRIPTS)})",
        r"\^": "**",
        r"[×·⋅]": "*",
        r"π|\bP[iI]\b": "pi",
        r"√([\d.]+|pi\b)": r"sqrt(\1)",
        r"√": "sqrt",
        r"(?<![\w.])([\d.]++(?:[eE][+-]?\d+)?)im?\b": r"\1j",
        r"\barc(?=(sin|cos|tan) ?\()": "a",
    }
    """Patterns of unambiguous other spellings, and their replacements. They apply in order."""
    hints: ClassVar[Mapping[str, str]] = {
        r"\b[eE] ?\*\*": "write exp(…) for a power of e",
        r"°|\bdeg": "angles are in radians, as in 45*pi/180",
        r"\d ?([kMG]?Hz|[mµμunp]?s)\b": "this key takes no unit; give a bare number",
        r"\w\[": "functions take round brackets, as in sqrt(2)",
        r"^[+-]?\d+,\d+$": "the decimal mark is a point",
        r"(?<![\w.])\d[\d.]*+(?![eE][+-]?\d|j\b) ?[A-Za-z(]|\) ?[\w(]|\w \w": "write products with "
        "*, as in 2*pi",
    }
    """Patterns of ambiguous spellings, and advice on what to write. The first match is used."""

    def read(self, text: str) -> Any:
        """Return the value of `text`, or raise a ValueError that states the broken rule."""
        if len(text) > MAX_CHARACTERS:
            raise ValueError(f"has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}")
        text = " ".join(plain_characters(text).split())
        for pattern, replacement in self.spellings.items():
            text = re.sub(pattern, replacement, text)
        try:
            with np.errstate(all="ignore"):
                return self.value(ast.parse(text, mode="eval").body)
        except (SyntaxError, UnicodeError):
            raise self._syntax_error(text, f"is not an expression of {self.grammar}") from None
        except NameError as error:
            rule = f"has `{error}`, but may hold only {self.grammar}"
            raise self._syntax_error(text, rule) from None
        except (RecursionError, MemoryError):
            raise ValueError("has too many terms, or is nested too deeply") from None
        except ArithmeticError:
            raise ValueError("must be finite") from None

    def value(self, node: ast.expr) -> Any:
        """Return the value of a node of the syntax tree. Raise NameError if it is not allowed."""
        match node:
            case ast.Constant(value=int() | float() | complex() as number) if (
                type(number) is not bool
            ):
                return complex(number)
            case ast.Name(id=name):
                return self.named(name)
            case ast.UnaryOp(op=ast.USub()):
                return -self.value(node.operand)
            case ast.UnaryOp(op=ast.UAdd()):
                return self.value(node.operand)
            case ast.BinOp(op=sign) if type(sign) in self.operations:
                values = [self.value(node.left), self.value(node.right)]
                return self.apply(self.operations[type(sign)], values, [node.left, node.right])
            case ast.Call(func=ast.Name(id=name), keywords=[]) if name in self.functions:
                values = [self.value(argument) for argument in node.args]
                try:
                    return self.apply(self.functions[name], values, node.args)
                except TypeError:
                    raise ValueError(f"gives {name}() the wrong number of arguments") from None
        raise NameError(ast.unparse(node)[:30])

    def named(self, name: str) -> Any:
        """Return the value of a name such as `pi`. Raise NameError if it is unknown."""
        if name not in self.names:
            raise NameError(name[:30])
        return self.names[name]

    def apply(self, function: Callable[..., Any], values: list[Any], nodes: list[ast.expr]) -> Any:
        """Return `function(*values)`. A subclass may also use the arguments' syntax `nodes`."""
        return function(*values)

    def _hints(self) -> Mapping[str, str]:
        """Return the hints that apply to this reader."""
        return self.hints

    def _syntax_error(self, text: str, rule: str) -> ValueError:
        """Return an error with the first hint that matches `text`, or else with the `rule`."""
        hints = self._hints().items()
        hint = next((hint for pattern, hint in hints if re.search(pattern, text)), None)
        return ValueError(rule) if hint is None else MisspelledError(f"cannot be read: {hint}")


def read_number(value: Any) -> Any:
    """Return the real number for text such as `pi/4`. Other values pass on to the schema."""
    if isinstance(value, bool):
        raise ValueError("must be a number")
    if is_pint_quantity(value):
        raise ValueError(TAKES_NO_UNIT)
    if not isinstance(value, str):
        return value
    rule = "must be a finite real number, or arithmetic such as pi/4"
    try:
        number = Arithmetic().read(value)
    except MisspelledError as error:
        raise ValueError(f"{rule}; it {error}") from None
    except ValueError:
        raise ValueError(rule) from None
    if number.imag:
        raise ValueError(rule)
    return number.real
