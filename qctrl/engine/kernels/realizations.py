"""The varying coefficients of the members of an ensemble, and gradients back.

Item i of a batch is member i % members of row i // members. Segment s lies in the noise's cell
`cells[s]`, where β = m₀ + `tilts[s]` m₁. Arrays of one row, or of one cell, serve for all.
"""

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.kernels.lanes import inlined, kernel


@inlined
def _beta(noise: Array, realization: int, noise_step: int, tilt: float, column: int) -> float:
    if not noise.shape[3]:
        return 0.0
    at = np.uintp(noise_step if noise.shape[1] > 1 else 0)
    return noise[realization, at, 0, column] + tilt * noise[realization, at, 1, column]


@kernel
def spread(
    controls: Array, signals: Array, added: Array, gains: Array, noise_steps: Array, tilts: Array,
    first: int, last: int,
) -> Array:  # fmt: skip
    """(items, segments, controls + signals' terms), for the items from `first` to `last`."""
    segments, count = controls.shape[1:]
    varying = np.empty((last - first, segments, count + signals.shape[2]))
    for item in range(last - first):
        row, realization = (
            np.uintp((first + item) // len(added)),
            np.uintp((first + item) % len(added)),
        )
        own = np.uintp(row if len(signals) > 1 else 0)
        for k in range(count):
            for at in range(segments):
                gain = 1 + _beta(gains, realization, noise_steps[at], tilts[at], k)
                varying[item, at, k] = gain * controls[row, at, k]
        for m in range(signals.shape[2]):
            column = np.uintp(count + m)
            for at in range(segments):
                beta = _beta(added, realization, noise_steps[at], tilts[at], m)
                varying[item, at, column] = signals[own, at, m] + beta
    return varying


@kernel
def collect(
    gradient: Array, count: int, gains: Array, noise_steps: Array, tilts: Array, first: int
) -> Array:
    """The gradient by the `count` controls, summed for each row that these items belong to."""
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
