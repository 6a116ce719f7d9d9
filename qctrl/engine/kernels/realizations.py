"""Kernels that write out the coefficients of each noise realisation, and sum their gradients.

With R realisations, *item* i of a batch is realisation i % R of row i // R. Segment s lies in the
noise time step `noise_steps[s]`, where β = m₀ + `tilts[s]` m₁. An array with one row, or with one
noise time step, serves for all.
"""

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.kernels.lanes import inlined, kernel


@inlined
def _beta(noise: Array, realization: int, noise_step: int, tilt: float, column: int) -> float:
    """Return the noise β = m₀ + tilt × m₁ on one `column`, or 0 if `noise` has no columns."""
    if not noise.shape[3]:
        return 0.0
    at = np.uintp(noise_step if noise.shape[1] > 1 else 0)
    return noise[realization, at, 0, column] + tilt * noise[realization, at, 1, column]


@kernel
def expand_coefficients(
    controls: Array,
    signals: Array,
    added: Array,
    gains: Array,
    scales: Array,
    noise_steps: Array,
    tilts: Array,
    first: int,
    last: int,
) -> Array:
    """Return the varying coefficients of the items from `first` up to, but without, `last`.

    The shape is (items, segments, controls + signals' terms). A control u becomes (1 + β) u, and a
    signal c becomes c + β, after β is multiplied by its entry of `scales`.
    """
    segments, count = controls.shape[1:]
    varying = np.empty((last - first, segments, count + signals.shape[2]))
    for item in range(last - first):
        row = np.uintp((first + item) // len(added))
        realization = np.uintp((first + item) % len(added))
        signal_row = np.uintp(row if len(signals) > 1 else 0)
        scale_row = np.uintp(row if len(scales) > 1 else 0)
        for k in range(count):
            for at in range(segments):
                gain = 1 + _beta(gains, realization, noise_steps[at], tilts[at], k)
                varying[item, at, k] = gain * controls[row, at, k]
        for m in range(signals.shape[2]):
            column = np.uintp(count + m)
            scale = scales[scale_row, 0, m] if scales.shape[2] else 1.0
            for at in range(segments):
                beta = _beta(added, realization, noise_steps[at], tilts[at], m)
                varying[item, at, column] = signals[signal_row, at, m] + scale * beta
    return varying


@kernel
def sum_over_realizations(
    gradient: Array, count: int, gains: Array, noise_steps: Array, tilts: Array, first: int
) -> Array:
    """Return the gradient (rows, segments, count) by the noise-free controls.

    `gradient` is by the coefficients of the items from `first` on. The result has a row for each
    row of the batch that these items belong to.
    """
    realizations = len(gains)
    rows = (first + len(gradient) - 1) // realizations - first // realizations + 1
    total = np.zeros((rows, gradient.shape[1], count))
    for item in range(len(gradient)):
        row = np.uintp((first + item) // realizations - first // realizations)
        realization = np.uintp((first + item) % realizations)
        for k in range(count):
            for at in range(gradient.shape[1]):
                gain = 1 + _beta(gains, realization, noise_steps[at], tilts[at], k)
                total[row, at, k] += gain * gradient[item, at, k]
    return total
