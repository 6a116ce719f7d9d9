"""Noise models: the jumps of the dissipator Σ_j γ_j (A_j ρ A_j† − {A_j† A_j, ρ}/2)."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import PlainSerializer, PlainValidator

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.registry import REGISTRIES, register, spec_of
from qctrl.core.settings import Count, Name, NonNegative, Real, Settings, field_equals
from qctrl.parsing.operators import Operator
from qctrl.quantum.matrices import as_sparse, identity, kron
from qctrl.quantum.standard import PAULI

if TYPE_CHECKING:
    from qctrl.model.noise.classical import ClassicalNoise


class Jump(Settings):
    """One term L ρ L† − {L† L, ρ}/2 of the Lindblad equation, with L = √rate × operator.

    Args:
        operator: any operator (d, d), as an expression, an array, a file or a QuTiP object.
        rate: at least 0, in inverse units of time.
        name: lets the rate be estimated, as one of a problem's `unknowns`.
    """

    group = "noise.jump"

    operator: Operator
    rate: NonNegative
    name: Name | None = None


class Noise(Settings):
    """Base of all noise models, which add Σ_j (L_j ρ L_j† − {L_j† L_j, ρ}/2) to ρ̇.

    A subclass declares its keys as annotated fields, and lists its `operators`. Models add up:

    Examples:
        >>> len((Dephasing() + Emission()).operators(levels=2))
        3
    """

    group = "noise"

    @abstractmethod
    def operators(self, levels: int) -> Sequence[Jump]:
        """The jumps on a system of `levels` levels."""

    def fluctuations(self) -> Sequence[ClassicalNoise]:
        """The classical noise among it."""
        return ()

    def with_rate(self, name: str, rate: float, levels: int) -> Noise:
        """Return this noise with the jumps named `name` at another rate."""
        jumps = self.operators(levels)
        # A key may share the rate's name and mean something else, as `jumps` does.
        if self._is_key_of_rate(name, levels):
            changed = self.replace(**{name: rate})
            if changed._is_key_of_rate(name, levels):
                return changed
        moved = CustomNoise(
            jumps=tuple(j.replace(rate=rate) if j.name == name else j for j in jumps)
        )
        return CombinedNoise(models=(moved, *self.fluctuations())) if self.fluctuations() else moved

    def _is_key_of_rate(self, name: str, levels: int) -> bool:
        rates = [jump.rate for jump in self.operators(levels) if jump.name == name]
        return name in type(self).model_fields and all(field_equals(self, name, r) for r in rates)

    def __add__(self, other: Noise) -> Noise:
        return CombinedNoise(models=(self, other))


AnyNoise = Annotated[Noise, PlainValidator(REGISTRIES["noise"].build), PlainSerializer(spec_of)]


@register("none")
class NoNoise(Noise):
    def operators(self, levels: int) -> Sequence[Jump]:
        return ()


@register("custom")
class CustomNoise(Noise):
    """Any jumps L_j, which add Σ_j (L_j ρ L_j† − {L_j† L_j, ρ}/2) to ρ̇.

    Args:
        jumps: a list of `Jump`s, or of their keys `operator` (d, d), `rate` and `name`.

    Examples:
        >>> CustomNoise(jumps=[{"operator": "ZI", "rate": 0.05}]).jumps[0].rate
        0.05
    """

    jumps: tuple[Jump, ...] = ()

    def operators(self, levels: int) -> Sequence[Jump]:
        return self.jumps


@register("combined")
class CombinedNoise(Noise):
    """Several noise models at once."""

    models: tuple[AnyNoise, ...] = ()
    """A list of noise models, each with its `name` and keys."""

    def operators(self, levels: int) -> Sequence[Jump]:
        return [jump for model in self.models for jump in model.operators(levels)]

    def fluctuations(self) -> Sequence[ClassicalNoise]:
        return [one for model in self.models for one in model.fluctuations()]


class _QubitNoise(Noise):
    """Noise that acts independently on each of `qubits` (counted from 0; default: all)."""

    qubits: tuple[Count, ...] | None = None

    def _on_each_qubit(self, levels: int, operator: Array, **jump: Any) -> list[Jump]:
        count = levels.bit_length() - 1
        if levels != 2**count:
            raise InputError(
                f"noise={spec_of(self)['name']} acts on qubits, but the system has {levels} "
                "levels; use noise=custom or noise=none"
            )
        qubits = range(count) if self.qubits is None else sorted(set(self.qubits))
        if any(qubit >= count for qubit in qubits):
            raise InputError(f"noise.qubits={brief(self.qubits)} must be from 0 to {count - 1}")
        return [
            Jump(
                operator=kron(kron(identity(2**q), as_sparse(operator)), identity(levels >> q + 1)),
                **jump,
            )
            for q in qubits
        ]


@register("dephasing")
class Dephasing(_QubitNoise):
    """Dephasing of each qubit along the axis n = (sin ϑ cos φ, sin ϑ sin φ, cos ϑ):

        ρ̇ = (γ/2)(σ_n ρ σ_n − ρ)

    Args:
        gamma: γ, the rate at which the coherence across the axis decays.
        theta: ϑ, the angle of the axis from z, in radians.
        phi: φ, its angle about z, from x.
        qubits: which qubits dephase, counted from 0. Default: all.

    Examples:
        >>> Dephasing(gamma=0.05, theta="pi/2").theta
        1.5707963267948966
    """

    gamma: NonNegative = 0.1
    theta: Real = math.pi / 4
    phi: Real = 0.0

    def operators(self, levels: int) -> Sequence[Jump]:
        transverse = math.cos(self.phi) * PAULI["X"] + math.sin(self.phi) * PAULI["Y"]
        sigma_n = math.sin(self.theta) * transverse + math.cos(self.theta) * PAULI["Z"]
        return self._on_each_qubit(levels, sigma_n / math.sqrt(2), rate=self.gamma, name="gamma")


@register("emission")
class Emission(_QubitNoise):
    """Spontaneous emission of each qubit: the jumps √γ₊ σ₊ and √γ₋ σ₋, with σ± = (σx ± iσy)/2.

    Args:
        gamma_plus: γ₊, the rate from |1⟩ to |0⟩.
        gamma_minus: γ₋, the rate from |0⟩ to |1⟩.
        qubits: which qubits emit, counted from 0. Default: all.

    Examples:
        >>> len(Emission(gamma_plus=0.02, qubits=[0]).operators(levels=4))
        2
    """

    gamma_plus: NonNegative = 0.1
    gamma_minus: NonNegative = 0.0

    def operators(self, levels: int) -> Sequence[Jump]:
        sigma_plus = (PAULI["X"] + 1j * PAULI["Y"]) / 2
        return [
            *self._on_each_qubit(levels, sigma_plus, rate=self.gamma_plus, name="gamma_plus"),
            *self._on_each_qubit(levels, sigma_plus.T, rate=self.gamma_minus, name="gamma_minus"),
        ]
