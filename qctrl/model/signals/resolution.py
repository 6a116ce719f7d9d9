"""Finds how finely the engine must sample a signal that has narrow pulses, kinks or jumps.

Evenly spread samples can step over a narrow pulse. But a table can have one only at its knots, and
an expression only where the argument of a function or a power has a zero or an extremum. An
integral on a mesh that crowds around those times misses nothing, and tests the even samples.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.model.grids import Time

# Maps times (n,) to the values (n, curves) of some real curves.
Curves = Callable[[Array], Array]

# The relative error allowed in the integral of a curve, and in that of its square.
_TOLERANCE = 1e-6
# The frequency is raised up to this many radians in the whole pulse, which any system may have.
_MAX_CYCLE_ANGLE = 4.9e4
# The mesh's distances from a critical time, in steps.
_DISTANCES = 0.5 ** np.arange(1, 37)
_ZOOM_POINTS = 33
_ZOOMS = 11


def critical_times(function: Callable[[Array], Array], times: Array) -> Array:
    """Return the times of the local extrema of |function|, which include its zeros.

    They are bracketed by the sorted `times`, and then located to rounding error.
    """
    sizes = np.abs(function(times))
    rises = np.sign(np.diff(sizes))
    turns = np.flatnonzero((rises[:-1] != rises[1:]) & (rises[:-1] != 0))
    if not len(turns):
        return np.zeros(0)
    low = times[turns]
    high = times[turns + 2]
    rows = np.arange(len(turns))
    for _ in range(_ZOOMS):
        grid = np.linspace(low, high, _ZOOM_POINTS, axis=1)
        sizes = np.abs(function(grid.ravel())).reshape(grid.shape)
        best = np.argmax(rises[turns, None] * sizes, axis=1)
        low = grid[rows, np.maximum(best - 1, 0)]
        high = grid[rows, np.minimum(best + 1, _ZOOM_POINTS - 1)]
    return (low + high) / 2


def resolving_frequency(
    curves: Curves, frequency: float, time: Time, critical: Array, knots: Array, max_scales: Array
) -> float:
    """Return `frequency`, raised until four samples in each 1/frequency integrate the curves.

    The engine takes at least that many samples. Raises InputError if no frequency will do.

    Args:
        curves: the coefficients of the Hamiltonian, and their derivatives by the unknowns.
        frequency: how fast they change, as far as evenly spread samples show.
        time: the steps, at whose edges a curve may jump.
        critical: the times around which an expression may have a feature of any width.
        knots: the times at which the polynomials of a table meet.
        max_scales: (curves,). An error is relative to ∫|curve| dt, or to this if it is smaller.
    """
    centers = np.concatenate([[0, time.total], critical])
    graded = centers[:, None] + time.dt * np.concatenate([-_DISTANCES, [0], _DISTANCES])
    landmarks = np.concatenate([graded.ravel(), knots])
    landmarks = landmarks[(landmarks > 0) & (landmarks < time.total)]
    trials = 1
    while True:
        for seed in range(trials):
            edges = _interval_edges(time, frequency, seed)
            errors = _interval_errors(curves, edges, landmarks, max_scales)
            if np.linalg.norm(errors) > _TOLERANCE:
                break
        else:
            return frequency
        # Near the tolerance, one set of intervals may pass by luck.
        trials = 3
        _refuse_jumps(curves, time, critical)
        if frequency >= _MAX_CYCLE_ANGLE / time.total:
            raise InputError(
                "system has a coefficient with a pulse or an edge near "
                f"t = {edges[errors.argmax()]:.4g} that is too narrow to resolve in "
                f"time.total={time.total:g}; make it wider, or shorten time.total"
            )
        frequency = min(max(2 * frequency, 4 / time.dt), _MAX_CYCLE_ANGLE / time.total)


def jump_message(when: float, time: Time) -> str:
    """Return the refusal of a coefficient that jumps at the time `when`."""
    return (
        f"system has a coefficient that jumps at t = {when:.6g}, within a step of "
        f"time.dt={time.dt:g}; choose time.dt so that every jump is at the edge of a step, or "
        "smooth the jumps, as tanh((t - t0)/width) or a QobjEvo of order=3 does"
    )


def _interval_edges(time: Time, frequency: float, seed: int) -> Array:
    """Return edges that cut the steps into intervals of about 1/frequency.

    The intervals are uneven, so that the errors of a periodic curve cannot cancel.
    """
    count = max(2, int(np.ceil(frequency * time.dt)))
    jitter = np.random.default_rng(seed).uniform(-0.2, 0.2, (time.steps, count))
    jitter[:, 0] = 0
    starts = time.edges[:-1, None] + time.dt * (np.arange(count) + jitter) / count
    return np.append(starts, time.total)


def _interval_errors(curves: Curves, edges: Array, landmarks: Array, max_scales: Array) -> Array:
    """Return each interval's largest relative error, against a mesh with the `landmarks` too."""
    mesh = np.union1d(edges, landmarks)
    # In a shorter interval, a sample could round onto a removable singularity at its end.
    mesh = mesh[np.diff(mesh, prepend=-np.inf) > 1e-14 * edges[-1]]
    exact = _integrals(curves, mesh, 8)
    sampled = _integrals(curves, edges, 4)
    intervals = np.searchsorted(edges, (mesh[:-1] + mesh[1:]) / 2) - 1
    np.subtract.at(sampled, intervals, exact)
    scales = np.abs(exact).sum(axis=0) + 1e-300
    # A curve that is odd within each interval has no area, so its size comes from its square.
    scales[0] = np.minimum(np.maximum(scales[0], np.sqrt(scales[1] * edges[1]) / 10), max_scales)
    return np.abs(sampled / scales).max(axis=(1, 2))


def _integrals(curves: Curves, edges: Array, order: int) -> Array:
    """Return ∫f dt and ∫f² dt as (intervals, 2, curves), by Gauss–Legendre quadrature.

    The square reveals a pulse that has no area.
    """
    nodes, weights = np.polynomial.legendre.leggauss(order)
    halves = np.diff(edges)[:, None] / 2
    times = edges[:-1, None] + halves * (1 + nodes)
    values = curves(times.ravel()).reshape(*times.shape, -1)
    return np.stack([halves * (weights @ values), halves * (weights @ values**2)], axis=1)


def _refuse_jumps(curves: Curves, time: Time, critical: Array) -> None:
    """Raise InputError if a curve jumps at one of the `critical` times that lie within a step."""
    in_steps = critical / time.dt
    inner = critical[np.abs(in_steps - np.round(in_steps)) > 1e-8]
    if not len(inner):
        return
    # Only at a jump does the change stay the same as the interval shrinks.
    wide, narrow = (
        np.abs(curves(inner + share * time.dt) - curves(inner - share * time.dt))
        for share in (1e-9, 1e-10)
    )
    sizes = np.abs(curves(np.append(inner + 1e-9 * time.dt, time.total / np.e))).max(axis=0)
    jumps = inner[((narrow > wide / 2) & (narrow > 1e-3 * sizes)).any(axis=1)]
    if len(jumps):
        raise InputError(jump_message(jumps.min(), time))
