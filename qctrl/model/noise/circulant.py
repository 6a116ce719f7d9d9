"""Circulant embedding, which draws a stationary Gaussian noise by FFT in O(N log N).

The covariances are continued periodically beyond the pulse. The Fourier coefficients of a periodic
noise are independent, and their covariances are the FFT of the covariances in time. That is exact
if none of them is negative.
"""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array
from qctrl.model.noise.base import ClassicalNoise
from qctrl.model.noise.modes import MEAN_SQUARES, allowed_phase_variance, covariances

# The FFT has rounding errors of about this share of its largest value.
_ROUNDING = 1e-13
# A Gaussian counts as zero beyond this many standard deviations.
_TAIL = 5.5


class Circulant:
    """The linear map from standard normal numbers to the first `steps` of a periodic noise.

    Args:
        spectrum: the covariances (frequencies, 2, 2) of the Fourier coefficients of m₀ and m₁. None
            may have a negative eigenvalue.
        steps: the number of noise time steps in a path.
        floor: frequencies whose variance is below this are left out.
    """

    def __init__(self, spectrum: Array, steps: int, floor: float) -> None:
        self._steps = steps
        self._period = 2 * (len(spectrum) - 1)
        powers = np.einsum("kii,i->k", spectrum, MEAN_SQUARES).real
        spectrum = spectrum[: 1 + np.flatnonzero(powers > floor).max(initial=0)]
        # These are the entries of the Cholesky factor at each frequency.
        first = np.sqrt(np.maximum(spectrum[:, 0, 0].real, 0))
        mixed = np.divide(spectrum[:, 1, 0], first, np.zeros(len(first), complex), where=first > 0)
        second = np.sqrt(np.maximum(spectrum[:, 1, 1].real - np.abs(mixed) ** 2, 0))
        # The coefficients at frequency zero and at the highest frequency are real.
        self._is_real = np.isin(np.arange(len(spectrum)), [0, self._period // 2])
        scale = np.sqrt(self._period / np.where(self._is_real, 1, 2))
        self._first = (scale * first).astype(np.float32)
        self._mixed = (scale * mixed).astype(np.complex64)
        self._second = (scale * second).astype(np.float32)
        shares = np.column_stack([np.ones(len(first)), ~self._is_real]).ravel() / self._period
        self.variances = np.append(shares * first.repeat(2) ** 2, np.zeros(len(shares)))
        """The variance of m₀ that each of the normal numbers contributes."""
        self.cost = 8.0 * self._period
        """Roughly the nanoseconds that one path takes."""

    def paths(self, normals: Array) -> Array:
        """Return the paths (count, steps, 2) for `normals` (count, 4 × frequencies) in float32."""
        from scipy.fft import irfft

        coefficients = np.ascontiguousarray(normals).view(np.complex64)
        coefficients = coefficients.reshape(len(normals), 2, -1)
        coefficients[:, 1] *= self._second
        coefficients[:, 1] += self._mixed * coefficients[:, 0]
        coefficients[:, 0] *= self._first
        return irfft(coefficients, self._period)[..., : self._steps].swapaxes(1, 2)

    def backpropagate(self, gradients: Array) -> Array:
        """Backpropagate `gradients` (count, steps, 2) from the paths to the normal numbers."""
        by_coefficient = np.fft.rfft(gradients.swapaxes(1, 2), self._period)
        by_coefficient = by_coefficient[..., : len(self._first)] / self._period
        by_mean, by_tilt = (by_coefficient * np.where(self._is_real, 1, 2)).swapaxes(0, 1)
        by_first = self._first * by_mean + self._mixed.conj() * by_tilt
        return np.ascontiguousarray(np.hstack([by_first, self._second * by_tilt])).view(float)


def embed(
    noise: ClassicalNoise, blocks: Array, noise_step: float, reach: float, tolerance: float
) -> tuple[Circulant, Array]:
    """Return the part of `noise` that an FFT can draw, and the covariances of the remainder.

    The remainder is zero, or lies in narrow bands of frequency, so that a few modes can hold it.
    `modes` explains the arguments.
    """
    from scipy.fft import next_fast_len

    steps = len(blocks)
    # An error λ in the spectrum changes the variance of a phase by at most λ × reach²/steps.
    allowed = allowed_phase_variance(blocks[0, 0, 0], reach, tolerance) * steps / reach**2
    half_period = next_fast_len(steps, real=True)
    spectrum = _spectrum(_mirrored(covariances(noise, noise_step, half_period + 1)[0]))
    allowed = max(allowed, _ROUNDING * np.abs(spectrum).max())
    if _lowest_eigenvalues(spectrum).min() >= -allowed:
        return Circulant(_without_negative_part(spectrum), steps, allowed / 4), 0 * blocks

    # The spectrum has features that are narrower than 1/T, such as a tone or a cut-off. It is then
    # split smoothly: the FFT takes all but the bands around them. That holds on the pulse because
    # the taper and the edges of the bands each change only covariances at lags beyond 3T/2.
    longer = covariances(noise, noise_step, 2 * half_period + 1)[0]
    spectrum = _spectrum(longer * _taper(len(longer))[:, None, None])
    share = _share_outside(_lowest_eigenvalues(spectrum) < -allowed)
    spectrum = _without_negative_part(spectrum * share[:, None, None])
    remainder = blocks - np.fft.irfft(spectrum, axis=0)[:steps]
    return Circulant(spectrum, steps, allowed / 4), remainder


def _mirrored(blocks: Array) -> Array:
    """Return `blocks`, with the last one as it is if the correlation is mirrored at its lag.

    The mirrored correlation has a kink a|s| there. Averaged over a noise time step h, that adds
    ah/3 to the variance of m₀ and −3ah/5 to that of m₁.
    """
    fall = blocks[-2, 0, 0] - blocks[-1, 0, 0]
    return np.concatenate([blocks[:-1], blocks[-1:] + fall * np.diag([1 / 3, -3 / 5])])


def _spectrum(blocks: Array) -> Array:
    """Return the FFT (lags, 2, 2) of the periodic covariances whose first half is `blocks`."""
    middle = (blocks[-1:] + blocks[-1:].swapaxes(1, 2)) / 2
    return np.fft.rfft(np.vstack([blocks[:-1], middle, blocks[-2:0:-1].swapaxes(1, 2)]), axis=0)


def _lowest_eigenvalues(spectrum: Array) -> Array:
    """Return the lower eigenvalue at each frequency, in units of the variance of β."""
    return np.linalg.eigvalsh(spectrum * np.sqrt(np.outer(MEAN_SQUARES, MEAN_SQUARES)))[:, 0]


def _without_negative_part(spectrum: Array) -> Array:
    """Return `spectrum` with its negative eigenvalues set to zero."""
    values, vectors = np.linalg.eigh(spectrum)
    return vectors * np.maximum(values, 0)[:, None] @ vectors.conj().swapaxes(1, 2)


def _taper(count: int) -> Array:
    """Return a window (count,) that falls smoothly from 1 to 0 over its last quarter."""
    from scipy.special import ndtr

    return ndtr(_TAIL * (7 - 8 * np.linspace(0, 1, count)))


def _share_outside(bands: Array) -> Array:
    """Return a smooth function of the frequency that is 0 where `bands` is true, and 1 far away.

    Its Fourier transform reaches over an eighth of the period.
    """
    from scipy.ndimage import gaussian_filter1d, maximum_filter1d

    width = 8 * _TAIL / (2 * np.pi)
    widened = maximum_filter1d(bands.astype(float), 2 * round(_TAIL * width) + 1, mode="mirror")
    return 1 - gaussian_filter1d(widened, width, mode="mirror", truncate=_TAIL + 1)
