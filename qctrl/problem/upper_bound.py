"""An upper bound on F(t) over all controls, ancillas included, for a parameter in the Hamiltonian.

In the continuous limit of the recursion of Kurdziałek et al. (2023),

    dF/dt ≤ 4 (‖a‖ + ‖b‖ √F),    a = Σ_j M_j† M_j,    M_j = h_j + Σ_k h_jk L_k,
    b = G + h_0 + Σ_j (h_j* L_j + h_j L_j†) + Σ_jk h_jk L_j† L_k,

for every real h_0, complex h_j and Hermitian h_jk. So any choice of h is safe, and minimising over
h only makes the bound tighter.
"""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array
from qctrl.model.grids import Time
from qctrl.model.signals.signals import Signals
from qctrl.quantum.terms import Term

# With jumps, the bound takes seconds at this size, and the time grows as its cube.
MAX_NOISY_LEVELS = 16

_GAUGE_COUNT = 28
_GRID_POINTS = 4000
# Covers the rounding errors of this bound, and of an F that attains it.
_MARGIN = 1 + 2e-9
# The same, with the error of the engine for coefficients that change within a step.
_DRIVEN_MARGIN = 1 + 1e-6


def qfi_bound(generator: Term, jumps: list[Array], times: Array) -> Array:
    """The bound at each of the increasing `times`."""
    total, size = times[-1], generator.spread
    # In units of T and of the spread of G, no noise gives √F = t, and so √F ≤ 1 always.
    heisenberg = (times / total) ** 2
    if jumps:
        norms = _GaugeNorms(
            generator.hamiltonian.toarray() / size, np.array(jumps) * np.sqrt(total)
        )
        heisenberg = np.minimum(heisenberg, _integrate(norms.best_gauges(), times / total))
    return _MARGIN * heisenberg * (size * total) ** 2


