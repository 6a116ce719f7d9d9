"""A system and its noise as matrices: all that the engine needs to know of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.physics import bloch
from qctrl.physics.noise import Noise
from qctrl.physics.operators import density_matrix, matrix, sized
from qctrl.physics.systems import System

MAX_UNKNOWNS = 16


@dataclass(frozen=True)
class Unknown:
    """A parameter to estimate. It multiplies `hamiltonian` or, if that is None, is a noise rate."""

    name: str
    value: float
    hamiltonian: Array | None


class Dynamics:
    """ρ̇ = (L_0 + Σ δ_a ∂_aL + Σ u_k L_k) ρ, where δ_a is the offset of θ_a from its value."""

    def __init__(self, system: System, noise: Noise, unknowns: Sequence[str] | None) -> None:
        built = system.build()
        self.levels = built.levels
        self.probe = density_matrix(built.probe)
        self.controls = {name: matrix(term) for name, term in built.controls.items()}
        self.hamiltonian = np.zeros_like(self.probe) if built.drift is None else matrix(built.drift)
        known = {}
        for name, parameter in built.parameters.items():
            generator = matrix(parameter.generator)
            known[name] = Unknown(name, parameter.value, generator)
            self.hamiltonian = self.hamiltonian + parameter.value * generator

        self._jumps = [
            (jump, sized(f"noise.jumps.{index}.operator", matrix(jump.operator), self.levels))
            for index, jump in enumerate(noise.operators(self.levels))
        ]
        self.jump_operators = [np.sqrt(jump.rate) * op for jump, op in self._jumps if jump.rate]
        names = list(built.parameters if unknowns is None else unknowns)
        for jump, _ in self._jumps:
            if jump.name is not None:
                first = known.setdefault(jump.name, Unknown(jump.name, jump.rate, None))
                if jump.name in names and (
                    first.hamiltonian is not None or first.value != jump.rate
                ):
                    raise InputError(f"unknowns={brief(names)}: {jump.name} names two quantities")
        self.unknowns = _select(names, known)

    @cached_property
    def generators(self) -> Array:
        """L_0, each ∂_aL, then each L_k, as [M | c] in real coordinates."""
        dissipators = [(jump, bloch.jump_generator(operator)) for jump, operator in self._jumps]
        drift = bloch.commutator_generator(self.hamiltonian)
        drift = drift + sum(jump.rate * generator for jump, generator in dissipators)
        derivatives = [
            sum(generator for jump, generator in dissipators if jump.name == unknown.name)
            if unknown.hamiltonian is None
            else bloch.commutator_generator(unknown.hamiltonian)
            for unknown in self.unknowns
        ]
        controls = [bloch.commutator_generator(term) for term in self.controls.values()]
        return np.array([drift, *derivatives, *controls], order="C")

    @cached_property
    def rates(self) -> Array:
        """The spectral norm of each generator: the fastest it can turn or shrink a state."""
        return np.linalg.norm(self.generators[..., :-1], ord=2, axis=(1, 2))

    @property
    def control_rates(self) -> Array:
        return self.rates[1 + len(self.unknowns) :]


def _select(names: list[str], known: dict[str, Unknown]) -> tuple[Unknown, ...]:
    if not names or len(set(names)) < len(names) or not set(names) <= set(known):
        raise InputError(
            f"unknowns={brief(names)} must name, each once, at least one of the system's "
            f"parameters and the named noise rates: {', '.join(known) or 'there are none'}"
        )
    if len(names) > MAX_UNKNOWNS:
        raise InputError(f"unknowns has {len(names)} parameters; the limit is {MAX_UNKNOWNS}")
    for name in names:
        if known[name].hamiltonian is None and known[name].value == 0:
            raise InputError(f"unknowns={brief(names)}: the rate {name}=0 must be greater than 0")
    return tuple(known[name] for name in names)
