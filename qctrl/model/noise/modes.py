"""A classical noise as a sum of fixed modes with independent standard normal weights.

This is a Karhunen–Loève expansion. Time is cut into equal noise time steps. In each, β is replaced
by its projection m₀ + m₁x onto linear functions, for −1 ≤ x ≤ 1. That keeps all that a slower
sensor can feel, even of noise that is nearly white. The covariance of the m is exact, and its
leading eigenvectors are the modes.
"""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.registry import name_of
from qctrl.model.noise.base import ClassicalNoise

MAX_MODES = 2048
_MAX_ENTRIES = 4e7
# A noise time step averages away all that is this many times faster than itself.
_TOP_FREQUENCY = 100.0
_MAX_PANELS = 256
# The mean squares of the functions 1 and x, which m₀ and m₁ multiply.
MEAN_SQUARES = np.array([1, 1 / 3])


class TooManyModes(Exception):
    """A noise needs more modes than the caller would take."""


def covariances(noise: ClassicalNoise, noise_step: float, count: int) -> tuple[Array, float]:
    """Return the covariances of the m, and the variance of β that the projection leaves out.

    The covariances are ⟨m_i(n) m_j(0)⟩ for time steps that are n apart, as (count, 2, 2).
    """
    if (variance := noise.correlation(np.zeros(1))) is not None:
        blocks = _from_correlation(noise, noise_step, count)
        total = float(variance[0])
    else:
        blocks, total = _from_spectrum(noise, noise_step, count)
    if not np.isfinite(blocks).all():
        raise InputError(f"noise={name_of(noise)} must have a finite correlation and spectrum")
    return blocks, max(total - blocks[0, 0, 0] - blocks[0, 1, 1] / 3, 0.0)


def is_static(blocks: Array) -> bool:
    """Return whether these `covariances` are those of a β that is constant in time."""
    return bool(np.abs(blocks - blocks[0, 0, 0] * np.diag([1, 0])).max() <= 1e-13 * blocks[0, 0, 0])


def allowed_phase_variance(variance: float, reach: float, tolerance: float) -> float:
    """Return the variance of a phase that may be left out of a noise. `modes` has the arguments.

    Weak noise sets the purity of the state, so it is resolved relative to its own strength.
    """
    return tolerance * min(1.0, variance * reach**2)


def modes(
    noise: ClassicalNoise,
    blocks: Array,
    variance: float,
    reach: float,
    tolerance: float,
    max_modes: int | None = None,
) -> Array:
    """Return the modes (modes, noise time steps, 2) of the covariances `blocks`, strongest first.

    `blocks` may be only a part of a noise, whose whole m₀ has this `variance`. `reach` is the phase
    that β = 1 gives over the pulse. Modes are left out while they would add less than `tolerance`
    to the variance of a phase. Raises TooManyModes if that takes more than `max_modes`.

    A Cholesky factor, pivoted and cut short, takes only as many columns as there are modes.
    """
    count = len(blocks)
    weights = np.tile(np.sqrt(MEAN_SQUARES), count)
    by_lag = np.concatenate([blocks[:0:-1].swapaxes(1, 2), blocks])
    residual = np.tile(blocks[0].diagonal(), count) * weights**2
    max_rank = int(min(2 * count, MAX_MODES, _MAX_ENTRIES / count / 2))
    factor = np.empty((min(max_rank, max_modes or max_rank), 2 * count))
    rank = 0
    floor = 1e-13 * max(variance, residual.max())
    finest = allowed_phase_variance(variance, reach, tolerance)
    while residual.max() > floor:
        # The residual has a correlation time of about the pulse over the rank.
        missed = residual.sum() / count * reach**2 / max(rank, 1)
        if rank and missed <= (finest if rank < max_rank else tolerance):
            break
        if max_modes is not None and rank == len(factor):
            raise TooManyModes
        if rank == max_rank:
            raise InputError(
                f"noise={name_of(noise)} changes too fast to be sampled: it needs more than "
                f"{max_rank:,} modes. White noise is a jump: a two-sided S = 2γ on Z/2 is "
                "noise=dephasing with theta=0"
            )
        pivot = int(residual.argmax())
        step, part = divmod(pivot, 2)
        column = by_lag[count - 1 - step : 2 * count - 1 - step, :, part].ravel()
        column = column * weights * weights[pivot] - factor[:rank, pivot] @ factor[:rank]
        factor[rank] = column / np.sqrt(residual[pivot])
        residual = residual - factor[rank] ** 2
        rank = rank + 1
        if residual.min() < -1e-3 * variance:
            raise InputError(
                f"noise={name_of(noise)} has a correlation that no noise can have: its spectrum "
                "would be negative somewhere"
            )
    rotation = np.linalg.eigh(factor[:rank] @ factor[:rank].T)[1][:, ::-1]
    return (rotation.T @ factor[:rank] / weights).reshape(rank, count, 2)


