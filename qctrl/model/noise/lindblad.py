"""Markovian noise on qubits, as Lindblad jumps: dephasing, emission, and T₁ with T₂."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import model_validator

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.registry import register, spec_of
from qctrl.core.settings import Count, Real
from qctrl.model.noise.base import Jump, Noise
from qctrl.parsing.quantities import PositiveTime, Quantity, Rate
from qctrl.quantum.matrices import as_sparse, identity, kron
from qctrl.quantum.standard import PAULI

_SIGMA_PLUS = (PAULI["X"] + 1j * PAULI["Y"]) / 2


class _QubitNoise(Noise):
    """Noise that acts independently on each of `qubits` (counted from 0; default: all)."""

    qubits: tuple[Count, ...] | None = None

    def _on_each_qubit(self, levels: int, operator: Array, **jump: Any) -> list[Jump]:
        """Return a jump for each chosen qubit, with `operator` (2, 2) acting on that qubit."""
        count = levels.bit_length() - 1
        if levels != 2**count:
            raise InputError(
                f"noise={spec_of(self)['name']} acts on qubits, but the system has {levels} "
                "levels; use noise=custom or noise=none"
            )
        qubits = range(count) if self.qubits is None else sorted(set(self.qubits))
        if any(qubit >= count for qubit in qubits):
            raise InputError(f"noise.qubits={brief(self.qubits)} must be from 0 to {count - 1}")
        if count == 1:  # A fit builds thousands of these, and needs no tensor product.
            return [Jump(operator=operator, **jump) for _ in qubits]
        jumps = []
        for qubit in qubits:
            before = identity(2**qubit)
            after = identity(2 ** (count - qubit - 1))
            jumps.append(Jump(operator=kron(kron(before, as_sparse(operator)), after), **jump))
        return jumps


@register("dephasing")
class Dephasing(_QubitNoise):
    r"""Dephasing of each qubit along an axis $\mathbf{n}$, which by default is tilted by 45°:

    $$\dot\rho = \frac{\gamma}{2} (\sigma_\mathbf{n} \rho \sigma_\mathbf{n} - \rho)$$

    The tilt is the paper's. For the textbook's T₂ = 1/γ, set `theta=0` or use `Relaxation`.

    Args:
        gamma: γ, the rate at which the coherence across the axis decays.
        theta: ϑ, the angle of the axis from z, in radians.
        phi: φ, its angle about z, from x.
        qubits: which qubits dephase, counted from 0. Default: all.

    Examples:
        >>> Dephasing(gamma=0.05, theta="pi/2").theta
        1.5707963267948966
    """

    gamma: Rate = 0.1
    theta: Annotated[Real, Quantity("angle")] = math.pi / 4
    phi: Annotated[Real, Quantity("angle")] = 0.0

    def operators(self, levels: int) -> Sequence[Jump]:
        transverse = math.cos(self.phi) * PAULI["X"] + math.sin(self.phi) * PAULI["Y"]
        sigma_n = math.sin(self.theta) * transverse + math.cos(self.theta) * PAULI["Z"]
        return self._on_each_qubit(levels, sigma_n / math.sqrt(2), rate=self.gamma, name="gamma")


@register("emission")
class Emission(_QubitNoise):
    r"""Spontaneous emission of each qubit, with the two jumps

    $$C_\pm = \sqrt{\gamma_\pm} \, (\sigma_x \pm i\sigma_y)/2.$$

    Args:
        gamma_plus: γ₊, the rate from |1⟩ to |0⟩.
        gamma_minus: γ₋, the rate from |0⟩ to |1⟩.
        qubits: which qubits emit, counted from 0. Default: all.

    Examples:
        >>> len(Emission(gamma_plus=0.02, qubits=[0]).operators(levels=4))
        2
    """

    gamma_plus: Rate = 0.1
    gamma_minus: Rate = 0.0

    def operators(self, levels: int) -> Sequence[Jump]:
        return [
            *self._on_each_qubit(levels, _SIGMA_PLUS, rate=self.gamma_plus, name="gamma_plus"),
            *self._on_each_qubit(levels, _SIGMA_PLUS.T, rate=self.gamma_minus, name="gamma_minus"),
        ]


@register("relaxation")
class Relaxation(_QubitNoise):
    r"""The textbook qubit: it decays to |0⟩ in $T_1$, and its coherence is $e^{-t/T_2}$.

    The decay has the rate `gamma_1`, which is $1/T_1$. Pure dephasing has the rate `gamma_phi`,
    which is $1/T_2 - 1/(2T_1)$.

    Args:
        t1: T₁. Default: no decay.
        t2: T₂, which is at most 2T₁. Default: 2T₁, for no pure dephasing.
        qubits: which qubits relax, counted from 0. Default: all.

    Examples:
        >>> [jump.rate for jump in Relaxation(t1=2, t2=1).operators(levels=2)]
        [0.5, 0.75]
    """

    t1: PositiveTime | None = None
    t2: PositiveTime | None = None

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        if self.t1 is None and self.t2 is None:
            raise InputError("noise=relaxation needs noise.t1, noise.t2 or both")
        if self.t1 is not None and self.t2 is not None and self.t2 > 2 * self.t1 * (1 + 1e-12):
            raise InputError(
                f"noise.t2={self.t2:g} must be at most twice noise.t1={self.t1:g}, because the "
                "decay alone ends the coherence in 2T₁"
            )
        return self

    def with_rate(self, name: str, rate: float, levels: int) -> Noise:
        rates = {jump.name: jump.rate for jump in self.replace(qubits=None).operators(2)}
        rates[name] = rate
        coherence_decay = rates["gamma_phi"] + rates["gamma_1"] / 2
        if rate < 0 or not coherence_decay:  # No T₁ and T₂ give these rates.
            return super().with_rate(name, rate, levels)
        t1 = 1 / rates["gamma_1"] if rates["gamma_1"] else None
        return self.replace(t1=t1, t2=1 / coherence_decay if rates["gamma_phi"] else None)

    def operators(self, levels: int) -> Sequence[Jump]:
        decay = 0.0 if self.t1 is None else 1 / self.t1
        dephasing = 0.0 if self.t2 is None else max(1 / self.t2 - decay / 2, 0.0)
        sigma_z = PAULI["Z"] / math.sqrt(2)
        return [
            *self._on_each_qubit(levels, _SIGMA_PLUS, rate=decay, name="gamma_1"),
            *self._on_each_qubit(levels, sigma_z, rate=dephasing, name="gamma_phi"),
        ]
