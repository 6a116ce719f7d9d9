"""Operators and kets typed by a user, such as `0.5*ZI + 0.5*IZ` or `coherent(20, 1.5)`."""

from __future__ import annotations

import ast
import cmath
import math
import re
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from typing import Any, ClassVar

import numpy as np

from qctrl.core.arrays import Sparse
from qctrl.core.expressions import SCALAR_FUNCTIONS, Arithmetic, MisspelledError
from qctrl.quantum import standard
from qctrl.quantum.matrices import as_sparse, check_levels, identity, kron

MAX_POWER = 15
# One expression may take this many multiplications of entries, which last a few seconds.
_MAX_WORK = 2e8
# Each entry in the result of an operation counts as this many multiplications.
_WORK_PER_ENTRY = 20


class IdentityAsNumber(MisspelledError):
    """The error for an `I` that must mean the imaginary unit, as in Mathematica or SymPy."""

    def __init__(self) -> None:
        super().__init__(
            "uses I as a number, but I is the identity; write 1j for the imaginary unit, as in "
            "(X + 1j*Y)/2, and kron(I, Y) or IY for a tensor product"
        )


class BrokenSymmetry(ValueError):
    """The error for an operator of identical spins that is not written with their total spin."""

    def __init__(self) -> None:
        super().__init__(
            "must be an expression in Jx, Jy and Jz, such as 0.05*Jz**2. Any other operator could "
            "break the permutation symmetry that system=spins relies on; for that, use "
            "system=custom"
        )


def read_expression(text: str) -> Any:
    """Return the complex number, ket or sparse operator that `text` spells.

    Raises ValueError with the broken rule.
    """
    # The warning that a probe may get must not be lost to a cache.
    return OperatorAlgebra().read(text) if "coherent" in text else _read_cached(text)


@lru_cache(maxsize=64)
def _read_cached(text: str) -> Any:
    return OperatorAlgebra().read(text)


def read_scalar(text: str) -> complex:
    """Return the complex number that `text` spells. Raises ValueError for anything else."""
    value = OperatorAlgebra().read(text)
    if _rank(value):
        if re.search(r"\bI\b", text):
            raise IdentityAsNumber
        raise ValueError(f"has the operator `{text[:30]}` in the place of a number")
    return complex(value)


def _rank(value: Any) -> int:
    """Return 0 for a number, 1 for a ket and 2 for an operator."""
    return len(getattr(value, "shape", ()))


def _real(value: Any, rule: str, holds: Callable[[float], bool] = lambda _: True) -> float:
    """Return `value` as a real number that satisfies `holds`, or raise ValueError with `rule`."""
    if _rank(value) or value.imag or not math.isfinite(value.real) or not holds(value.real):
        shown = "an operator" if _rank(value) else f"{value if value.imag else value.real:g}"
        raise ValueError(f"has {shown} for {rule}")
    return float(value.real)


def _levels(count: Any) -> int:
    """Return `count` as a checked number of levels."""
    rule = "a number of levels, which must be a whole number from 1 on"
    levels = int(_real(count, rule, lambda n: n >= 1 and n.is_integer()))
    check_levels(levels)
    return levels


def _spin_levels(spin: Any) -> int:
    """Return the number of levels 2j + 1 of a spin j, after checking j."""
    rule = "a spin j, which must be 1/2, 1, 3/2 and so on"
    return _levels(2 * _real(spin, rule, lambda j: j > 0 and (2 * j).is_integer()) + 1)


def _basis(count: Any, level: Any = 0j) -> Any:
    levels = _levels(count)
    rule = f"the level in basis({levels}, …), which must be a whole number from 0 to {levels - 1}"
    return standard.basis_ket(levels, int(_real(level, rule, lambda k: k in range(levels))))


def _coherent(count: Any, alpha: Any) -> Any:
    if _rank(alpha) or not cmath.isfinite(alpha):
        raise ValueError("must give coherent() a finite number as its amplitude")
    return standard.coherent(_levels(count), alpha)


def _spin_coherent(spin: Any, theta: Any, phi: Any) -> Any:
    angles = (_real(angle, "an angle, which must be real") for angle in (theta, phi))
    return standard.spin_coherent(_spin_levels(spin), *angles)


