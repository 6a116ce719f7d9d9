"""Kernels that evolve and differentiate a qubit without jumps over a whole pulse.

They compute the rotation vector Ω of each segment for `su2_step.py`, and backpropagate gradients
from Ω to the coefficients. `drift_axis` has the Ω of the drift, and `steady_axes` and `axes` have
that of each other term. The remaining arguments are the fields of `Segments`.

Writing out the coefficients of each noise realisation would take longer than the rotations, so they
go directly from `NoisyCoefficients` into the lanes.
"""

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.kernels import bloch_segment
from qctrl.engine.kernels.lanes import (
    WIDTH,
    Lanes,
    broadcast,
    gather,
    helper,
    inlined,
    kernel,
    load,
    reduce_like,
    row_layout,
    store,
)
from qctrl.engine.kernels.su2_step import rotate_backward, rotate_forward
from qctrl.engine.kernels.vectors import Vector, add, dot
from qctrl.engine.model import NoisyCoefficients


@inlined
def _axis(axes: Array, term: int) -> Vector:
    """Return the Ω of one term, the same in every lane."""
    return bloch_segment.gather_vector(axes, (3 * term, 0, 1), 0)


@inlined
def _steady(drift_axis: Array, axes: Array, values: Array, first: int) -> Vector:
    """Return the Ω of the drift and the steady terms, for the rows from `first` on."""
    return bloch_segment.add_axes(_axis(drift_axis, 0), axes, values, row_layout(values, first), 0)


