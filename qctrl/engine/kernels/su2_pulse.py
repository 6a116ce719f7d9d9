"""Whole pulses for a qubit without jumps: Ω from the coefficients, and gradients back to those.

`fixed` has the Ω of the drift, and `steady_axes` and `axes` that of each other term. The remaining
arguments are those of `Segments`. Writing out the coefficients of an ensemble would take longer
than the rotations, so its members go straight from their `NoisyCoefficients` into the lanes.
"""

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.kernels import bloch_segment as one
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
    return one.gather_vector(axes, (3 * term, 0, 1), 0)


@inlined
def _steady(fixed: Array, axes: Array, values: Array, first: int) -> Vector:
    return one.add_axes(_axis(fixed, 0), axes, values, row_layout(values, first), 0)


@helper
def _of_rows(
    base: Vector, axes: Array, values: Array, first: int, omegas: Array, slot: int
) -> None:
    place = row_layout(values, first)
    for at in range(len(omegas) // (6 * WIDTH)):
        omega = one.add_axes(base, axes, values, place, at * len(axes))
        for i in range(3):
            store(omega[i], omegas, 6 * at + slot + i)


@inlined
def _slopes(
    steady_axes: Array, axes: Array, steady: Array, varying: Array, first: int, omegas: Array
) -> None:
    """They are seldom new after the first rows."""
    if not first or max(len(steady), len(varying)) > 1:
        zero = broadcast(0.0)
        base = one.add_axes((zero, zero, zero), steady_axes, steady, row_layout(steady, first), 0)
        _of_rows(base, axes, varying, first, omegas, 3)


@kernel
def evolve(
    fixed: Array, steady_axes: Array, axes: Array, durations: Array, steady: Array,
    steady_slopes: Array, varying: Array, varying_slopes: Array, start: Array, save_after: Array,
    pairs: Array, whole: Array,
) -> None:  # fmt: skip
    omegas = np.empty(6 * WIDTH * len(durations))
    for first in range(0, len(varying), WIDTH):
        _slopes(steady_axes, axes, steady_slopes, varying_slopes, first, omegas)
        _of_rows(_steady(fixed, steady_axes, steady, first), axes, varying, first, omegas, 0)
        rotate_forward(omegas, durations, start, save_after, pairs, whole, first)


@kernel
def pull_back(
    fixed: Array, steady_axes: Array, axes: Array, durations: Array, steady: Array,
    steady_slopes: Array, varying: Array, varying_slopes: Array, start: Array, whole: Array,
    cotangents: Array,
) -> Array:  # fmt: skip
    omegas, gradient = np.empty(6 * WIDTH * len(durations)), np.empty_like(varying)
    for first in range(0, len(varying), WIDTH):
        _slopes(steady_axes, axes, steady_slopes, varying_slopes, first, omegas)
        _of_rows(_steady(fixed, steady_axes, steady, first), axes, varying, first, omegas, 0)
        rotate_backward(omegas, durations, start, whole, cotangents, first)
        for at in range(len(durations)):
            by_omega, place = one.load_pair(omegas, at)[0], row_layout(gradient, first)
            one.scatter_gradient(by_omega, axes, gradient, place, at * len(axes))
    return gradient


@inlined
def _noise(noise: Array, realization: int, noise_step: int, column: int) -> tuple[Lanes, Lanes]:
    """The mean and the tilt of β in a cell, for four members from this one on."""
    zero, place, columns = broadcast(0.0), row_layout(noise, realization), noise.shape[3]
    if not columns:
        return zero, zero
    at = 2 * noise_step * columns + column
    return gather(zero, noise, place, at), gather(zero, noise, place, at + columns)


@helper
def _of_realizations(
    base: Vector, axes: Array, spread: NoisyCoefficients, item: int, omegas: Array, gains: Array
) -> None:
    """`gains` gets the factor 1 + β of each control in each segment."""
    row, realization = divmod(item, len(spread.added))
    controls, signals = spread.controls[row], spread.signals[min(row, len(spread.signals) - 1)]
    (segments, count), zero = controls.shape, broadcast(0.0)
    for k in range(count):
        mean, tilt = _noise(spread.gains, realization, 0, k)
        for at in range(segments):
            if spread.gains.shape[1] > 1:
                mean, tilt = _noise(spread.gains, realization, spread.noise_steps[at], k)
            store(mean + 1.0 + spread.tilts[at] * tilt, gains, at * count + k)
    known, means, tilts = -1, base, base
    for at in range(segments):
        noise_step = min(spread.noise_steps[at], spread.added.shape[1] - 1)
        if noise_step != known:
            known, means, tilts = noise_step, base, (zero, zero, zero)
            for m in range(spread.added.shape[3]):
                mean, tilt = _noise(spread.added, realization, noise_step, m)
                means = add(means, mean, _axis(axes, count + m))
                tilts = add(tilts, tilt, _axis(axes, count + m))
        omega = add(means, spread.tilts[at], tilts)
        for k in range(count):
            control = load(zero, gains, at * count + k) * controls[at, k]
            omega = add(omega, control, _axis(axes, k))
        for m in range(signals.shape[1]):
            if signals[at, m] != 0:
                omega = add(omega, signals[at, m], _axis(axes, count + m))
        for i in range(3):
            store(omega[i], omegas, 6 * at + i)


@kernel
def evolve_realizations(
    fixed: Array, steady_axes: Array, axes: Array, durations: Array, steady: Array,
    steady_slopes: Array, spread: NoisyCoefficients, varying_slopes: Array, start: Array, save_after: Array,
    pairs: Array, whole: Array,
) -> None:  # fmt: skip
    omegas, gains = np.empty(6 * WIDTH * len(durations)), np.empty(WIDTH * spread.controls[0].size)
    for first in range(0, len(pairs), WIDTH):
        _slopes(steady_axes, axes, steady_slopes, varying_slopes, first, omegas)
        base = _steady(fixed, steady_axes, steady, first)
        _of_realizations(base, axes, spread, spread.first + first, omegas, gains)
        rotate_forward(omegas, durations, start, save_after, pairs, whole, first)


@kernel
def pull_back_realizations(
    fixed: Array, steady_axes: Array, axes: Array, durations: Array, steady: Array,
    steady_slopes: Array, spread: NoisyCoefficients, varying_slopes: Array, start: Array, whole: Array,
    cotangents: Array,
) -> Array:  # fmt: skip
    """The gradient by the controls, summed for each row that these members belong to."""
    realizations, (segments, count) = len(spread.added), spread.controls.shape[1:]
    omegas, gains = np.empty(6 * WIDTH * segments), np.empty(WIDTH * segments * count)
    top = spread.first // realizations
    gradient = np.zeros(((spread.last - 1) // realizations - top + 1, segments, count))
    for first in range(0, len(whole), WIDTH):
        _slopes(steady_axes, axes, steady_slopes, varying_slopes, first, omegas)
        base = _steady(fixed, steady_axes, steady, first)
        _of_realizations(base, axes, spread, spread.first + first, omegas, gains)
        rotate_backward(omegas, durations, start, whole, cotangents, first)
        total = gradient[(spread.first + first) // realizations - top]
        for k in range(count):
            axis = _axis(axes, k)
            for at in range(segments):
                by_control = dot(one.load_pair(omegas, at)[0], axis)
                total[at, k] += reduce_like(
                    0.0, by_control * load(by_control, gains, at * count + k)
                )
    return gradient
