"""A system and its noise as sparse operators: all that the engine needs to know of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qctrl.core.arrays import Array, Sparse
from qctrl.core.errors import InputError, brief
from qctrl.physics import bloch
from qctrl.physics.matrices import MAX_LEVELS, MAX_LEVELS_WITH_JUMPS, as_sparse, identity
from qctrl.physics.noise import Noise
from qctrl.physics.operators import operator, sized, state
from qctrl.physics.oscillators import Oscillator, oscillators
from qctrl.physics.states import EMPTY
from qctrl.physics.systems import System
from qctrl.physics.terms import Term

MAX_UNKNOWNS = 16


@dataclass(frozen=True)
class Unknown:
    """A parameter to estimate: the coefficient of `term`."""

    name: str
    value: float
    term: Term

    @property
    def is_rate(self) -> bool:
        return bool(self.term.jumps)

    @property
    def hamiltonian(self) -> Array | None:
        return None if self.is_rate else self.term.hamiltonian.toarray()


class Dynamics:
    """ρ̇ = (L_0 + Σ δ_a ∂_aL + Σ u_k L_k) ρ, where δ_a is the offset of θ_a from its value."""

    def __init__(self, system: System, noise: Noise, unknowns: Sequence[str] | None) -> None:
        built = system.build()
        self.levels = levels = built.levels
        self._probe = state(built.probe)
        self.control_terms = {name: Term(operator(one)) for name, one in built.controls.items()}
        nothing = Sparse((levels, levels), dtype=complex)
        hamiltonian = nothing if built.drift is None else operator(built.drift)
        known = {}
        for name, parameter in built.parameters.items():
            known[name] = Unknown(name, parameter.value, Term(operator(parameter.generator)))
            hamiltonian = hamiltonian + parameter.value * known[name].term.hamiltonian

        jumps = [
            (jump, sized(f"noise.jumps.{index}.operator", operator(jump.operator), levels))
            for index, jump in enumerate(noise.operators(levels))
        ]
        acting = tuple(np.sqrt(jump.rate) * one for jump, one in jumps if jump.rate and one.nnz)
        if acting and levels > MAX_LEVELS_WITH_JUMPS:
            raise InputError(
                f"noise has jumps on a system of {levels:,} levels; the limit is "
                f"{MAX_LEVELS_WITH_JUMPS} with jumps, and {MAX_LEVELS:,} with noise=none"
            )
        self.drift = Term(as_sparse(hamiltonian), acting)

        names = list(built.parameters if unknowns is None else unknowns)
        for jump, _ in jumps:
            if jump.name is not None:
                alike = tuple(one for other, one in jumps if other.name == jump.name)
                rate = Unknown(jump.name, jump.rate, Term(nothing, alike))
                first = known.setdefault(jump.name, rate)
                if jump.name in names and (not first.is_rate or first.value != jump.rate):
                    raise InputError(f"unknowns={brief(names)}: {jump.name} names two quantities")
        self.unknowns = _select(names, known)

    @cached_property
    def is_pure(self) -> bool:
        """Whether the state is a ket at all times."""
        no_jumps = not self.drift.jumps and not any(unknown.is_rate for unknown in self.unknowns)
        return no_jumps and bool(np.linalg.norm(self._probe) ** 2 > 1 - 2 * EMPTY)

    @cached_property
    def ket(self) -> Array:
        """The probe or, if that is mixed, its likeliest ket."""
        return self._probe if self._probe.ndim == 1 else np.linalg.eigh(self._probe)[1][:, -1]

    def start(self, as_ket: bool) -> Array:
        return self.ket if as_ket else bloch.coordinates(self.probe)

    @property
    def terms(self) -> list[Term]:
        """L_0, each ∂_aL, then each L_k."""
        return [self.drift, *(one.term for one in self.unknowns), *self.control_terms.values()]

    @cached_property
    def rates(self) -> Array:
        """For each term, the fastest that it can turn or shrink a state."""
        return np.array([term.rate for term in self.terms])

    @property
    def control_rates(self) -> Array:
        return self.rates[1 + len(self.unknowns) :]

    @cached_property
    def oscillators(self) -> list[Oscillator]:
        return oscillators([one for term in self.terms for one in (term.hamiltonian, *term.jumps)])

    def amplitudes_for(self, term: Term, usable: Array | bool = True) -> tuple[Array, float]:
        """The `usable` controls that come closest to a Hamiltonian, and the share they miss."""
        terms, one = [*self.control_terms.values(), term], identity(self.levels)
        parts = [t.hamiltonian - t.hamiltonian.diagonal().mean() * one for t in terms]
        places = sum(map(abs, parts), one).nonzero()
        entries = np.column_stack([np.ravel(part[places]) for part in parts])
        *controls, target = np.vstack([entries.real, entries.imag]).T
        columns = np.transpose(controls) * usable
        amplitudes = np.linalg.lstsq(columns, target, rcond=None)[0]
        miss = np.linalg.norm(columns @ amplitudes - target) / (np.linalg.norm(target) or 1)
        return amplitudes, float(miss)

    # Dense matrices, for other programs.

    @property
    def probe(self) -> Array:
        return np.outer(self._probe, self._probe.conj()) if self._probe.ndim == 1 else self._probe

    @property
    def hamiltonian(self) -> Array:
        return self.drift.hamiltonian.toarray()

    @property
    def controls(self) -> dict[str, Array]:
        return {name: term.hamiltonian.toarray() for name, term in self.control_terms.items()}

    @property
    def jump_operators(self) -> list[Array]:
        return [jump.toarray() for jump in self.drift.jumps]

    @property
    def generators(self) -> Array:
        """The `table` of each term."""
        return np.array([term.table for term in self.terms])


def _select(names: list[str], known: dict[str, Unknown]) -> tuple[Unknown, ...]:
    if not names or len(set(names)) < len(names) or not set(names) <= set(known):
        raise InputError(
            f"unknowns={brief(names)} must name, each once, at least one of the system's "
            f"parameters and the named noise rates: {', '.join(known) or 'there are none'}"
        )
    if len(names) > MAX_UNKNOWNS:
        raise InputError(f"unknowns has {len(names)} parameters; the limit is {MAX_UNKNOWNS}")
    for name in names:
        if known[name].is_rate and known[name].value == 0:
            raise InputError(f"unknowns={brief(names)}: the rate {name}=0 must be greater than 0")
    return tuple(known[name] for name in names)