def _kron(first: Any, *others: Any) -> Any:
    """Return the tensor product of operators or of kets. Numbers among them scale it."""
    factors = [factor for factor in (first, *others) if _rank(factor)]
    scale = math.prod(factor for factor in (first, *others) if not _rank(factor))
    if len(set(map(_rank, factors))) != 1:
        raise ValueError("must give kron() only operators, or only kets")
    check_levels(math.prod(factor.shape[0] for factor in factors))
    return scale * reduce(kron if _rank(factors[0]) == 2 else np.kron, factors)


def _check_same_levels(left: Any, right: Any) -> None:
    if left.shape[0] != right.shape[0]:
        raise ValueError(f"mixes operators of {left.shape[0]} and {right.shape[0]} levels")


def _add(left: Any, right: Any) -> Any:
    """Return the sum of two numbers, two kets or two operators."""
    if _rank(left) != _rank(right):
        if 1 in (_rank(left), _rank(right)):
            raise ValueError("may add to a ket only another ket")
        raise ValueError("adds a number to an operator; multiply it by the identity, as in 2*I + Z")
    if _rank(left):
        _check_same_levels(left, right)
    return left + right


def _multiply(left: Any, right: Any) -> Any:
    """Return the product with a number, or else the matrix product."""
    if not (_rank(left) and _rank(right)):
        return left * right
    if _rank(left) == 1:
        raise ValueError("multiplies by a ket from the left; for a tensor product, write kron()")
    _check_same_levels(left, right)
    return left @ right


def _divide(left: Any, right: Any) -> Any:
    """Return a number, a ket or an operator divided by a number."""
    if _rank(right):
        raise ValueError("may divide only by a number")
    if not _rank(left):
        return left / right
    if _rank(left) == 1:
        return left / right if right else 1 / right
    return Sparse((left.data / (right or 1 / right), left.indices, left.indptr), left.shape)


def _power(base: Any, exponent: Any) -> Any:
    return (base + 0j) ** exponent


_COLLECTIVE_HINTS = {
    r"\bjmat\b|\bjspin\b|\b(J_[xyz]|J[XYZ]|j[xyz])\b": "the total spin is Jx, Jy and Jz",
    r"\bN\b": "write the number of spins as a number, or as ${system.spins} in a config",
    **Arithmetic.hints,
}


