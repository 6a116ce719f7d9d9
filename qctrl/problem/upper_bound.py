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
MOST_NOISY_LEVELS = 16

_CHOICES = 28
_GRID = 4000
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
        norms = _Norms(generator.hamiltonian.toarray() / size, np.array(jumps) * np.sqrt(total))
        heisenberg = np.minimum(heisenberg, _integrate(norms.best_choices(), times / total))
    return _MARGIN * heisenberg * (size * total) ** 2


def driven_qfi_bound(generator: Term, signals: Signals, jumps: list[Array], time: Time) -> Array:
    """The bound after each step, if the generator is G(t) = `generator` + Σ ∂c_m(t) × terms[m].

    Each term has its own choices of h, which add as their norms do at most.
    """
    each = int(
        np.clip(8 * signals.frequency * time.dt, -(-_GRID // time.steps), 10**6 // time.steps)
    )
    cells, length = each * time.steps, time.dt / each
    # The start, the middle and the end of each cell, a hair inside it, as a waveform may jump.
    times = (np.arange(cells)[:, None] + [1e-9, 0.5, 1 - 1e-9]).ravel() * length
    slopes = signals.at(times)[1][0, 0]
    first, middle, last = signals.spreads(slopes, generator).reshape(-1, 3).T
    # Whichever way a curve bends, one of the midpoint and the trapezoid rule errs upward.
    roots = np.cumsum(length * np.maximum(middle, (first + last) / 2))
    if jumps:
        sizes = np.abs(np.column_stack([np.ones(len(times)), slopes]))
        sizes = sizes.reshape(cells, 3, -1).max(axis=1) * (1 + (signals.frequency * length) ** 2)
        terms, strong = [generator, *signals.terms], np.array(jumps) * np.sqrt(time.total)
        sizes *= [term.spread for term in terms]
        used = np.flatnonzero(sizes.any(axis=0))
        norms = np.array(
            [
                _Norms(terms[m].hamiltonian.toarray() / terms[m].spread, strong).best_choices()
                for m in used
            ]
        )
        a, b = (
            (sizes[:, used] @ np.sqrt(norms[..., 0])) ** 2 * time.total,
            sizes[:, used] @ norms[..., 1],
        )
        root, free = 0.0, np.diff(roots, prepend=0)
        for cell in range(cells):
            # An implicit step errs upward, as dF/dt grows with F.
            half = 2 * length * b[cell]
            stepped = half + np.sqrt(half**2 + root**2 + 4 * length * a[cell])
            roots[cell] = root = min(stepped.min(), root + free[cell])
    return _DRIVEN_MARGIN * roots[each - 1 :: each] ** 2


class _Norms:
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

    def best_choices(self) -> Array:
        """Rows (‖a‖, ‖b‖), each the best for one √F, closer together where the bound is headed."""
        choices, point = [(0.0, 0.5)], np.zeros(len(self.operators) ** 2)
        reach = 1.0
        # The first choices find how far √F gets, and the others refine the way there.
        for fraction in (1.0, 1.0, 1.0, *np.linspace(1, 0.03, _CHOICES) ** 1.5):
            point = self._minimise(point, reach * fraction)
            choices.append(self._evaluate(point, 1.0, None)[0])
            if fraction == 1:
                reach = float(np.sqrt(_integrate(np.array(choices), np.ones(1))[0]))
        return np.array(choices)

    def _minimise(self, point: Array, root: float) -> Array:
        """The norms have corners, so they are rounded off, less and less."""
        from scipy.optimize import minimize

        for softness in (3e-2, 1e-3, 3e-5):
            (a, b), _ = self._evaluate(point, root, None)
            unit = a + b * root
            if unit < 1e-12:
                break

            def loss(
                x: Array, unit: float = unit, softness: float = softness
            ) -> tuple[float, Array]:
                (a, b), gradient = self._evaluate(x, root, softness * unit)
                return (a + b * root) / unit, gradient / unit

            options = {"maxiter": 60, "ftol": 0.01 * softness}
            point = minimize(loss, point, jac=True, method="L-BFGS-B", options=options).x
        return point

    def _evaluate(
        self, point: Array, root: float, softness: float | None
    ) -> tuple[tuple[float, float], Array]:
        """The two norms, exact or softened, and the gradient of ‖a‖ + `root` ‖b‖."""
        operators, count = self.operators, len(self.operators)
        # h is one Hermitian matrix over (1, L_1, L_2, ...), packed into a real one.
        weights = 1 / np.outer(self.strengths, self.strengths)
        packed = point.reshape(count, count) * weights
        h = (packed + packed.T) + 1j * (packed - packed.T)
        m = (h @ operators.reshape(count, -1)).reshape(operators.shape)
        stacked, levels = m.reshape(-1, m.shape[-1]), m.shape[-1]
        a = stacked[levels:].conj().T @ stacked[levels:]
        b = self.generator + operators.reshape(stacked.shape).conj().T @ stacked
        values, vectors = np.linalg.eigh(np.array([a, root * b / 2, -root * b / 2]))
        tops = values[:, -1]
        if softness is None:
            return (max(tops[0], 0.0), (tops[1] + tops[2]) / root), point
        shares = np.exp((values - tops[:, None]) / softness)
        tops = tops + softness * np.log(shares.sum(axis=1))
        shares /= shares.sum(axis=1, keepdims=True)
        of_a, of_top, of_bottom = (vectors * shares[:, None]) @ vectors.conj().swapaxes(1, 2)
        of_m = operators @ (root * (of_top - of_bottom) / 2)
        of_m[1:] += 2 * m[1:] @ of_a
        of_h = of_m.reshape(count, -1) @ operators.reshape(count, -1).conj().T
        gradient = (of_h.real + of_h.real.T + of_h.imag - of_h.imag.T) * weights
        return (tops[0], (tops[1] + tops[2]) / root), gradient.ravel()


def _integrate(choices: Array, times: Array) -> Array:
    """F(t) from d√F/dt = 2 min(‖a‖/√F + ‖b‖), by way of the time at which each √F is reached.

    The time per unit of √F is concave along each choice, so the trapezoid rule underestimates it,
    and the result errs upward.
    """
    roots = np.concatenate([[0.0], np.geomspace(1e-9, 1.001, _GRID)])
    a, b = choices.T[:, :, None]
    slowness = roots / np.maximum(2 * (a + b * roots), 1e-150)
    cells = np.diff(roots) * (slowness[:, 1:] + slowness[:, :-1]).max(axis=0) / 2
    reached = np.concatenate([[0.0], np.cumsum(cells)])
    # √F is concave in t, so a chord would lie below it. Take the tangent at the cell's start.
    cell = np.clip(np.searchsorted(reached, times) - 1, 0, len(cells) - 1)
    tangent = (times - reached[cell]) / np.maximum(slowness[:, cell].max(axis=0), 1e-150)
    return np.minimum(roots[cell] + tangent, roots[cell + 1]) ** 2
