"""Numbers that depend on the time and on parameters, with exact derivatives by the parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qctrl.core.arrays import Array

TIME = "t"

# A dual number: a value, and its derivatives by the names of parameters. The arrays broadcast.
Dual = tuple[Any, dict[str, Any]]

# Each function of a number, and its derivative.
FUNCTIONS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "exp": (np.exp, np.exp),
    "log": (np.log, np.reciprocal),
    "sin": (np.sin, np.cos),
    "cos": (np.cos, lambda x: -np.sin(x)),
    "tan": (np.tan, lambda x: np.cos(x) ** -2),
    "asin": (np.arcsin, lambda x: (1 - x * x) ** -0.5),
    "acos": (np.arccos, lambda x: -((1 - x * x) ** -0.5)),
    "atan": (np.arctan, lambda x: 1 / (1 + x * x)),
    "sinh": (np.sinh, np.cosh),
    "cosh": (np.cosh, np.sinh),
    "tanh": (np.tanh, lambda x: 1 - np.tanh(x) ** 2),
}


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A number that depends on the time and on parameters, differentiated in forward mode."""

    names: frozenset[str]
    """The names that it depends on."""
    at: Callable[[Mapping[str, Dual]], Dual]
    """Returns its value and its derivatives, given those of each name."""
    arguments: tuple[Coefficient, ...] = ()
    """The arguments of its functions and powers that depend on the time, innermost first."""
    knots: tuple[Array, ...] = ()
    """For each of its tables, the times at which the polynomials meet."""
    compared: frozenset[str] = frozenset()
    """The names in its comparisons, by which it has no derivative."""

    @classmethod
    def of(cls, value: Coefficient | complex) -> Coefficient:
        """Return `value` as a coefficient, which is constant if `value` is a number."""
        if isinstance(value, Coefficient):
            return value
        return cls(frozenset(), lambda _: (np.complex128(value), {}))

    @classmethod
    def named(cls, name: str) -> Coefficient:
        """Return the coefficient that is the parameter `name`, or the time."""
        return cls(frozenset([name]), lambda scope: scope[name])

    def composed_with(
        self, function: Callable[[Any], Any], slope: Callable[[Any], Any]
    ) -> Coefficient:
        """Return the coefficient `function`(self), where `slope` is the function's derivative."""
        joined = _chain_rule(lambda x: function(x + 0j), [lambda x: slope(x + 0j)], self)
        return joined._with_arguments(self)

    def is_positive(self, or_zero: bool) -> Coefficient:
        """Return the coefficient that is 1 where this one is positive, and 0 elsewhere."""

        def at(scope: Mapping[str, Dual]) -> Dual:
            value = self.at(scope)[0]
            if np.any(np.abs(np.imag(value)) > 1e-9 * np.abs(value)):
                raise ValueError("compares complex numbers")
            return 1.0 * (np.real(value) >= 0 if or_zero else np.real(value) > 0), {}

        return replace(self, at=at, compared=self.names)._with_arguments(self)

    def _with_arguments(self, *given: Coefficient) -> Coefficient:
        """Return a copy whose `arguments` include those of `given` that depend on the time."""
        timed = (argument for argument in given if TIME in argument.names)
        return replace(self, arguments=(*self.arguments, *timed))

    def __abs__(self) -> Coefficient:
        def at(scope: Mapping[str, Dual]) -> Dual:
            value, derivatives = self.at(scope)
            phase = np.exp(-1j * np.angle(value)) * (value != 0)
            return np.abs(value), {
                name: np.real(phase * derivative) for name, derivative in derivatives.items()
            }

        return replace(self, at=at)._with_arguments(self)

    def __neg__(self) -> Coefficient:
        return self * -1

    def __add__(self, other: Coefficient | complex) -> Coefficient:
        return _chain_rule(np.add, [lambda *_: 1, lambda *_: 1], self, other)

    def __mul__(self, other: Coefficient | complex) -> Coefficient:
        return _chain_rule(np.multiply, [lambda _, y: y, lambda x, _: x], self, other)

    def __pow__(self, other: Coefficient | complex) -> Coefficient:
        slopes = [lambda x, y: y * _power(x, y - 1), lambda x, y: _power(x, y) * np.log(x + 0j)]
        return _chain_rule(_power, slopes, self, other)._with_arguments(self, Coefficient.of(other))


def _power(base: Any, exponent: Any) -> Any:
    return (base + 0j) ** exponent


def _chain_rule(
    function: Callable[..., Any], slopes: list[Callable[..., Any]], *given: Coefficient | complex
) -> Coefficient:
    """Return the coefficient `function`(*given), with its derivatives by the chain rule.

    `slopes` are the partial derivatives of `function` by each of its arguments.
    """
    parts = [Coefficient.of(part) for part in given]

    def at(scope: Mapping[str, Dual]) -> Dual:
        values, inner = zip(*[part.at(scope) for part in parts], strict=True)
        total: dict[str, Any] = {}
        for slope, derivatives in zip(slopes, inner, strict=True):
            for name, derivative in derivatives.items():
                total[name] = total.get(name, 0) + slope(*values) * derivative
        return function(*values), total

    return Coefficient(
        names=frozenset().union(*(part.names for part in parts)),
        at=at,
        arguments=tuple(dict.fromkeys(argument for part in parts for argument in part.arguments)),
        knots=tuple(knots for part in parts for knots in part.knots),
        compared=frozenset().union(*(part.compared for part in parts)),
    )