@helper
def _fill_omegas(
    base: Vector, axes: Array, values: Array, first: int, omegas: Array, slot: int
) -> None:
    """Store `base` plus the varying terms for each segment: as Ω at `slot` 0, or its slope at 3."""
    layout = row_layout(values, first)
    for at in range(len(omegas) // (6 * WIDTH)):
        omega = bloch_segment.add_axes(base, axes, values, layout, at * len(axes))
        for i in range(3):
            store(omega[i], omegas, 6 * at + slot + i)


@inlined
def _fill_slopes(
    steady_axes: Array, axes: Array, steady: Array, varying: Array, first: int, omegas: Array
) -> None:
    """Store the slope of each segment's Ω, unless `omegas` holds it from the earlier rows."""
    if not first or max(len(steady), len(varying)) > 1:
        zero = broadcast(0.0)
        base = bloch_segment.add_axes(
            (zero, zero, zero), steady_axes, steady, row_layout(steady, first), 0
        )
        _fill_omegas(base, axes, varying, first, omegas, 3)


@kernel
def evolve(
    drift_axis: Array,
    steady_axes: Array,
    axes: Array,
    durations: Array,
    steady: Array,
    steady_slopes: Array,
    varying: Array,
    varying_slopes: Array,
    start: Array,
    save_after: Array,
    pairs: Array,
    rotations: Array,
) -> None:
    """Fill in the `pairs` (rows, saves, 2, 3) and each row's total rotation, `rotations`."""
    omegas = np.empty(6 * WIDTH * len(durations))
    for first in range(0, len(varying), WIDTH):
        _fill_slopes(steady_axes, axes, steady_slopes, varying_slopes, first, omegas)
        _fill_omegas(
            _steady(drift_axis, steady_axes, steady, first), axes, varying, first, omegas, 0
        )
        rotate_forward(omegas, durations, start, save_after, pairs, rotations, first)


@kernel
def pull_back(
    drift_axis: Array,
    steady_axes: Array,
    axes: Array,
    durations: Array,
    steady: Array,
    steady_slopes: Array,
    varying: Array,
    varying_slopes: Array,
    start: Array,
    rotations: Array,
    cotangents: Array,
) -> Array:
    """Return the gradient by `varying`, and replace the final `cotangents` with the initial."""
    omegas = np.empty(6 * WIDTH * len(durations))
    gradient = np.empty_like(varying)
    for first in range(0, len(varying), WIDTH):
        _fill_slopes(steady_axes, axes, steady_slopes, varying_slopes, first, omegas)
        _fill_omegas(
            _steady(drift_axis, steady_axes, steady, first), axes, varying, first, omegas, 0
        )
        rotate_backward(omegas, durations, start, rotations, cotangents, first)
        for at in range(len(durations)):
            d_omega = bloch_segment.load_pair(omegas, at)[0]
            layout = row_layout(gradient, first)
            bloch_segment.scatter_gradient(d_omega, axes, gradient, layout, at * len(axes))
    return gradient


@inlined
def _noise(noise: Array, realization: int, noise_step: int, column: int) -> tuple[Lanes, Lanes]:
    """Return the mean and the tilt of β in a noise time step, for four consecutive realisations."""
    zero = broadcast(0.0)
    layout = row_layout(noise, realization)
    columns = noise.shape[3]
    if not columns:
        return zero, zero
    at = 2 * noise_step * columns + column
    return gather(zero, noise, layout, at), gather(zero, noise, layout, at + columns)


@helper
def _fill_noisy_omegas(
    base: Vector, axes: Array, noisy: NoisyCoefficients, item: int, omegas: Array, gains: Array
) -> None:
    """Store each segment's Ω for the four noise realisations from `item` on.

    `gains` gets the factor 1 + β of each control in each segment. If the unknown is the strength of
    a noise, the slopes of Ω are stored too.
    """
    row, realization = divmod(item, len(noisy.added))
    controls = noisy.controls[row]
    signals = noisy.signals[min(row, len(noisy.signals) - 1)]
    scales = noisy.scales[min(row, len(noisy.scales) - 1)]
    segments, count = controls.shape
    zero = broadcast(0.0)
    for k in range(count):
        mean, tilt = _noise(noisy.gains, realization, 0, k)
        for at in range(segments):
            if noisy.gains.shape[1] > 1:
                mean, tilt = _noise(noisy.gains, realization, noisy.noise_steps[at], k)
            store(mean + 1.0 + noisy.tilts[at] * tilt, gains, at * count + k)
    loaded_step = -1
    means = base
    tilts = base
    for at in range(segments):
        noise_step = min(noisy.noise_steps[at], noisy.added.shape[1] - 1)
        if noise_step != loaded_step:
            loaded_step = noise_step
            means = base
            tilts = (zero, zero, zero)
            for m in range(noisy.added.shape[3]):
                mean, tilt = _noise(noisy.added, realization, noise_step, m)
                scale = scales[0, m] if scales.shape[1] else 1.0
                means = add(means, scale * mean, _axis(axes, count + m))
                tilts = add(tilts, scale * tilt, _axis(axes, count + m))
        omega = add(means, noisy.tilts[at], tilts)
        for k in range(count):
            control = load(zero, gains, at * count + k) * controls[at, k]
            omega = add(omega, control, _axis(axes, k))
        for m in range(signals.shape[1]):
            if signals[at, m] != 0:
                omega = add(omega, signals[at, m], _axis(axes, count + m))
        for i in range(3):
            store(omega[i], omegas, 6 * at + i)
    for m in range(scales.shape[1]):
        if scales[1, m] != 0:
            _fill_noise_slopes(_axis(axes, count + m), scales[1, m], noisy, realization, m, omegas)


@inlined
def _fill_noise_slopes(
    axis: Vector, slope: float, noisy: NoisyCoefficients, realization: int, term: int, omegas: Array
) -> None:
    """Store the slope of each Ω, where the unknown is the strength of the noise on this `term`."""
    for at in range(len(noisy.tilts)):
        noise_step = min(noisy.noise_steps[at], noisy.added.shape[1] - 1)
        mean, tilt = _noise(noisy.added, realization, noise_step, term)
        beta = slope * (mean + noisy.tilts[at] * tilt)
        for i in range(3):
            store(beta * axis[i], omegas, 6 * at + 3 + i)


@kernel
def evolve_realizations(
    drift_axis: Array,
    steady_axes: Array,
    axes: Array,
    durations: Array,
    steady: Array,
    steady_slopes: Array,
    noisy: NoisyCoefficients,
    varying_slopes: Array,
    start: Array,
    save_after: Array,
    pairs: Array,
    rotations: Array,
) -> None:
    """Do what `evolve` does, with one row for each noise realisation in `noisy`."""
    omegas = np.empty(6 * WIDTH * len(durations))
    gains = np.empty(WIDTH * noisy.controls[0].size)
    for first in range(0, len(pairs), WIDTH):
        _fill_slopes(steady_axes, axes, steady_slopes, varying_slopes, first, omegas)
        base = _steady(drift_axis, steady_axes, steady, first)
        _fill_noisy_omegas(base, axes, noisy, noisy.first + first, omegas, gains)
        rotate_forward(omegas, durations, start, save_after, pairs, rotations, first)


@kernel
def pull_back_realizations(
    drift_axis: Array,
    steady_axes: Array,
    axes: Array,
    durations: Array,
    steady: Array,
    steady_slopes: Array,
    noisy: NoisyCoefficients,
    varying_slopes: Array,
    start: Array,
    rotations: Array,
    cotangents: Array,
) -> Array:
    """Return the gradient by the controls, summed over the noise realisations of each row.

    The final `cotangents` are replaced with the initial ones.
    """
    realizations = len(noisy.added)
    segments, count = noisy.controls.shape[1:]
    omegas = np.empty(6 * WIDTH * segments)
    gains = np.empty(WIDTH * segments * count)
    first_row = noisy.first // realizations
    gradient = np.zeros(((noisy.last - 1) // realizations - first_row + 1, segments, count))
    for first in range(0, len(rotations), WIDTH):
        _fill_slopes(steady_axes, axes, steady_slopes, varying_slopes, first, omegas)
        base = _steady(drift_axis, steady_axes, steady, first)
        _fill_noisy_omegas(base, axes, noisy, noisy.first + first, omegas, gains)
        rotate_backward(omegas, durations, start, rotations, cotangents, first)
        total = gradient[(noisy.first + first) // realizations - first_row]
        for k in range(count):
            axis = _axis(axes, k)
            for at in range(segments):
                d_control = dot(bloch_segment.load_pair(omegas, at)[0], axis)
                total[at, k] += reduce_like(0.0, d_control * load(d_control, gains, at * count + k))
    return gradient
