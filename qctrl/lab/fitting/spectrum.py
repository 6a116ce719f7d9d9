"""The spectrum of a fitted model, with its error band."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.lab.fitting.decay import DecayModel, coupling_along_z
from qctrl.lab.fitting.result import Fit
from qctrl.lab.fitting.scan import Scan
from qctrl.model.noise.base import ClassicalNoise, Noise

_FREQUENCIES = 400
_SAMPLES = 100
# The spectrum is shown this factor beyond the probed frequencies.
_MARGIN = 3.0
_MAX_LAGS = 2**17


class FittedSpectrum(NamedTuple):
    """The two-sided spectrum S(ω) of the detuning, at angular frequencies (points,)."""

    frequencies: Array
    values: Array
    band: tuple[Array, Array]
    """The edges of the band of one standard error."""


def fitted_spectrum(fit: Fit) -> FittedSpectrum:
    """Return the spectrum of the fitted noise around the `probed_bands`, which must not be empty.

    Jumps count as the white noise that would shorten the coherence as much. Static noise lies at
    ω = 0, and noise on the controls is no detuning, so both are left out.
    """
    noise = fit.problem.noise
    record = fit.problem.fit
    assert record is not None
    longest = max(float(scan.times.max()) for scan in fit.scans)
    low = max(fit.probed_bands[0][0], 1 / longest) / _MARGIN
    high = fit.probed_bands[-1][1] * _MARGIN
    corners = np.concatenate([[], *(part.corners()[:100] for part in noise.fluctuations())])
    inner = corners[(low < corners) & (corners < high)]
    frequencies = np.union1d(np.geomspace(low, high, _FREQUENCIES), inner)
    unit_time = Scan(sequence="ramsey", times=np.arange(1.0, 5), values=np.ones(4))
    free_decay = DecayModel([unit_time], 0.0, 0.0, False)

    def spectrum(model: Noise) -> Array:
        # A white noise S gives the coherence exp(−St/2).
        total = np.full(len(frequencies), 2 * free_decay.jump_exponent(model)[0])
        for part in model.fluctuations():
            if part.controls is None:
                total += coupling_along_z(part) ** 2 * _spectrum_of(part, frequencies, longest)
        return total

    values = spectrum(noise)
    samples = [values]
    shifts = record.principal_shifts()
    for normals in np.random.default_rng(0).normal(size=(_SAMPLES, len(shifts))):
        with contextlib.suppress(InputError):
            samples.append(spectrum(record.shifted(noise, 2, normals @ shifts)[0]))
    lower, upper = np.percentile(samples, [15.87, 84.13], axis=0)
    return FittedSpectrum(frequencies, values, (lower, upper))


def _spectrum_of(noise: ClassicalNoise, frequencies: Array, longest: float) -> Array:
    """Return S(ω). If only the correlation is known, it is resolved as finely as the scans can."""
    if (spectrum := noise.spectrum(frequencies)) is not None:
        return spectrum
    step = 1 / frequencies[-1]
    lags = step * np.arange(min(int(12 * longest / step) + 2, _MAX_LAGS))
    correlation = noise.correlation(lags)
    if correlation is None or not np.ptp(correlation):
        return np.zeros(len(frequencies))
    windowed = correlation * np.exp(-((6 * lags / lags[-1]) ** 2) / 2)
    windowed[0] /= 2
    transform = 2 * step * np.fft.rfft(windowed, 2 * len(lags)).real
    grid = 2 * np.pi * np.fft.rfftfreq(2 * len(lags), step)
    return np.maximum(np.interp(frequencies, grid, transform), 0)
