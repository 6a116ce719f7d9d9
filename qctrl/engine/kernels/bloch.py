"""Whole pulses for a qubit. The lanes are four rows of a batch or, for one row, four segments.

`terms` has a `Generator` in each row, for the drift and then each steady term. `axes` has the Ω of
each varying term. The other arguments are those of `Segments`.
"""

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.kernels import bloch_segment as one
from qctrl.engine.kernels.bloch_segment import (
    Pair,
    Segment,
    Sensitivity,
    Steady,
    gather_pair,
    load_pair,
)
from qctrl.engine.kernels.lanes import (
    WIDTH,
    broadcast,
    gather,
    inlined,
    kernel,
    load,
    max_lane,
    row_layout,
    store,
)
from qctrl.engine.kernels.vectors import Vector, add_applied, add_transposed, apply, dot
from qctrl.metrology.qubit_fisher import qfi_and_slopes


@inlined
def _store(pair: Pair, memory: Array, slot: int) -> None:
    for i in range(3):
        store(pair[0][i], memory, 6 * slot + i)
        store(pair[1][i], memory, 6 * slot + 3 + i)


@inlined
def _steady(terms: Array, values: Array, slopes: Array, first: int) -> Steady:
    at, slopes_at = row_layout(values, first), row_layout(slopes, first)
    return one.steady_generator(terms, values, at, slopes, slopes_at)


@inlined
def _of_rows(
    fixed: Steady, axes: Array, durations: Array, varying: Array, slopes: Array, first: int, at: int
) -> tuple[Segment, Sensitivity]:
    column = at * len(axes)
    omega = one.add_axes(fixed[0][2], axes, varying, row_layout(varying, first), column)
    omega_slope = one.add_axes(fixed[1][2], axes, slopes, row_layout(slopes, first), column)
    return one.prepare_segment(fixed, (omega, omega_slope), broadcast(load(0.0, durations, at)))


@kernel
def evolve(
    terms: Array, axes: Array, durations: Array, steady: Array, steady_slopes: Array,
    varying: Array, varying_slopes: Array, start: Array, save_after: Array, pairs: Array,
) -> None:  # fmt: skip
    """Fill in the `pairs` after as many segments as each of `save_after`."""
    fixed = _steady(terms, steady, steady_slopes, 0)
    for first in range(0, len(varying), WIDTH):
        # While learning, there is one segment, which takes no longer than this would.
        if first and max(len(steady), len(steady_slopes)) > 1:
            fixed = _steady(terms, steady, steady_slopes, first)
        y, done = gather_pair(start, first), 0
        for record in range(len(save_after)):
            for at in range(done, save_after[record]):
                segment, _ = _of_rows(fixed, axes, durations, varying, varying_slopes, first, at)
                y = one.advance(fixed, segment, y)
            done = save_after[record]
            one.scatter_pair(y, pairs, row_layout(pairs, first), 6 * record)


# A gradient takes three passes, each short enough for the processor to overlap its turns: prepare
# the segments, go forward, and come back. The tape has these pairs for each segment, and for one
# row also the cotangent after it, and the images of the three axes and of the origin.
_SEGMENT, _SENSITIVITY, _STATE, _SLOTS = 0, 2, 5, 6
_COTANGENT, _AXES, _ORIGIN, _SINGLE_ROW_SLOTS = 6, 7, 10, 11


@inlined
def _keep(segment: Segment, sensitivity: Sensitivity, tape: Array, block: int) -> None:
    for i in range(2):
        _store(segment[i], tape, block + _SEGMENT + i)
    for i in range(3):
        _store(sensitivity[i], tape, block + _SENSITIVITY + i)


@inlined
def _segment(tape: Array, block: int) -> Segment:
    return load_pair(tape, block + _SEGMENT), load_pair(tape, block + _SEGMENT + 1)


@inlined
def _pull_back(fixed: Steady, tape: Array, block: int, cotangent: Pair) -> tuple[Pair, Vector]:
    at = block + _SENSITIVITY
    sensitivity = load_pair(tape, at), load_pair(tape, at + 1), load_pair(tape, at + 2)
    y = load_pair(tape, block + _STATE)
    return one.pull_back(fixed, _segment(tape, block), sensitivity, y, cotangent)


@inlined
def _read(memory: Array, at: int, step: int) -> Pair:
    r = load(0.0, memory, at), load(0.0, memory, at + step), load(0.0, memory, at + 2 * step)
    at += 3 * step
    s = load(0.0, memory, at), load(0.0, memory, at + step), load(0.0, memory, at + 2 * step)
    return r, s


@inlined
def _write(pair: Pair, memory: Array, at: int, step: int) -> None:
    for i in range(3):
        store(pair[0][i], memory, at + i * step)
        store(pair[1][i], memory, at + (3 + i) * step)


