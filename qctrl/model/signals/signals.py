"""The part of a Hamiltonian that depends on the time, or on parameters other than linearly."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from qctrl.core.arrays import Array, Sparse
from qctrl.core.errors import InputError
from qctrl.model.grids import Time
from qctrl.model.signals.resolution import critical_times, resolving_frequency
from qctrl.parsing.coefficients import TIME, Coefficient, Dual
from qctrl.parsing.operators import TOLERANCE
from qctrl.parsing.time_expressions import OperatorSum
from qctrl.quantum.matrices import FEW_LEVELS, as_sparse, same_matrix
from qctrl.quantum.terms import Term

# The coefficients are sampled at this many times, to learn their size and their speed.
_SAMPLES = 4096
_MIN_SAMPLES_PER_STEP = 4
# Finite differences start at this fraction of a step, and shrink until they resolve it.
_FIRST_SPACING = 1e-3
_LAST_SPACING = 1e-7
# No problem may have a signal that goes through more radians than this, so none is searched.
_MAX_CYCLE_ANGLE = 1e5
# The error of a coefficient's integral is relative to its angle, or to this many radians at most.
_MAX_ANGLE_SCALE = 100.0


class Signals:
    """The sum Σ_m c_m(t, θ) × `terms`[m], with real coefficients c_m.

    A term may also be listed only because classical noise acts on it. Its c_m is then zero.
    """

    def __init__(self, values: Mapping[str, float], unknowns: Sequence[str], time: Time) -> None:
        self._values = values
        self._unknowns = unknowns
        self._time = time
        self.terms: list[Term] = []
        self._shared: list[int] = []
        self._parts: list[tuple[int, Coefficient]] = []

    def add_term(self, hamiltonian: Sparse, may_share: bool = True) -> int:
        """Return the index of `hamiltonian` in `terms`, after adding it if it is new.

        Unless it `may_share`, it always gets a new term, which no later call returns.
        """
        for index in self._shared if may_share else ():
            if same_matrix(self.terms[index].hamiltonian, hamiltonian):
                return index
        if may_share:
            self._shared.append(len(self.terms))
        self.terms.append(Term(hamiltonian))
        return len(self.terms) - 1

    def add_varying_terms(self, key: str, hamiltonian: OperatorSum) -> Sparse:
        """Add the terms that depend on the time or on an unknown, and return the others' sum.

        `key` is the config key of `hamiltonian`, for messages.
        """
        constant = Sparse(hamiltonian.shape, dtype=complex)
        if not hamiltonian.names:
            return sum(
                (self._value_at(c, 0.0) * matrix for c, matrix in hamiltonian.terms), constant
            )
        self._check(key, hamiltonian)
        for coefficient, operator in hamiltonian.terms:
            if not coefficient.names & {TIME, *self._unknowns}:
                part = self._value_at(coefficient, 0.0) * operator
                constant = constant + (part + part.conj().T) / 2
                continue
            # The Hermitian part of c O is Re c × that of O, plus Re(−ic) × that of iO.
            for phase in (1, 1j):
                part = as_sparse(phase * operator + (phase * operator).conj().T) / 2
                if part.nnz:
                    self._parts.append((self.add_term(part), coefficient * (1 / phase)))
        return constant

    @cached_property
    def names(self) -> frozenset[str]:
        """The names that the coefficients depend on, which are parameters and perhaps the time."""
        return frozenset().union(*(coefficient.names for _, coefficient in self._parts))

    @property
    def sloped(self) -> list[int]:
        """The indices of the terms whose coefficients depend on an unknown."""
        return sorted(
            {m for m, coefficient in self._parts if coefficient.names & set(self._unknowns)}
        )

    def at(self, times: Array, offsets: Array | None = None) -> tuple[Array, Array]:
        """Return the c_m (rows, times, terms) and their slopes (rows, unknowns, times, terms).

        A slope is the derivative by an unknown. There is a row for each row of `offsets` (rows,
        unknowns), or just one if the result does not depend on them.
        """
        scope = self._scope(times, offsets)
        with np.errstate(all="ignore"):
            duals = [(m, *coefficient.at(scope)) for m, coefficient in self._parts]
        rows = max([1, *(len(np.atleast_2d(value)) for _, value, _ in duals)])
        slope_rows = max(
            [
                1,
                *(
                    len(np.atleast_2d(d))
                    for *_, derivatives_by_name in duals
                    for d in derivatives_by_name.values()
                ),
            ]
        )
        values = np.zeros((rows, len(times), len(self.terms)))
        slopes = np.zeros((slope_rows, len(self._unknowns), *values.shape[1:]))
        for m, value, derivatives in duals:
            values[..., m] += np.real(value)
            for name, derivative in derivatives.items():
                slopes[:, self._unknowns.index(name), :, m] += np.real(derivative)
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            raise InputError(
                "system has a coefficient, or a derivative of one, that is not finite at some time "
                "or at some value in the window"
            )
        return values, slopes

    def spreads(self, coefficients: Array, constant: Term) -> Array:
        """Return the spread of the eigenvalues of `constant` + Σ c_m terms[m], for each row c.

        `coefficients` are (rows, terms). For many levels, the results are upper bounds.
        """
        used = np.flatnonzero(coefficients.any(axis=0))
        if constant.levels > FEW_LEVELS or len(used) + bool(constant.spread) <= 1:
            return constant.spread + np.abs(coefficients) @ [term.spread for term in self.terms]
        matrices = np.array([self.terms[m].hamiltonian.toarray() for m in used])
        hamiltonians = constant.hamiltonian.toarray() + np.tensordot(
            coefficients[:, used], matrices, 1
        )
        return np.ptp(np.linalg.eigvalsh(hamiltonians), axis=1)

    @cached_property
    def samples(self) -> tuple[Array, Array]:
        """The c_m (times, terms) and their slopes (unknowns, times, terms) across the pulse."""
        resolving = int(min(2 * self.frequency * self._time.total, 2 * _MAX_CYCLE_ANGLE))
        values, slopes = self.at(self._scattered_times(max(_SAMPLES, resolving)))
        return values[0], slopes[0]

    @cached_property
    def frequency(self) -> float:
        """The angular frequency at which the c_m and their slopes change.

        The engine's substeps follow it.
        """
        if TIME not in self.names:
            return 0.0
        frequency = self._sampled_frequency()
        if frequency * self._time.total > _MAX_CYCLE_ANGLE:
            return frequency
        knots = np.concatenate(
            [[], *(knots for _, coefficient in self._parts for knots in coefficient.knots)]
        )
        max_scales = np.full((1 + len(self._unknowns), len(self.terms)), np.inf)
        max_scales[0] = [_MAX_ANGLE_SCALE / (term.spread or 1e-300) for term in self.terms]
        return resolving_frequency(
            self._curves, frequency, self._time, self._critical_times(), knots, max_scales.ravel()
        )

    def _curves(self, times: Array) -> Array:
        """Return the c_m and then their slopes, as (times, (1 + unknowns) × terms)."""
        values, slopes = self.at(times)
        return np.hstack([values[0], *slopes[0]])

    def _critical_times(self) -> Array:
        """Return the times at which the argument of a function has a zero or an extremum."""
        # The two outer times at each end bracket whatever lies before the first scattered one.
        ends = self._time.total * np.array([0, 1e-12, 1 - 1e-12, 1])
        grid = np.union1d(self._times, ends)
        found = np.zeros(0)
        for argument in dict.fromkeys(inner for _, part in self._parts for inner in part.arguments):
            with np.errstate(all="ignore"):
                more = critical_times(partial(self._values_of, argument), grid)
            found = np.union1d(found, more)
        return found

    def _values_of(self, coefficient: Coefficient, times: Array) -> Array:
        return np.asarray(coefficient.at(self._scope(times))[0])

    def _sampled_frequency(self) -> float:
        """Return the largest |f⁽ᵏ⁾/f|^(1/k) for k ≤ 3 at scattered times, over all the curves f."""
        spacing = _FIRST_SPACING
        while True:
            step = spacing * self._time.dt
            stencil = [self.at(self._times + n * step) for n in range(4)]
            curves = np.array([np.concatenate([values, slopes[0]]) for values, slopes in stencil])
            sizes = np.abs(curves).max(axis=(0, 2)) + 1e-300
            changes = (np.abs(np.diff(curves, k, axis=0)).max(axis=(0, 2)) for k in (1, 2, 3))
            angle = max((change / sizes).max() ** (1 / k) for k, change in enumerate(changes, 1))
            if angle < 0.3 or spacing <= _LAST_SPACING:
                return float(angle / step)
            spacing /= 100

    @cached_property
    def _times(self) -> Array:
        """The scattered times at which the coefficients are sampled to learn their speed."""
        return self._scattered_times(_SAMPLES)

    def _scattered_times(self, count: int) -> Array:
        """Return about `count` rising times, and at least a few in each step.

        They are random, so that no periodic signal hides between them. They stay clear of the ends
        of the steps, where a coefficient may jump.
        """
        per_step = max(_MIN_SAMPLES_PER_STEP, count // self._time.steps)
        jitter = np.random.default_rng(0).random((self._time.steps, per_step))
        within = (np.arange(per_step) + jitter) / per_step
        margin = 4 * _FIRST_SPACING
        return (self._time.edges[:-1, None] + self._time.dt * (1 - margin) * within).ravel()

    def _scope(self, times: Array | float, offsets: Array | None = None) -> dict[str, Dual]:
        """Return the value and the derivatives of each name that a coefficient may use."""
        scope: dict[str, Dual] = {name: (value, {}) for name, value in self._values.items()}
        for index, name in enumerate(self._unknowns):
            if name in scope:
                offset = 0.0 if offsets is None else offsets[:, index, None]
                scope[name] = self._values[name] + offset, {name: 1.0}
        return scope | {TIME: (times, {})}

    def _value_at(self, coefficient: Coefficient, time: float) -> complex:
        return complex(coefficient.at(self._scope(np.array(time)))[0])

    def _check(self, key: str, hamiltonian: OperatorSum) -> None:
        """Raise InputError unless `hamiltonian` and its derivatives are finite and Hermitian.

        They are checked at some thirty times. An unknown in a comparison is refused too.
        """
        compared = frozenset().union(
            *(coefficient.compared for coefficient, _ in hamiltonian.terms)
        )
        for unknown in sorted(compared.intersection(self._unknowns)):
            raise InputError(
                f"{key} has the unknown {unknown} in a comparison, which has no derivative; use a "
                "smooth step such as tanh(), or leave it out of `unknowns`"
            )
        times = np.concatenate([self._time.edges[[0, -1]], self._times[:: len(self._times) // 30]])
        try:
            with np.errstate(all="ignore"):
                duals = [coefficient.at(self._scope(times)) for coefficient, _ in hamiltonian.terms]
        except ValueError as error:
            raise InputError(f"{key} {error}") from None
        for name in (None, *self._unknowns):
            parts = [
                value if name is None else derivatives.get(name, 0) for value, derivatives in duals
            ]
            table = np.array([np.broadcast_to(part, times.shape) for part in parts]).T[2:]
            if not np.isfinite(table).all():
                raise InputError(f"{key} must be finite, and so must its derivatives")
            for row, time in zip(table, times[2:], strict=True):
                terms = [c * matrix for c, (_, matrix) in zip(row, hamiltonian.terms, strict=True)]
                total = sum(terms[1:], terms[0])
                if abs(total - total.conj().T).max() > TOLERANCE * max(abs(t).max() for t in terms):
                    raise InputError(f"{key} must be Hermitian, but is not at t = {time:.4g}")