def driven_qfi_bound(generator: Term, signals: Signals, jumps: list[Array], time: Time) -> Array:
    """The bound after each step, if the generator is G(t) = `generator` + Σ ∂c_m(t) × terms[m].

    Each term has its own choices of h, which add as their norms do at most.
    """
    intervals_per_step = int(
        np.clip(
            8 * signals.frequency * time.dt, -(-_GRID_POINTS // time.steps), 10**6 // time.steps
        )
    )
    intervals, length = intervals_per_step * time.steps, time.dt / intervals_per_step
    # The start, the middle and the end of each cell, a hair inside it, as a waveform may jump.
    times = (np.arange(intervals)[:, None] + [1e-9, 0.5, 1 - 1e-9]).ravel() * length
    slopes = signals.at(times)[1][0, 0]
    first, middle, last = signals.spreads(slopes, generator).reshape(-1, 3).T
    # Whichever way a curve bends, one of the midpoint and the trapezoid rule errs upward.
    sqrt_qfis = np.cumsum(length * np.maximum(middle, (first + last) / 2))
    if jumps:
        sizes = np.abs(np.column_stack([np.ones(len(times)), slopes]))
        sizes = sizes.reshape(intervals, 3, -1).max(axis=1) * (
            1 + (signals.frequency * length) ** 2
        )
        terms, scaled_jumps = [generator, *signals.terms], np.array(jumps) * np.sqrt(time.total)
        sizes *= [term.spread for term in terms]
        used = np.flatnonzero(sizes.any(axis=0))
        norms = np.array(
            [
                _GaugeNorms(
                    terms[m].hamiltonian.toarray() / terms[m].spread, scaled_jumps
                ).best_gauges()
                for m in used
            ]
        )
        a, b = (
            (sizes[:, used] @ np.sqrt(norms[..., 0])) ** 2 * time.total,
            sizes[:, used] @ norms[..., 1],
        )
        sqrt_qfi, noiseless_growth = 0.0, np.diff(sqrt_qfis, prepend=0)
        for interval in range(intervals):
            # An implicit step errs upward, as dF/dt grows with F.
            half = 2 * length * b[interval]
            stepped = half + np.sqrt(half**2 + sqrt_qfi**2 + 4 * length * a[interval])
            sqrt_qfis[interval] = sqrt_qfi = min(
                stepped.min(), sqrt_qfi + noiseless_growth[interval]
            )
    return _DRIVEN_MARGIN * sqrt_qfis[intervals_per_step - 1 :: intervals_per_step] ** 2


class _GaugeNorms:
    """‖a‖ and ‖b‖ as functions of h. h_0 centres the spectrum of b, so ‖b‖ is half its spread."""

    def __init__(self, generator: Array, jumps: Array) -> None:
        from scipy.linalg import svd

        self.generator, levels = generator, len(generator)
        # Mixing the jumps unitarily leaves the noise as it is, and makes them orthogonal.
        _, strengths, directions = svd(jumps.reshape(len(jumps), -1), full_matrices=False)
        kept = strengths > 1e-7 * strengths[0]
        self.strengths = np.concatenate([[np.sqrt(levels)], strengths[kept]])
        self.operators = np.concatenate(
            [
                np.eye(levels)[None],
                (strengths[:, None] * directions)[kept].reshape(-1, levels, levels),
            ]
        )

    def best_gauges(self) -> Array:
        """Rows (‖a‖, ‖b‖), each the best for one √F, closer together where the bound is headed."""
        gauges, point = [(0.0, 0.5)], np.zeros(len(self.operators) ** 2)
        reach = 1.0
        # The first choices find how far √F gets, and the others refine the way there.
        for fraction in (1.0, 1.0, 1.0, *np.linspace(1, 0.03, _GAUGE_COUNT) ** 1.5):
            point = self._minimize(point, reach * fraction)
            gauges.append(self._evaluate(point, 1.0, None)[0])
            if fraction == 1:
                reach = float(np.sqrt(_integrate(np.array(gauges), np.ones(1))[0]))
        return np.array(gauges)

    def _minimize(self, point: Array, sqrt_qfi: float) -> Array:
        """The norms have corners, so they are rounded off, less and less."""
        from scipy.optimize import minimize

        for smoothing in (3e-2, 1e-3, 3e-5):
            (a, b), _ = self._evaluate(point, sqrt_qfi, None)
            unit = a + b * sqrt_qfi
            if unit < 1e-12:
                break

            def loss(
                x: Array, unit: float = unit, smoothing: float = smoothing
            ) -> tuple[float, Array]:
                (a, b), gradient = self._evaluate(x, sqrt_qfi, smoothing * unit)
                return (a + b * sqrt_qfi) / unit, gradient / unit

            options = {"maxiter": 60, "ftol": 0.01 * smoothing}
            point = minimize(loss, point, jac=True, method="L-BFGS-B", options=options).x
        return point

    def _evaluate(
        self, point: Array, sqrt_qfi: float, smoothing: float | None
    ) -> tuple[tuple[float, float], Array]:
        """The two norms, exact or softened, and the gradient of ‖a‖ + `sqrt_qfi` ‖b‖."""
        operators, count = self.operators, len(self.operators)
        # h is one Hermitian matrix over (1, L_1, L_2, ...), packed into a real one.
        weights = 1 / np.outer(self.strengths, self.strengths)
        packed = point.reshape(count, count) * weights
        h = (packed + packed.T) + 1j * (packed - packed.T)
        m = (h @ operators.reshape(count, -1)).reshape(operators.shape)
        stacked, levels = m.reshape(-1, m.shape[-1]), m.shape[-1]
        a = stacked[levels:].conj().T @ stacked[levels:]
        b = self.generator + operators.reshape(stacked.shape).conj().T @ stacked
        values, vectors = np.linalg.eigh(np.array([a, sqrt_qfi * b / 2, -sqrt_qfi * b / 2]))
        largest = values[:, -1]
        if smoothing is None:
            return (max(largest[0], 0.0), (largest[1] + largest[2]) / sqrt_qfi), point
        shares = np.exp((values - largest[:, None]) / smoothing)
        largest = largest + smoothing * np.log(shares.sum(axis=1))
        shares /= shares.sum(axis=1, keepdims=True)
        by_a, by_top, by_bottom = (vectors * shares[:, None]) @ vectors.conj().swapaxes(1, 2)
        by_m = operators @ (sqrt_qfi * (by_top - by_bottom) / 2)
        by_m[1:] += 2 * m[1:] @ by_a
        by_h = by_m.reshape(count, -1) @ operators.reshape(count, -1).conj().T
        gradient = (by_h.real + by_h.real.T + by_h.imag - by_h.imag.T) * weights
        return (largest[0], (largest[1] + largest[2]) / sqrt_qfi), gradient.ravel()


def _integrate(gauges: Array, times: Array) -> Array:
    """F(t) from d√F/dt = 2 min(‖a‖/√F + ‖b‖), by way of the time at which each √F is reached.

    The time per unit of √F is concave along each choice, so the trapezoid rule underestimates it,
    and the result errs upward.
    """
    sqrt_qfis = np.concatenate([[0.0], np.geomspace(1e-9, 1.001, _GRID_POINTS)])
    a, b = gauges.T[:, :, None]
    slowness = sqrt_qfis / np.maximum(2 * (a + b * sqrt_qfis), 1e-150)
    intervals = np.diff(sqrt_qfis) * (slowness[:, 1:] + slowness[:, :-1]).max(axis=0) / 2
    reached = np.concatenate([[0.0], np.cumsum(intervals)])
    # √F is concave in t, so a chord would lie below it. Take the tangent at the cell's start.
    interval = np.clip(np.searchsorted(reached, times) - 1, 0, len(intervals) - 1)
    tangent = (times - reached[interval]) / np.maximum(slowness[:, interval].max(axis=0), 1e-150)
    return np.minimum(sqrt_qfis[interval] + tangent, sqrt_qfis[interval + 1]) ** 2