@kernel
def gradient_of_rows(
    terms: Array, axes: Array, durations: Array, steady: Array, steady_slopes: Array,
    varying: Array, varying_slopes: Array, start: Array, values: Array, gradient: Array,
    cotangents: Array,
) -> None:  # fmt: skip
    """Fill in the `gradient` by `varying`, and turn the `cotangents` of the end into the start's.

    If there is room in `values`, it gets F, and the cotangents of the end are those of F.
    """
    segments = len(durations)
    tape = np.empty(6 * WIDTH * _SLOTS * segments)
    for first in range(0, len(varying), WIDTH):
        fixed, y = _steady(terms, steady, steady_slopes, first), gather_pair(start, first)
        for at in range(segments):
            segment, sensitivity = _of_rows(
                fixed, axes, durations, varying, varying_slopes, first, at
            )
            _keep(segment, sensitivity, tape, at * _SLOTS)
        for block in range(0, segments * _SLOTS, _SLOTS):
            _store(y, tape, block + _STATE)
            y = one.advance(fixed, _segment(tape, block), y)
        if len(values):
            one.scatter_pair(y, cotangents, row_layout(cotangents, first), 0)
            for row in range(first, min(first + WIDTH, len(values))):
                values[row], of_r, of_s = qfi_and_slopes(*_read(cotangents, 6 * row, 1))
                _write((of_r, of_s), cotangents, 6 * row, 1)
        cotangent, place = gather_pair(cotangents, first), row_layout(gradient, first)
        for at in range(segments - 1, -1, -1):
            cotangent, torque = _pull_back(fixed, tape, at * _SLOTS, cotangent)
            one.scatter_gradient(torque, axes, gradient, place, at * len(axes))
        one.scatter_pair(cotangent, cotangents, row_layout(cotangents, first), 0)


@inlined
def _noise_step(segment: int, slot: int) -> int:
    return ((segment >> 2) * _SINGLE_ROW_SLOTS + slot) * 6 * WIDTH + (segment & 3)


@inlined
def _images(tape: Array, segment: int) -> Pair:
    """The transposed propagator, and its derivative."""
    x, y = (
        _read(tape, _noise_step(segment, _AXES), WIDTH),
        _read(tape, _noise_step(segment, _AXES + 1), WIDTH),
    )
    z = _read(tape, _noise_step(segment, _AXES + 2), WIDTH)
    return (x[0], y[0], z[0]), (x[1], y[1], z[1])


@inlined
def _keep_images(fixed: Steady, tape: Array, block: int, origin_moves: bool) -> None:
    zero, segment = broadcast(0.0), _segment(tape, block)
    a, d = one.matrices_of(fixed, segment)
    for i in range(3):  # The velocities come first.
        _store(((a[0][i], a[1][i], a[2][i]), (d[0][i], d[1][i], d[2][i])), tape, block + _AXES + i)
    _store((fixed[0][3], fixed[1][3]), tape, block + _ORIGIN)
    for i in range(3 + origin_moves):
        y = (
            (zero + 1.0 * (i == 0), zero + 1.0 * (i == 1), zero + 1.0 * (i == 2)),
            (zero, zero, zero),
        )
        image = one.add_motion(y, (a, d), segment, load_pair(tape, block + _AXES + i))
        _store(image, tape, block + _AXES + i)


@kernel
def gradient_of_single_row(
    terms: Array, axes: Array, durations: Array, steady: Array, steady_slopes: Array,
    varying: Array, varying_slopes: Array, start: Array, values: Array, gradient: Array,
    cotangents: Array,
) -> None:  # fmt: skip
    """`gradient_of_rows` for one row, with the propagators of four segments side by side.

    Chaining them is cheap, and leaves the gradients of all segments independent of each other.
    """
    segments, count, zero = len(durations), len(axes), broadcast(0.0)
    blocks, fixed = -(-segments // WIDTH), _steady(terms, steady, steady_slopes, 0)
    tape = np.empty(6 * WIDTH * _SINGLE_ROW_SLOTS * blocks)
    # Lanes past the end get no state or cotangent, and must not hold what is slow to multiply.
    for slot in (_STATE, _COTANGENT):
        _store(
            ((zero, zero, zero), (zero, zero, zero)), tape, (blocks - 1) * _SINGLE_ROW_SLOTS + slot
        )
    for block in range(blocks):
        first = block * WIDTH
        place = first * count, count, segments - first
        omega = one.add_axes(fixed[0][2], axes, varying, place, 0)
        omega_slope = one.add_axes(fixed[1][2], axes, varying_slopes, place, 0)
        duration = gather(zero, durations, (first, 1, segments - first), 0)
        segment, sensitivity = one.prepare_segment(fixed, (omega, omega_slope), duration)
        _keep(segment, sensitivity, tape, block * _SINGLE_ROW_SLOTS)
    origin_moves = max_lane(dot(fixed[0][3], fixed[0][3]) + dot(fixed[1][3], fixed[1][3])) > 0
    for block in range(blocks):
        _keep_images(fixed, tape, block * _SINGLE_ROW_SLOTS, origin_moves)

    r, s = _read(start, 0, 1)
    for at in range(segments):
        _write((r, s), tape, _noise_step(at, _STATE), WIDTH)
        (whole, slope), origin = _images(tape, at), _read(tape, _noise_step(at, _ORIGIN), WIDTH)
        s = add_transposed(add_transposed(origin[1], slope, r), whole, s)
        r = add_transposed(origin[0], whole, r)
    of_r, of_s = _read(cotangents, 0, 1)
    if len(values):
        values[0], of_r, of_s = qfi_and_slopes(r, s)
    for at in range(segments - 1, -1, -1):
        _write((of_r, of_s), tape, _noise_step(at, _COTANGENT), WIDTH)
        whole, slope = _images(tape, at)
        of_r, of_s = add_applied(apply(slope, of_s), whole, of_r), apply(whole, of_s)
    _write((of_r, of_s), cotangents, 0, 1)

    for block in range(blocks):
        at, first = block * _SINGLE_ROW_SLOTS, block * WIDTH
        _, torque = _pull_back(fixed, tape, at, load_pair(tape, at + _COTANGENT))
        one.scatter_gradient(torque, axes, gradient, (first * count, count, segments - first), 0)