def _from_correlation(noise: ClassicalNoise, noise_step: float, count: int) -> Array:
    """Return the covariances (count, 2, 2) of a noise that defines its correlation.

    For time steps n apart, the correlation is averaged over the lags n ± y, weighted by the overlap
    of the two steps' polynomials. The quadrature is refined until it converges.
    """
    nodes, node_weights = np.polynomial.legendre.leggauss(8)
    previous = None
    panels = 1
    while True:
        # Panels shrink towards either end, where the lag is 0 and a fast correlation has its peak.
        graded = 0.25 ** np.arange(1, 13) / panels
        edges = np.unique(np.concatenate([np.linspace(0, 1, panels + 1), graded, 1 - graded]))
        widths = np.diff(edges)[:, None] / 2
        y = (edges[:-1, None] + widths * (1 + nodes)).ravel()
        overlaps = np.array([1 - y, 3 * y * (1 - y), 3 * (1 - 3 * y + 2 * y**3)])
        overlaps *= (widths * node_weights).ravel()
        values = np.array(noise.correlation(noise_step * (np.arange(count)[:, None] + y).ravel()))
        ahead = values.reshape(count, -1)
        # The nodes are symmetric, so lag n − y is lag n − 1 + y in reverse.
        behind = np.concatenate([ahead[:1], ahead[:-1, ::-1]])
        (means, tilts) = overlaps[::2] @ (ahead + behind).T
        mixed = (ahead - behind) @ overlaps[1]
        blocks = np.array([[means, -mixed], [mixed, tilts]]).transpose(2, 0, 1)
        scale = np.abs(blocks).max() + 1e-9 * np.abs(ahead).max()
        if previous is not None and not np.abs(blocks - previous).max() > 1e-7 * scale:
            return blocks
        if panels == _MAX_PANELS:
            raise InputError(
                f"noise={name_of(noise)} oscillates too fast to be resolved in steps of "
                f"{noise_step:g}; leave it out, or shorten time.dt"
            )
        previous = blocks
        panels = 4 * panels


def _from_spectrum(noise: ClassicalNoise, noise_step: float, count: int) -> tuple[Array, float]:
    """Return the covariances (count, 2, 2) and the variance of a noise that defines its spectrum.

    The integrals use Filon's rule on a grid that resolves S. It is exact however fast e^(iωs)
    turns.
    """
    top = _TOP_FREQUENCY / noise_step
    grid = [
        np.linspace(0, top, 2001),
        np.geomspace(1e-6 / noise_step / count, top, 1000),
        noise.corners(),
    ]
    frequencies = np.unique(np.minimum(np.concatenate(grid), top))
    if (values := noise.spectrum(frequencies)) is None:
        raise InputError(f"noise={name_of(noise)} must define its correlation or its spectrum")
    if np.min(values) < 0:
        raise InputError(f"noise={name_of(noise)} must not have a negative spectrum")
    means, tilts = _spherical_bessels(frequencies * noise_step / 2)
    curves = values * np.array([means**2, 3 * means * tilts, 9 * tilts**2]) / np.pi
    used = np.flatnonzero((values[1:] != 0) | (values[:-1] != 0))
    widths = np.diff(frequencies)[used]
    middles = (frequencies[1:] + frequencies[:-1])[used] / 2
    heights = (curves[:, 1:] + curves[:, :-1])[:, used] / 2
    rises = np.diff(curves)[:, used] / 2
    parts = []
    for lags in np.array_split(noise_step * np.arange(count), 1 + count * len(used) // 10**6):
        flat, sloping = _spherical_bessels(np.outer(widths, lags) / 2)
        phases = widths[:, None] * np.exp(1j * np.outer(middles, lags))
        parts.append(heights @ (flat * phases) + 1j * rises @ (sloping * phases))
    mean_covariances, mixed, tilt_covariances = np.hstack(parts)
    blocks = np.array([[mean_covariances.real, mixed.imag], [-mixed.imag, tilt_covariances.real]])
    total = np.diff(frequencies) @ (values[1:] + values[:-1]) / (2 * np.pi)
    return blocks.transpose(2, 0, 1), float(total)


def _spherical_bessels(x: Array) -> tuple[Array, Array]:
    """Return the spherical Bessel functions j₀(x) and j₁(x), for x ≥ 0."""
    first = np.sinc(x / np.pi)
    return first, np.where(x < 1e-3, x / 3, (first - np.cos(x)) / np.maximum(x, 1e-3))
