"""How the points of a scan feel a Gaussian noise along z, to first order.

In the toggling frame, the noise turns the state by the angles φ = ∫ y(t) β(t) dt about the two axes
normal to it. The coherence is exp(−χ) for χ = ⟨φ²⟩/2, which is exact for instant pulses. Here y is
constant between *jumps*, and a finite pulse is a few such jumps.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from qctrl.core.arrays import Array

# The share of χ that may be lost by making y constant within parts of a pulse.
_ALLOWED_LOSS = 0.003
_MAX_SUBSTEPS = 12
# The filter function is sampled in these steps of ωT, up to halfway between two odd harmonics.
_ANGLE_STEP = 0.5
_RESOLVED_HARMONICS = 12


class TogglingFrame:
    """The function y(t) of each point of a scan, whose state starts along x.

    Args:
        phases: the phases (pulses,) of the π pulses, which are evenly spaced.
        totals: the total time (points,) of each point.
        pi_time: the length of a π pulse. It is shortened at points that have no room for it.
    """

    def __init__(self, phases: Array, totals: Array, pi_time: float) -> None:
        self.phases = phases
        self.totals = totals
        self.spacings = totals / max(len(phases), 1)
        self.pi_times = np.minimum(pi_time, self.spacings) * bool(len(phases))
        duty = np.max(self.pi_times / np.maximum(self.spacings, 1e-300))
        substeps = min(math.ceil(math.sqrt(duty / _ALLOWED_LOSS)), _MAX_SUBSTEPS)
        self._offsets = np.linspace(-0.5, 0.5, substeps + 1) if substeps else np.zeros(1)
        # Before pulse n, z is flipped n times, and the axis of the pulse has this phase.
        signs = (-1.0) ** np.arange(len(phases))
        self.toggled_phases = signs * phases + 2 * (np.cumsum(signs * phases) - signs * phases)
        """The phase (pulses,) of each pulse's axis in the toggling frame, where the state is x."""
        # These are the means of cos θ and sin θ in each part of a pulse, and the values around it.
        angles = np.linspace(0, np.pi, substeps + 1)
        means = np.diff(np.exp(1j * angles)) * substeps / (1j * np.pi)
        changes = np.diff(np.concatenate([[1], means, [-1]]))
        # On the axes z and y, the jumps of each pulse are a multiple of those of the first.
        self._first_jumps = np.array([changes.real, changes.imag])
        self._factors = signs * np.array([np.ones(len(phases)), np.cos(self.toggled_phases)])
        self._jumps = self._factors[:, :, None] * self._first_jumps[:, None]
        self.jump_count = self._jumps[0].size
        self._last_jump = -((-1.0) ** len(phases))

    def variances(self, double_integral: Callable[[Array], Array]) -> Array:
        """Return ⟨φ²⟩ (points,), given G(s) = ∫₀ˢ (s − u) C(u) du for the noise's correlation C.

        For jumps d_j at the times t_j, ⟨φ²⟩ = −Σ_jk d_j · d_k G(|t_j − t_k|).
        """
        in_spacings, in_pi_times, weights = self._pairs
        lags = np.outer(self.spacings, in_spacings) + np.outer(self.pi_times, in_pi_times)
        return -double_integral(np.abs(lags)) @ weights

    def static_variances(self) -> Array:
        """Return ⟨φ²⟩ (points,) for a static noise of unit variance, which is |∫ y dt|²."""
        if not len(self.phases):
            return self.totals**2
        # Every sequence is an echo, so only what the finite pulses add remains.
        per_pi_time = self._factors.sum(axis=1) * (self._first_jumps @ self._offsets)
        return self.pi_times**2 * np.sum(per_pi_time**2)

    def filter_functions(self, edges: Array) -> Array:
        """Return the mean of |∫ y e^(iωt) dt|² (points, bands) between these `edges` in ω.

        Far above the pulses' own frequency, the peaks of the filter function are averaged out.
        """
        rows = np.zeros((len(self.totals), len(edges) - 1), np.float32)
        correlations = np.einsum("cni,cnj->ij", self._jumps, self._jumps)
        angles = np.arange(0, _RESOLVED_HARMONICS * np.pi * max(len(self.phases), 8), _ANGLE_STEP)
        for point in np.flatnonzero(self.totals):
            total = self.totals[point]
            own_edges = np.union1d(edges, np.minimum(angles / total, edges[-1]))
            frequencies = (own_edges[1:] + own_edges[:-1]) / 2
            resolved = frequencies[frequencies * total < angles[-1]]
            within = np.exp(1j * self.pi_times[point] * np.outer(frequencies, self._offsets))
            sums = self._sum_over_pulses(resolved * self.spacings[point])
            along_z, along_y = sums * (self._first_jumps @ within[: len(resolved)].T)
            along_z += 1 + self._last_jump * np.exp(1j * resolved * total)
            beyond = within[len(resolved) :]
            averaged = 2 + np.sum((beyond @ correlations) * beyond.conj(), axis=1).real
            values = np.append(np.abs(along_z) ** 2 + np.abs(along_y) ** 2, averaged)
            areas = values * np.diff(own_edges) / frequencies**2
            in_bands = np.add.reduceat(areas, np.searchsorted(own_edges, edges[:-1]))
            rows[point] = in_bands / np.diff(edges)
        return rows

    def _sum_over_pulses(self, angles: Array) -> Array:
        """Return Σ_n f_n exp(i(n + 1/2) × angle) (2, angles), for the factors f of the pulses."""
        count = len(self.phases)
        if not count:
            return np.zeros((2, len(angles)), complex)
        turn = np.exp(1j * angles)
        factors = self._factors
        period = next(p for p in (2, 4, 8, 16, 32, count) if _has_period(factors, p))
        repeats, rest = divmod(count, period)
        whole = np.polynomial.polynomial.polyval(turn, factors[:, :period].T)
        half_cycle = angles * period / 2
        half_cycle -= np.pi * np.round(half_cycle / np.pi)
        ratio = repeats * np.sinc(repeats * half_cycle / np.pi) / np.sinc(half_cycle / np.pi)
        sums = whole * ratio * np.exp(1j * (repeats - 1) * half_cycle)
        if rest:
            tail = np.polynomial.polynomial.polyval(turn, factors[:, :rest].T)
            sums += tail * np.exp(1j * repeats * period * angles)
        return sums * np.exp(0.5j * angles)

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Array]:
        """The lags between two jumps, in spacings and in π times, and the weight of each lag."""
        from scipy.signal import fftconvolve

        count, parts = self._jumps.shape[1:]
        pairs = [np.array([[max(count, 1)], [0], [2 * self._last_jump]])]
        if count:
            among_pulses = fftconvolve(self._jumps, self._jumps[:, ::-1, ::-1], axes=(1, 2)).sum(0)
            lags = np.meshgrid(
                np.arange(1 - count, count),
                np.arange(1 - parts, parts) / max(parts - 1, 1),
                indexing="ij",
            )
            # Each lag occurs with either sign, so the first half of them counts twice.
            pairs.append(
                np.reshape([*lags, 2 * among_pulses], (3, -1))[:, : among_pulses.size // 2]
            )
            # The sequence is symmetric in time, so both ends have the same lags to the pulses.
            with_ends = self._jumps[0] + self._last_jump * self._jumps[0, ::-1, ::-1]
            lags = np.meshgrid(np.arange(count) + 0.5, self._offsets, indexing="ij")
            pairs.append(np.reshape([*lags, 2 * with_ends], (3, -1)))
        table = np.hstack(pairs)
        in_spacings, in_pi_times, weights = table[:, np.abs(table[2]) > 1e-9]
        return in_spacings, in_pi_times, weights


def _has_period(factors: Array, period: int) -> bool:
    """Return whether the columns of `factors` repeat after `period` of them."""
    return period <= factors.shape[1] and np.allclose(factors[:, period:], factors[:, :-period])
