"""One fixed term of a master equation: a Hamiltonian and jumps, which share a coefficient."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qctrl.core.arrays import Array, Sparse
from qctrl.quantum import bloch
from qctrl.quantum.matrices import FEW_LEVELS, extremes, identity


@dataclass(frozen=True, eq=False)
class Term:
    """The superoperator ρ ↦ −i[H, ρ] + Σ_j (C_j ρ C_j† − {C_j† C_j, ρ}/2)."""

    hamiltonian: Sparse
    jumps: tuple[Sparse, ...] = ()

    @property
    def levels(self) -> int:
        return int(self.hamiltonian.shape[0])

    @cached_property
    def spread(self) -> float:
        """The largest minus the smallest eigenvalue of H: how fast it can rotate a state."""
        lowest, highest = extremes(self.hamiltonian)
        return highest - lowest

    @cached_property
    def centered(self) -> Sparse:
        """H shifted to centre its spectrum on zero, which changes only a ket's global phase."""
        middle = sum(extremes(self.hamiltonian)) / 2
        is_centered = abs(middle) <= 1e-15 * self.spread
        return (
            self.hamiltonian if is_centered else self.hamiltonian - middle * identity(self.levels)
        )

    @cached_property
    def loss(self) -> Sparse:
        """The operator Σ C† C."""
        return sum((jump.conj().T @ jump for jump in self.jumps), 0 * identity(self.levels))

    @cached_property
    def damping(self) -> float:
        """A bound on the norm of the dissipator: ‖Σ C†C‖ + √(‖Σ C†C‖ ‖Σ CC†‖)."""
        if not self.jumps:
            return 0.0
        loss = self.loss
        gain = sum(jump @ jump.conj().T for jump in self.jumps)
        return extremes(loss)[1] + float(np.sqrt(extremes(loss)[1]) * np.sqrt(extremes(gain)[1]))

    @cached_property
    def rate(self) -> float:
        """The fastest rate at which the term can change a state, or a bound for many levels."""
        if self.jumps and self.levels <= FEW_LEVELS:
            return float(np.linalg.norm(self.table[:, :-1], 2))
        return self.spread + self.damping

    @cached_property
    def table(self) -> Array:
        """The generator [M | c] on Bloch coordinates, such that the term reads ṙ = M r + c.

        It has d⁴ entries, so it suits only a few levels.
        """
        table = bloch.commutator_generator(self.hamiltonian.toarray())
        return sum((bloch.jump_generator(jump.toarray()) for jump in self.jumps), table)
