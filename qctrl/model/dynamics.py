"""A system and its noise as the sparse operators of a master equation, for the engine."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from qctrl.core.arrays import Array, Sparse
from qctrl.core.errors import InputError, brief
from qctrl.model.grids import Time
from qctrl.model.noise.base import ClassicalNoise, Noise
from qctrl.model.noise.ensemble import Ensemble, Resolution
from qctrl.model.noise.modes import MEAN_SQUARES, covariances
from qctrl.model.noise.parameters import find_parameter
from qctrl.model.noise.realizations import Source
from qctrl.model.noise.resolution import NoiseGrids
from qctrl.model.signals.signals import Signals
from qctrl.model.systems import System, generator_key
from qctrl.model.unknowns import (
    Unknown,
    checked_exponent,
    dissipator,
    rate_unknown,
    select_unknowns,
)
from qctrl.parsing.coefficients import Coefficient
from qctrl.quantum import bloch
from qctrl.quantum.matrices import as_sparse, identity
from qctrl.quantum.oscillators import Oscillator, oscillators
from qctrl.quantum.states import EIGENVALUE_FLOOR
from qctrl.quantum.terms import Term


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
        self.space = space = built.space(noise)
        self.levels = levels = space.levels
        self._probe = built.initial_state()
        self._time = time
        self.control_terms = {
            name: Term(matrix) for name, matrix in built.control_operators(space).items()
        }
        self._limits = limits(list(self.control_terms))
        names = list(built.parameters if unknowns is None else unknowns)
        values = {name: parameter.value for name, parameter in built.parameters.items()}
        self.signals = Signals(values, names, time)

        zero = Sparse((levels, levels), dtype=complex)
        sums = built.sums(space)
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

        jumps = space.jumps(noise)
        active_jumps = tuple(
            np.sqrt(jump.rate) * matrix
            for jump, matrices in jumps
            for matrix in matrices
            if jump.rate and matrix.nnz
        )
        self.drift = Term(as_sparse(hamiltonian), active_jumps)

        for jump, _ in jumps:
            if jump.name is not None:
                rate = Unknown(jump.name, jump.rate, dissipator(jumps, jump.name, levels))
                first = known.setdefault(jump.name, rate)
                if jump.name in names and (not first.is_rate or first.value != jump.rate):
                    raise InputError(f"unknowns={brief(names)}: {jump.name} names two quantities")
        self.sources, of_noise = self._sources_and_unknowns(noise, names)
        self.unknowns = select_unknowns(names, known | of_noise)

    def _sources_and_unknowns(
        self, noise: Noise, names: list[str]
    ) -> tuple[list[Source], dict[str, Unknown]]:
        """Return the sources of classical noise, and the unknowns named as `<model>.<key>`."""
        subject = f"unknowns={brief(names)}"
        unknowns = {}
        strengths = {}
        for name in (name for name in names if "." in name):
            parameter = find_parameter(noise, self.space.noise_levels, name, subject)
            if not isinstance(parameter.model, ClassicalNoise):
                unknowns[name] = rate_unknown(name, parameter, self.space, subject)
                continue
            exponent = checked_exponent(name, parameter, self._time.total, subject)
            strengths[name] = parameter, exponent
        sources = []
        for place, model in enumerate(noise.parts()):
            own = [name for name, (parameter, _) in strengths.items() if parameter.place == place]
            for part in model.fluctuations():
                # The engine scales all the noise on a term, so an unknown noise gets its own term.
                sources.append(self._noise_source(part, may_share_term=not own))
            for name in own:
                parameter, exponent = strengths[name]
                term = self.signals.terms[sources[-1].places[0]]
                unknowns[name] = Unknown(name, parameter.value, term, sources[-1], exponent)
        return sources, unknowns

    def _noise_source(self, noise: ClassicalNoise, may_share_term: bool) -> Source:
        """Return `noise` together with the controls, or the term of `signals`, that it acts on."""
        names = list(self.control_terms)
        if noise.controls is None:
            given = self.space.default_noise_operator if noise.operator is None else noise.operator
            operator = self.space.operator("noise.operator", given)
            return Source(noise, False, [self.signals.add_term(operator, may_share_term)])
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

    @property
    def is_sampled(self) -> bool:
        """Whether there is classical noise whose average has a sampling error."""
        return self.ensemble is not None and not self.ensemble.is_exact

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

    @property
    def state_size(self) -> int:
        """The number of entries of a state, after any mean over classical noise."""
        if self.space.blocks is not None:
            return self.space.blocks.size
        return self.levels if self.is_pure and not self.sources else self.levels**2

    @cached_property
    def ket(self) -> Array:
        """The probe as a ket of the space's `probe_levels`, or its most probable eigenvector."""
        return self._probe if self._probe.ndim == 1 else np.linalg.eigh(self._probe)[1][:, -1]

    def start(self, as_ket: bool) -> Array:
        """Return the initial state, as a ket (d,) or as coordinates (size,)."""
        return self.ket if as_ket else self.coordinates_of_probes(self.probe)

    def coordinates_of_probes(self, probes: Array) -> Array:
        """Return the coordinates (..., size) of density matrices of the space's `probe_levels`."""
        if self.space.blocks is not None:
            return self.space.blocks.coordinates([probes])
        return bloch.coordinates(self.space.padded(probes, axes=2))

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
        for index, unknown in enumerate(self.unknowns, 1):
            if unknown.source is not None:
                # ∂β/∂θ = pβ/θ, and β counts with its root mean square.
                blocks, missed = covariances(unknown.source.noise, self._time.dt, 1)
                variance = blocks[0].diagonal() @ MEAN_SQUARES + missed
                rates[index] *= abs(unknown.exponent) * np.sqrt(variance) / unknown.value
        return rates

    @cached_property
    def control_rates(self) -> Array:
        """The highest rate at which each control, at unit amplitude, can rotate a state."""
        return np.array([term.rate for term in self.control_terms.values()])

    @cached_property
    def oscillators(self) -> list[Oscillator]:
        """The truncated oscillators that the operators of this equation act on."""
        if self.space.spins is not None:
            return []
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

    # The properties below are dense matrices. The first three have the space's `probe_levels`.

    @property
    def probe(self) -> Array:
        """The initial density matrix (d, d)."""
        return np.outer(self._probe, self._probe.conj()) if self._probe.ndim == 1 else self._probe

    @property
    def hamiltonian(self) -> Array:
        """The constant part (d, d) of the Hamiltonian, without the controls."""
        return self.space.restricted(self.drift.hamiltonian)

    @property
    def controls(self) -> dict[str, Array]:
        """The operator (d, d) of each control, by name."""
        terms = self.control_terms.items()
        return {name: self.space.restricted(term.hamiltonian) for name, term in terms}

    @property
    def jump_operators(self) -> list[Array]:
        """The jump operators (d, d), each multiplied by the square root of its rate."""
        return [jump.toarray() for jump in self.drift.jumps]

    @property
    def generators(self) -> Array:
        """The matrix [M | c] of each of the `terms`, which acts as ṙ = M r + c."""
        return np.array([term.table for term in self.terms])