class OperatorAlgebra(Arithmetic):
    """Evaluates expressions of numbers, kets and operators, with a limit on the work.

    If it is given the `collective` operators of identical spins, it allows no other operators.
    """

    grammar = (
        f"{Arithmetic.grammar}, Pauli strings like ZI, sigmap, sigmam, Sx, Sy, Sz, I3, Jx(j), "
        "Jy(j), Jz(j), destroy(n), create(n), num(n), eye(n), basis(n, k), coherent(n, alpha), "
        "spin_coherent(j, theta, phi), @ and kron()"
    )
    names: ClassVar = {
        **Arithmetic.names,
        "I2": identity(2),
        "sigmap": standard.spin_raising(2),
        "sigmam": as_sparse(standard.spin_raising(2).T),
        "I3": identity(3),
        "Sx": standard.spin_x(3),
        "Sy": standard.spin_y(3),
        "Sz": standard.spin_z(3),
    }
    functions: ClassVar = {
        **Arithmetic.functions,
        "kron": _kron,
        "Jx": lambda j: standard.spin_x(_spin_levels(j)),
        "Jy": lambda j: standard.spin_y(_spin_levels(j)),
        "Jz": lambda j: standard.spin_z(_spin_levels(j)),
        "destroy": lambda n: standard.destroy(_levels(n)),
        "create": lambda n: standard.create(_levels(n)),
        "num": lambda n: standard.number(_levels(n)),
        "eye": lambda n: identity(_levels(n)),
        "basis": _basis,
        "coherent": _coherent,
        "spin_coherent": _spin_coherent,
    }
    operations: ClassVar = {
        ast.Add: _add,
        ast.Sub: lambda left, right: _add(left, -right),
        ast.Mult: _multiply,
        ast.MatMult: _multiply,
        ast.Div: _divide,
        ast.Pow: _power,
    }
    spellings: ClassVar = {
        **Arithmetic.spellings,
        r"\btensor(?= ?\()": "kron",
        r"\b(qeye|identity)(?=\()": "eye",
        r"\bfock(?=\()": "basis",
        r"\b(?i:sigma|σ|pauli)_?([xyzXYZ])\b(\(\))?": lambda match: match[1].upper(),
        r"\b(?:sigma|σ)_?(?:(p)(?:lus)?|(m)(?:inus)?)\b(\(\))?": r"sigma\1\2",
    }
    hints: ClassVar = {
        r"\bjmat\b|\bJ_?[xyz]\b(?!\()|\bJ_[xyz]": "a spin j has Jx(j), Jy(j) and Jz(j)",
        r"\bdag\b|†": "write the adjoint of destroy(n) as create(n)",
        r"\b([ij]|im)\b": "the imaginary unit is 1j, and the identity is I",
        r"\b[ixyz]+\b": "Pauli strings are in capitals, as in X or XI",
        r"\b([sS]_?[xyzXYZ])\b(?<!S[xyz])": "the Pauli matrices are X, Y, Z, and spin 1 has "
        "Sx, Sy, Sz",
        r"\b(id|Id|eye|qeye|identity)\b(?!\()": "the identity is I, II, … for qubits, or eye(n)",
        r"⊗": "write a tensor product as kron(X, I), or as XI",
        **Arithmetic.hints,
    }

    def __init__(self, collective: Mapping[str, Sparse] | None = None) -> None:
        self._work = 0.0
        self._collective = collective

    def named(self, name: str) -> Any:
        is_pauli_string = re.fullmatch("[IXYZ]+", name)
        if self._collective is None:
            return standard.pauli_string(name) if is_pauli_string else super().named(name)
        if name in self._collective:
            return self._collective[name]
        if is_pauli_string or _rank(value := super().named(name)):
            raise BrokenSymmetry
        return value

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Call(func=ast.Name(id=name)) if self._collective is not None:
                if name in self.functions and name not in SCALAR_FUNCTIONS:
                    raise BrokenSymmetry
        return super().value(node)

    def _hints(self) -> Mapping[str, str]:
        """Return the hints, without those on single operators if only collective ones apply."""
        return self.hints if self._collective is None else _COLLECTIVE_HINTS

    def apply(self, function: Callable[..., Any], values: list[Any], nodes: list[ast.expr]) -> Any:
        """Return `function`(*values), unless an operand such as `I` or `2*I` is meant as a number.

        That is so where the function fails on it, and in a product with an operator, which the
        identity would leave as it is. Both raise IdentityAsNumber.
        """
        is_operator_product = function is _multiply and all(map(_rank, values))
        try:
            is_power = function is _power and any(map(_rank, values))
            result = (
                self._matrix_power(*values)
                if is_power
                else self._apply_within_budget(function, values)
            )
        except ValueError:
            if any(map(_is_multiple_of_i, nodes)) and function is not _kron:
                raise IdentityAsNumber from None
            raise
        if is_operator_product and any(map(_is_multiple_of_i, nodes)):
            raise IdentityAsNumber
        return result

    def _matrix_power(self, base: Any, exponent: Any) -> Any:
        """Return an operator raised to a small whole power."""
        if _rank(base) != 2 or _rank(exponent) or exponent not in range(MAX_POWER + 1):
            raise ValueError(f"may raise operators only to whole powers from 0 to {MAX_POWER}")
        power = identity(base.shape[0])
        for _ in range(int(exponent.real)):
            power = self._apply_within_budget(_multiply, [power, base])
        return power

    def _apply_within_budget(self, function: Callable[..., Any], values: list[Any]) -> Any:
        """Return `function`(*values), or raise ValueError if the expression is too much work.

        Products of large sparse operators fill up, and could then take hours.
        """
        if function is _multiply and list(map(_rank, values)) == [2, 2]:
            self._work += values[0].nnz * values[1].nnz / values[1].shape[0]
        if self._work > _MAX_WORK:
            raise ValueError("is too much work to multiply out; give the operator in a file")
        result = function(*values)
        entries = result.shape[0] ** 2 if function is _coherent else getattr(result, "size", 1)
        self._work += _WORK_PER_ENTRY * entries
        return result


def _is_multiple_of_i(node: ast.expr) -> bool:
    """Return whether `I` is the only operator in `node`."""
    found = False
    for part in ast.walk(node):
        if isinstance(part, ast.Name) and part.id not in ("pi", *SCALAR_FUNCTIONS):
            if part.id != "I":
                return False
            found = True
    return found
