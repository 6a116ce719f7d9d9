"""The parameters to estimate: coefficients in H, rates of jumps, and strengths of noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from qctrl.core.arrays import Array, Sparse
from qctrl.core.errors import InputError, brief
from qctrl.model.noise.base import ClassicalNoise, Jump
from qctrl.model.noise.parameters import NoiseParameter, strength_exponent
from qctrl.model.noise.realizations import Source
from qctrl.model.spaces import Space
from qctrl.quantum.terms import Term

MAX_UNKNOWNS = 16


@dataclass(frozen=True)
class Unknown:
    """A parameter to estimate, which is the coefficient of `term` in the master equation.

    If it has a `source`, it is the strength of that classical noise instead: the coefficient of
    `term` is then β(t), which is proportional to the parameter's power `exponent`.
    """

    name: str
    value: float
    term: Term
    source: Source | None = None
    exponent: float = 1.0

    @property
    def is_rate(self) -> bool:
        """Whether it is the rate of some jumps."""
        return bool(self.term.jumps)

    @property
    def is_noise(self) -> bool:
        """Whether it is the rate of jumps or the strength of a classical noise, and so positive."""
        return self.is_rate or self.source is not None

    @property
    def hamiltonian(self) -> Array | None:
        """Its generator as a dense matrix (d, d), or None if it is a parameter of the noise."""
        return None if self.is_noise else self.term.hamiltonian.toarray()

    @property
    def steady_term(self) -> Term:
        """The term of which an offset of the parameter is the constant coefficient."""
        if self.source is None:
            return self.term
        return Term(Sparse(self.term.hamiltonian.shape, dtype=complex))


def rate_unknown(name: str, parameter: NoiseParameter, space: Space, subject: str) -> Unknown:
    """Return the `parameter` of a model with jumps. Raises InputError unless it is their rate."""
    listed = space.jumps(parameter.model)
    jumps = [jump for jump, _ in listed]
    own = [jump for jump in jumps if jump.name == parameter.key]
    if not own or any(jump.rate != parameter.value for jump in own):
        prefix = name.partition(".")[0]
        rates = dict.fromkeys(f"{prefix}.{jump.name}" for jump in jumps if jump.name)
        advice = f"; use {' or '.join(rates)}" if rates else ""
        raise InputError(
            f"{subject}: {name} cannot be estimated, since it is not the rate of a jump{advice}"
        )
    return Unknown(name, parameter.value, dissipator(listed, parameter.key, space.levels))


def dissipator(jumps: Sequence[tuple[Jump, Sequence[Sparse]]], name: str, levels: int) -> Term:
    """Return the term of those `jumps` that have this `name`, at unit rate."""
    operators = tuple(each for jump, matrices in jumps if jump.name == name for each in matrices)
    zero = Sparse((levels, levels), dtype=complex)
    return Term(zero, operators or (zero,))


def checked_exponent(name: str, parameter: NoiseParameter, duration: float, subject: str) -> float:
    """Return the power of `parameter` to which β is proportional, or raise InputError."""
    noise = parameter.model
    assert isinstance(noise, ClassicalNoise)
    if noise.controls is not None:
        raise InputError(
            f"{subject}: {name} cannot be estimated, since that noise acts on the controls; only "
            "the strength of a noise on an operator can be"
        )
    if parameter.value <= 0:
        raise InputError(f"{subject}: {name}={parameter.value:g} must be greater than 0")
    exponent = strength_exponent(noise, parameter.key, duration)
    if exponent is None:
        raise InputError(
            f"{subject}: {name} cannot be estimated. Of a classical noise, only a strength can be: "
            "a key such as `sigma` or `amplitude`, which scales a β of finite variance"
        )
    return exponent


def select_unknowns(names: Sequence[str], known: dict[str, Unknown]) -> tuple[Unknown, ...]:
    """Return the unknowns with these `names`. Raises InputError if they cannot be estimated."""
    if not names or len(set(names)) < len(names) or not set(names) <= set(known):
        raise InputError(
            f"unknowns={brief(names)} must name, each once, at least one of the system's "
            f"parameters and the named noise rates: {', '.join(known) or 'there are none'}; or a "
            "noise's strength, such as spectral_line.sigma"
        )
    if len(names) > MAX_UNKNOWNS:
        raise InputError(f"unknowns has {len(names)} parameters; the limit is {MAX_UNKNOWNS}")
    for name in names:
        if known[name].is_rate and known[name].value == 0:
            raise InputError(f"unknowns={brief(names)}: the rate {name}=0 must be greater than 0")
    return tuple(known[name] for name in names)
