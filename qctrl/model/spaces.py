"""The Hilbert space of a problem, in which its operators, jumps and probe become matrices."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from qctrl.core.arrays import Array, Sparse
from qctrl.core.errors import InputError, brief
from qctrl.model.noise.base import DEFAULT_OPERATOR, CustomNoise, Jump, Noise
from qctrl.parsing.collective import Collective, is_collective, read_collective
from qctrl.parsing.operators import is_expression, read_operator, require_levels
from qctrl.parsing.packing import is_packed
from qctrl.parsing.povm import measurement_of, measurement_of_observable
from qctrl.quantum.blocks import Blocks, spin_blocks
from qctrl.quantum.matrices import MAX_LEVELS, MAX_LEVELS_WITH_JUMPS
from qctrl.quantum.measurement import Measurement
from qctrl.quantum.spins import block_levels, collective_operators, local_jumps


class Space:
    """The space of a system whose operators are matrices of `levels` levels."""

    spins: int | None = None
    """The number of identical spins, if the system consists of them."""
    collective: Collective | None = None
    """The operators that expressions name, for such spins."""
    blocks: Blocks | None = None
    """The coordinates of ρ, if they are not Bloch coordinates."""
    default_noise_operator = DEFAULT_OPERATOR

    def __init__(self, levels: int) -> None:
        self.levels = levels
        self.probe_levels = levels
        """The probe lies in this many of the first levels, and no Hamiltonian leads out of them."""
        self.noise_levels = levels
        """The number of levels for which a noise model lists its jumps."""

    def operator(self, key: str, source: Any, hermitian: bool = True) -> Sparse:
        """Return the matrix of the operator `source`, or raise an InputError about `key`."""
        with naming(key, source):
            return require_levels(key, read_operator(source), self.levels)

    def jumps(self, noise: Noise) -> list[tuple[Jump, tuple[Sparse, ...]]]:
        """Return each jump of `noise`, with the operators that it stands for at unit rate."""
        jumps = [
            (jump, (self.operator(f"noise.jumps.{index}.operator", jump.operator, False),))
            for index, jump in enumerate(noise.operators(self.levels))
        ]
        is_active = any(jump.rate and matrix.nnz for jump, (matrix,) in jumps)
        if is_active and self.levels > MAX_LEVELS_WITH_JUMPS:
            raise InputError(
                f"noise has jumps on a system of {self.levels:,} levels; the limit is "
                f"{MAX_LEVELS_WITH_JUMPS} with jumps, and {MAX_LEVELS:,} with noise=none"
            )
        return jumps

    def measurement(self, povm: Any) -> Measurement:
        """Return the measurement that `objective.povm` describes."""
        if not is_collective(povm):
            return measurement_of(povm)
        measurement = measurement_of_observable(self.operator("objective.povm", povm))
        if measurement.outcomes < 2:
            raise InputError(f"objective.povm={brief(povm)} must have at least two outcomes")
        return measurement

    def check_measurement(self, povm: Any, measurement: Measurement) -> None:
        """Raise InputError unless the `measurement`, which was given as `povm`, fits this space."""
        require_levels("objective.povm", measurement.kets[0], self.levels)

    def padded(self, state: Array, axes: int = 1) -> Array:
        """Return a state of `probe_levels` in all the levels. It has this many last `axes`."""
        padding = [(0, 0)] * (state.ndim - axes) + [(0, self.levels - self.probe_levels)] * axes
        return np.pad(state, padding)

    def restricted(self, operator: Sparse) -> Array:
        """Return the part of an operator on the `probe_levels`, as a dense matrix."""
        return operator[: self.probe_levels, : self.probe_levels].toarray()


class SpinSpace(Space):
    """The space of identical spins. `quantum/spins.py` describes its blocks.

    Only local noise changes the total spin. Without it, the space is the first block alone.
    """

    spins: int
    collective: Collective
    default_noise_operator = "Jz"

    def __init__(self, spins: int, noise: Noise | None = None) -> None:
        self.spins = spins
        self.single_spin_jumps = [
            np.sqrt(jump.rate) * operator
            for model in (noise.parts() if noise else ())
            for jump in model.operators(2)
            if (operator := _on_one_spin(model, jump)) is not None and jump.rate
        ]
        """The jumps (2, 2) on each spin, each multiplied by the square root of its rate."""
        is_local = bool(self.single_spin_jumps)
        self.block_levels = block_levels(spins) if is_local else (spins + 1,)
        super().__init__(sum(self.block_levels))
        self.probe_levels = spins + 1
        self.noise_levels = 2
        self.collective = collective_operators(self.block_levels)
        self.blocks = spin_blocks(spins) if is_local else None

    def operator(self, key: str, source: Any, hermitian: bool = True) -> Sparse:
        with naming(key, source):
            return read_collective(source, self.collective, hermitian)

    def check_measurement(self, povm: Any, measurement: Measurement) -> None:
        # Matrices are in the Dicke states, which only local noise leads out of.
        if self.levels > self.probe_levels or (is_expression(povm) and not is_packed(povm)):
            self.operator("objective.povm", povm)
        super().check_measurement(povm, measurement)

    def jumps(self, noise: Noise) -> list[tuple[Jump, tuple[Sparse, ...]]]:
        jumps = []
        for model in noise.parts():
            for index, jump in enumerate(model.operators(2)):
                if (operator := _on_one_spin(model, jump)) is None:
                    key = f"noise.jumps.{index}.operator"
                    jumps.append((jump, (self.operator(key, jump.operator, False),)))
                else:
                    jumps.append((jump, local_jumps(self.spins, operator) if jump.rate else ()))
        return jumps


def _on_one_spin(model: Noise, jump: Jump) -> Array | None:
    """Return the operator (2, 2) of a jump that acts on each spin, or None for any other jump."""
    if isinstance(model, CustomNoise) or is_collective(jump.operator):
        return None
    operator = read_operator(jump.operator)
    return operator.toarray() if operator.shape == (2, 2) else None


def check_symmetric(noise: Noise) -> None:
    """Raise InputError if a model of `noise` acts on only some of the spins."""
    for model in noise.parts():
        if (qubits := getattr(model, "qubits", None)) is not None:
            raise InputError(
                f"noise.qubits={brief(qubits)} must be null for system=spins, since noise on "
                "only some of the spins would break their permutation symmetry; use system=custom"
            )


@contextlib.contextmanager
def naming(key: str, source: Any) -> Iterator[None]:
    """Turn a ValueError in a block into an InputError that names the key and its value."""
    try:
        yield
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{key}={brief(source)} {error}") from None
