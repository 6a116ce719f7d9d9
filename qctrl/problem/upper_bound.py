"""An upper bound on F(t) over all controls, ancillas included, for a parameter in the Hamiltonian.

In the continuous limit of the recursion of Kurdziałek et al. (2023),

    dF/dt ≤ 4 (‖a‖ + ‖b‖ √F),    a = Σ_j M_j† M_j,    M_j = h_j + Σ_k h_jk C_k,
    b = G + h_0 + Σ_j (h_j* C_j + h_j C_j†) + Σ_jk h_jk C_j† C_k,

for every real h_0, complex h_j and Hermitian h_jk. So any choice of the gauge h is safe, and
minimising over h only makes the bound tighter.
"""

from __future__ import annotations

import math

import numpy as np

from qctrl.core.arrays import Array
from qctrl.model.grids import Time
from qctrl.model.signals.signals import Signals
from qctrl.quantum.terms import Term

# The number of values of √F at which the gauge is refined.
_GAUGE_COUNT = 28
# The number of points of the grids, in √F or in time, on which the bound is integrated.
_GRID_POINTS = 4000
# This margin covers the rounding errors of this bound, and of an F that attains it.
_MARGIN = 1 + 2e-9
# This one also covers the error of the engine for coefficients that change within a step.
_DRIVEN_MARGIN = 1 + 1e-6


def qfi_bound(generator: Term, jumps: list[Array], times: Array) -> Array:
    """Return the upper bound on F at each of the increasing `times`, for a constant generator."""
    total = times[-1]
    size = generator.spread
    # In units of T and of the spread of G, no noise gives √F = t, and so √F ≤ 1 always.
    bound = (times / total) ** 2
    if jumps:
        norms = _GaugeNorms(
            generator.hamiltonian.toarray() / size, np.array(jumps) * np.sqrt(total)
        )
        bound = np.minimum(bound, _integrate(norms.best_gauges(), times / total))
    return _MARGIN * bound * (size * total) ** 2


def driven_qfi_bound(generator: Term, signals: Signals, jumps: list[Array], time: Time) -> Array:
    """Return the upper bound on F after each step, as (steps,), for a generator that varies.

    The generator is G(t) = `generator` + Σ ∂c_m(t) × terms[m]. Each term has its own gauges h, and
    the triangle inequality bounds the norms of their sum.
    """
    min_per_step = math.ceil(_GRID_POINTS / time.steps)
    max_per_step = 10**6 // time.steps
    intervals_per_step = int(np.clip(8 * signals.frequency * time.dt, min_per_step, max_per_step))
    intervals = intervals_per_step * time.steps
    length = time.dt / intervals_per_step
    # Sample the start, middle and end of each interval, just inside it, as a waveform may jump.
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
        terms = [generator, *signals.terms]
        scaled_jumps = np.array(jumps) * np.sqrt(time.total)
        sizes *= [term.spread for term in terms]
        used = np.flatnonzero(sizes.any(axis=0))
        operators = (terms[m].hamiltonian.toarray() / terms[m].spread for m in used)
        norms = np.array([_GaugeNorms(term, scaled_jumps).best_gauges() for term in operators])
        a = (sizes[:, used] @ np.sqrt(norms[..., 0])) ** 2 * time.total
        b = sizes[:, used] @ norms[..., 1]
        noiseless_growth = np.diff(sqrt_qfis, prepend=0)
        sqrt_qfi = 0.0
        for interval in range(intervals):
            # An implicit step errs upward, as dF/dt grows with F.
            half = 2 * length * b[interval]
            stepped = half + np.sqrt(half**2 + sqrt_qfi**2 + 4 * length * a[interval])
            sqrt_qfi = min(stepped.min(), sqrt_qfi + noiseless_growth[interval])
            sqrt_qfis[interval] = sqrt_qfi
    return _DRIVEN_MARGIN * sqrt_qfis[intervals_per_step - 1 :: intervals_per_step] ** 2


class _GaugeNorms:
    """The norms ‖a‖ and ‖b‖ as functions of the gauge h.

    h_0 centres the spectrum of b, so ‖b‖ is half the spread of its eigenvalues.
    """

    def __init__(self, generator: Array, jumps: Array) -> None:
        from scipy.linalg import svd

        self.generator = generator
        levels = len(generator)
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
        """Return rows (‖a‖, ‖b‖), each for the gauge that is best at one value of √F.

        The values cover the range that √F reaches by the time T.
        """
        gauges = [(0.0, 0.5)]
        point = np.zeros(len(self.operators) ** 2)
        reach = 1.0
        # The first gauges find how far √F gets, and the others refine the way there.
        for fraction in (1.0, 1.0, 1.0, *np.linspace(1, 0.03, _GAUGE_COUNT) ** 1.5):
            point = self._minimize(point, reach * fraction)
            gauges.append(self._evaluate(point, 1.0, None)[0])
            if fraction == 1:
                reach = float(np.sqrt(_integrate(np.array(gauges), np.ones(1))[0]))
        return np.array(gauges)

    def _minimize(self, point: Array, sqrt_qfi: float) -> Array:
        """Return the packed gauge that minimises ‖a‖ + ‖b‖ √F, starting from `point`.

        The norms have corners, so they are smoothed, and less so in each round.
        """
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
        """Return (‖a‖, ‖b‖) for the packed gauge `point`, and the gradient of ‖a‖ + ‖b‖ √F.

        With `smoothing`, a log-sum-exp of that width replaces each largest eigenvalue. Without it
        the norms are exact, and `point` is returned in place of the gradient.
        """
        operators = self.operators
        count = len(operators)
        # h is one Hermitian matrix over (1, C_1, C_2, ...), packed into a real one.
        weights = 1 / np.outer(self.strengths, self.strengths)
        packed = point.reshape(count, count) * weights
        h = (packed + packed.T) + 1j * (packed - packed.T)
        m = (h @ operators.reshape(count, -1)).reshape(operators.shape)
        levels = m.shape[-1]
        stacked = m.reshape(-1, levels)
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
    """Return F at `times` from d√F/dt = 2 min(‖a‖/√F + ‖b‖), for rows (‖a‖, ‖b‖) of `gauges`.

    The equation is solved for the time at which each √F is reached. For each gauge, the time per
    unit of √F is concave, so the trapezoid rule underestimates it, and the result errs upward.
    """
    sqrt_qfis = np.concatenate([[0.0], np.geomspace(1e-9, 1.001, _GRID_POINTS)])
    a, b = gauges.T[:, :, None]
    slowness = sqrt_qfis / np.maximum(2 * (a + b * sqrt_qfis), 1e-150)
    durations = np.diff(sqrt_qfis) * (slowness[:, 1:] + slowness[:, :-1]).max(axis=0) / 2
    reached = np.concatenate([[0.0], np.cumsum(durations)])
    # √F is concave in t, so a chord would lie below it. Take the tangent at the interval's start.
    interval = np.clip(np.searchsorted(reached, times) - 1, 0, len(durations) - 1)
    tangent = (times - reached[interval]) / np.maximum(slowness[:, interval].max(axis=0), 1e-150)
    return np.minimum(sqrt_qfis[interval] + tangent, sqrt_qfis[interval + 1]) ** 2
