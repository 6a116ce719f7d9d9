"""The frequencies that stand out in the scans: of an oscillation, or of a line in the noise."""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array
from qctrl.lab.fitting.candidate import Candidate, Comparison
from qctrl.lab.fitting.decay import RABI_DECAY, RABI_DELAY
from qctrl.lab.fitting.scan import Scan
from qctrl.problem.fit_record import RABI_RATE

# The decay rates, in units of 1/T, with which an oscillation is looked for.
_DECAYS = (0.0, 2.0, 8.0)
_MAX_FREQUENCIES = 4000
# The widths, in frequency bands, with which a line is looked for.
_LINE_WIDTHS = (1, 4, 16, 64)


def oscillation_peaks(scan: Scan, count: int) -> list[tuple[float, float, float]]:
    """Return the angular frequency, decay rate and phase of a scan's strongest damped cosines.

    Each is the best fit to what the ones before it leave. The first may have the frequency zero.
    """
    times = scan.times
    weights = 1 / (np.ones(len(times)) if scan.errors is None else scan.errors)
    # With uneven times, the closest quarter of them sets the highest frequency.
    nyquist = np.pi / np.quantile(np.diff(np.unique(times)), 0.25)
    span = np.ptp(times)
    frequencies = np.linspace(0, nyquist, int(min(3 * nyquist * span, _MAX_FREQUENCIES)) + 2)[:-1]
    waves = np.exp(1j * np.outer(frequencies, times)) * weights
    known = weights[:, None] / np.linalg.norm(weights)
    peaks = []
    for _ in range(count):
        remainder = _outside(scan.values * weights, known)
        fits = []
        for decay in np.array(_DECAYS) / span:
            damped = waves * np.exp(-decay * (times - times.min()))
            pairs = _outside(np.stack([damped.real, damped.imag], axis=1), known)
            gram = pairs @ pairs.swapaxes(1, 2) + 1e-9 * np.eye(2) * (weights @ weights)
            overlaps = pairs @ remainder
            amplitudes = np.linalg.solve(gram, overlaps[..., None])[..., 0]
            gains = np.sum(amplitudes * overlaps, axis=1)
            best = gains.argmax()
            fits.append((gains[best], frequencies[best], decay, amplitudes[best], pairs[best]))
        _, frequency, decay, (cosine, sine), pair = max(fits, key=lambda fit: fit[0])
        peaks.append((float(frequency), float(decay), float(np.arctan2(-sine, cosine))))
        known = np.linalg.qr(np.hstack([known, pair.T]))[0]
    return peaks


def rabi_settings(scan: Scan) -> dict[str, float]:
    """Return the settings from which the fit of a Rabi scan starts."""
    ((rate, decay, phase),) = oscillation_peaks(scan, 1)
    rate = max(rate, 1 / np.ptp(scan.times))
    # The contrast may have either sign, so the phase is known only up to π.
    phase = (phase + np.pi / 2) % np.pi - np.pi / 2
    return {RABI_RATE: rate, RABI_DELAY: phase / rate, RABI_DECAY: decay}


def line_frequencies(comparison: Comparison, candidate: Candidate, count: int) -> Array:
    """Return the frequencies at which a line, added to `candidate`, would lower χ² most.

    A weak line lowers the coherence in proportion to the filter function at its frequency. So this
    is one linear regression for each frequency.
    """
    from scipy.ndimage import gaussian_filter1d

    model = comparison.model
    data = comparison.data
    coherence = comparison.coherence(candidate) * ~model.is_rabi
    contrasts = np.ones(len(coherence))
    for group in data.groups(candidate.levels):
        contrasts[group.points] = data.best_levels(coherence, group)[0] or 1.0
    slopes = contrasts * coherence / data.errors
    # The levels, and a white noise, may change together with the line.
    others = [slopes * model.times]
    for group in data.groups(candidate.levels):
        in_group = np.isin(np.arange(len(slopes)), group.points)
        others += [in_group * slopes, in_group * group.has_offset / data.errors]
    from_others = _orthonormal(np.column_stack(others)).astype(np.float32)
    scaled = (slopes / (np.abs(slopes).max() or 1.0) / model.times.max() ** 2).astype(np.float32)
    effects = _outside(model.filter_functions.T * scaled, from_others)
    residuals = comparison.residuals(candidate).astype(np.float32)
    gains = np.zeros(len(effects))
    for width in _LINE_WIDTHS:
        smoothed = gaussian_filter1d(effects[:: max(1, width // 4)], min(width, 4), axis=0)
        sizes = np.linalg.norm(smoothed.astype(float), axis=1)
        overlaps = np.abs(smoothed @ residuals) / np.maximum(sizes, 1e-6 * sizes.max() + 1e-300)
        gains = np.maximum(gains, overlaps.repeat(max(1, width // 4))[: len(gains)])
    peaks: list[float] = []
    for _ in range(count):
        peaks.append(model.frequencies[gains.argmax()])
        gains[
            np.abs(model.frequencies / peaks[-1] - 1) < 0.1 / max(model.pulses.max(), 1) ** 0.5
        ] = 0
    return np.array(peaks)


def _orthonormal(columns: Array) -> Array:
    """Return an orthonormal basis (points, rank) of the span of `columns`."""
    sizes = np.linalg.norm(columns, axis=0)
    vectors, values, _ = np.linalg.svd(columns / np.where(sizes > 0, sizes, 1), full_matrices=False)
    return vectors[:, values > 1e-6]


def _outside(vectors: Array, basis: Array) -> Array:
    """Return the part of `vectors` (…, points) that is normal to the orthonormal `basis`."""
    return vectors - vectors @ basis @ basis.T
