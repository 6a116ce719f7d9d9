"""A system and its noise as the sparse operators of a master equation, for the engine."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qctrl.core.arrays import Array, Sparse
from qctrl.core.errors import InputError, brief
from qctrl.model.grids import Time
from qctrl.model.noise.base import DEFAULT_OPERATOR, ClassicalNoise, Noise
from qctrl.model.noise.ensemble import Ensemble, NoiseGrids, Resolution, Source
from qctrl.model.signals.signals import Signals
from qctrl.model.systems import System, generator_key
from qctrl.parsing.coefficients import Coefficient
from qctrl.parsing.operators import read_operator, read_state, require_levels
from qctrl.quantum import bloch
from qctrl.quantum.matrices import MAX_LEVELS, MAX_LEVELS_WITH_JUMPS, as_sparse, identity
from qctrl.quantum.oscillators import Oscillator, oscillators
from qctrl.quantum.states import EIGENVALUE_FLOOR
from qctrl.quantum.terms import Term

MAX_UNKNOWNS = 16


@dataclass(frozen=True)
class Unknown:
    """A parameter to estimate, which is the coefficient of `term` in the master equation."""

    name: str
    value: float
    term: Term

    @property
    def is_rate(self) -> bool:
        """Whether it is the rate of some jumps, and not a coefficient in the Hamiltonian."""
        return bool(self.term.jumps)

    @property
    def hamiltonian(self) -> Array | None:
        """Its generator as a dense matrix (d, d), or None for a rate."""
        return None if self.is_rate else self.term.hamiltonian.toarray()


class Dynamics:
    """The master equation ρ̇ = (L_0 + Σ δ_a ∂_aL + Σ u_k L_k + Σ c_m(t) L_m) ρ.

    L_0 is the `drift`, δ_a is the offset of an unknown from its value θ_a, and u_k is a control.
    The last sum holds the `signals`, and the classical noise of the `ensemble`.
    """

    def __init__(
        self,
        system: System,
        noise: Noise,
        unknowns: Sequence[str] | None,
        time: Time,
        limits: Callable[[Sequence[str]], Array],
    ) -> None:
        """Build the terms. `limits` takes the names of the controls, and returns their bounds."""
        built = system.build().storable(time)
        self.levels = levels = built.levels
        self._probe = read_state(built.probe)
        self._time = time
        self.control_terms = {
            name: Term(read_operator(source)) for name, source in built.controls.items()
        }
        self._limits = limits(list(self.control_terms))
        names = list(built.parameters if unknowns is None else unknowns)
        values = {name: parameter.value for name, parameter in built.parameters.items()}
        self.signals = Signals(values, names, time)

        zero = Sparse((levels, levels), dtype=complex)
        sums = built.sums()
        known: dict[str, Unknown] = {}
        key = "system.drift"
        hamiltonian = self.signals.add_varying_terms(key, sums[key]) if key in sums else zero
        for name, parameter in built.parameters.items():
            key = generator_key(name)
            generator = zero
            if key in sums and sums[key].names:
                generator_term = sums[key].times(Coefficient.named(name))
                hamiltonian = hamiltonian + self.signals.add_varying_terms(key, generator_term)
            elif key in sums:
                generator = as_sparse(self.signals.add_varying_terms(key, sums[key]))
            known[name] = Unknown(name, parameter.value, Term(generator))
            hamiltonian = hamiltonian + parameter.value * generator
        self.sources = [self._noise_source(part) for part in noise.fluctuations()]

        jumps = [
            (
                jump,
                require_levels(
                    f"noise.jumps.{index}.operator", read_operator(jump.operator), levels
                ),
            )
            for index, jump in enumerate(noise.operators(levels))
        ]
        active_jumps = tuple(
            np.sqrt(jump.rate) * matrix for jump, matrix in jumps if jump.rate and matrix.nnz
        )
        if active_jumps and levels > MAX_LEVELS_WITH_JUMPS:
            raise InputError(
                f"noise has jumps on a system of {levels:,} levels; the limit is "
                f"{MAX_LEVELS_WITH_JUMPS} with jumps, and {MAX_LEVELS:,} with noise=none"
            )
        self.drift = Term(as_sparse(hamiltonian), active_jumps)

        for jump, _ in jumps:
            if jump.name is not None:
                same_name = tuple(matrix for other, matrix in jumps if other.name == jump.name)
                rate = Unknown(jump.name, jump.rate, Term(zero, same_name))
                first = known.setdefault(jump.name, rate)
                if jump.name in names and (not first.is_rate or first.value != jump.rate):
                    raise InputError(f"unknowns={brief(names)}: {jump.name} names two quantities")
        self.unknowns = _select_unknowns(names, known)

    def _noise_source(self, noise: ClassicalNoise) -> Source:
        """Return `noise` together with the controls, or the term of `signals`, that it acts on."""
        names = list(self.control_terms)
        if noise.controls is None:
            given = DEFAULT_OPERATOR if noise.operator is None else noise.operator
            index = self.signals.add_term(
                require_levels(f"noise.operator={brief(given)}", read_operator(given), self.levels)
            )
            return Source(noise, False, [index])
        if not set(noise.controls) <= set(names):
            raise InputError(
                f"noise.controls={brief(noise.controls)} must be among the controls "
                f"{', '.join(names)}"
            )
        return Source(noise, True, sorted({names.index(name) for name in noise.controls}))

    @cached_property
    def noise_grids(self) -> NoiseGrids:
        """The chooser of noise time steps, which keeps the ensemble of each resolution."""
        widths = len(self.signals.terms), len(self.control_terms)
        return NoiseGrids(self.sources, widths, self._time)

    @cached_property
    def ensemble(self) -> Ensemble | None:
        """The classical noise, resolved for any pulse within the bounds, or None without any."""
        if not self.sources:
            return None
        return self.noise_grids.ensemble(self.resolution_for(self._limits))

    def resolution_for(self, amplitudes: Array, detuning: float = 0.0) -> Resolution:
        """Return the resolution of the classical noise for controls of up to these `amplitudes`.

        `detuning` is the rate at which offsets of the parameters turn the state.
        """
        # Amplitudes beyond the bounds are rounded up, so that similar pulses share an ensemble.
        is_beyond = amplitudes > self._limits * (1 + 1e-5)
        drives = self.control_rates * np.where(
            is_beyond, np.ldexp(1.0, np.frexp(amplitudes)[1]), self._limits
        )
        rates = tuple(
            float(drives[source.places].max())
            if source.on_controls
            else self.signals.terms[source.places[0]].spread
            for source in self.sources
        )
        speed = self.rates[0] + drives.max() + self.signals.frequency
        return self.noise_grids.resolution_for(max(speed, detuning), rates)

    @cached_property
    def is_pure(self) -> bool:
        """Whether the state, or that of each noise realisation, is a ket at all times."""
        no_jumps = not self.drift.jumps and not any(unknown.is_rate for unknown in self.unknowns)
        return no_jumps and bool(np.linalg.norm(self._probe) ** 2 > 1 - 2 * EIGENVALUE_FLOOR)

    @cached_property
    def ket(self) -> Array:
        """The probe as a ket (d,). For a mixed probe, it is the most probable eigenvector."""
        return self._probe if self._probe.ndim == 1 else np.linalg.eigh(self._probe)[1][:, -1]

    def start(self, as_ket: bool) -> Array:
        """Return the initial state, as a ket (d,) or as Bloch coordinates (d² − 1,)."""
        return self.ket if as_ket else bloch.coordinates(self.probe)

    @property
    def terms(self) -> list[Term]:
        """The terms L_0, each ∂_aL, and each L_k, in this order."""
        return [
            self.drift,
            *(unknown.term for unknown in self.unknowns),
            *self.control_terms.values(),
        ]

    @cached_property
    def rates(self) -> Array:
        """The highest rate at which each of the `terms` can rotate or shrink a state.

        The drift's rate includes the peak of the signals. A parameter that appears in the signals
        has its mean rate over the pulse.
        """
        rates = np.array([term.rate for term in self.terms])
        if self.signals.names:
            values, slopes = self.signals.samples
            rates[0] += (np.abs(values) @ [term.spread for term in self.signals.terms]).max()
            for index, (unknown, slope) in enumerate(zip(self.unknowns, slopes, strict=True), 1):
                if unknown.name in self.signals.names:
                    rates[index] = self.signals.spreads(slope, unknown.term).mean()
        return rates

    @cached_property
    def control_rates(self) -> Array:
        """The highest rate at which each control, at unit amplitude, can rotate a state."""
        return np.array([term.rate for term in self.control_terms.values()])

    @cached_property
    def oscillators(self) -> list[Oscillator]:
        """The truncated oscillators that the operators of this equation act on."""
        return oscillators(
            [
                matrix
                for term in (*self.terms, *self.signals.terms)
                for matrix in (term.hamiltonian, *term.jumps)
            ]
        )

    def amplitudes_for(self, term: Term, usable: Array | bool = True) -> tuple[Array, float]:
        """Return the control amplitudes that come closest to the Hamiltonian of `term`.

        Also returns the relative residual of this least-squares fit, which ignores multiples of the
        identity. `usable` (controls,) says which controls may take part.
        """
        terms = [*self.control_terms.values(), term]
        eye = identity(self.levels)
        parts = [each.hamiltonian - each.hamiltonian.diagonal().mean() * eye for each in terms]
        nonzero = sum(map(abs, parts), eye).nonzero()
        entries = np.column_stack([np.ravel(part[nonzero]) for part in parts])
        *controls, target = np.vstack([entries.real, entries.imag]).T
        columns = np.transpose(controls) * usable
        amplitudes = np.linalg.lstsq(columns, target, rcond=None)[0]
        residual = np.linalg.norm(columns @ amplitudes - target) / (np.linalg.norm(target) or 1)
        return amplitudes, float(residual)

    # The properties below are dense matrices, for export to other programs.

    @property
    def probe(self) -> Array:
        """The initial density matrix (d, d)."""
        return np.outer(self._probe, self._probe.conj()) if self._probe.ndim == 1 else self._probe

    @property
    def hamiltonian(self) -> Array:
        """The constant part (d, d) of the Hamiltonian, without the controls."""
        return self.drift.hamiltonian.toarray()

    @property
    def controls(self) -> dict[str, Array]:
        """The operator (d, d) of each control, by name."""
        return {name: term.hamiltonian.toarray() for name, term in self.control_terms.items()}

    @property
    def jump_operators(self) -> list[Array]:
        """The jump operators (d, d), each multiplied by the square root of its rate."""
        return [jump.toarray() for jump in self.drift.jumps]

    @property
    def generators(self) -> Array:
        """The matrix [M

        c] of each of the `terms`, which acts as ṙ = M r + c.
        """
        return np.array([term.table for term in self.terms])


def _select_unknowns(names: list[str], known: dict[str, Unknown]) -> tuple[Unknown, ...]:
    """Return the unknowns with these `names`. Raises InputError if they cannot be estimated."""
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
