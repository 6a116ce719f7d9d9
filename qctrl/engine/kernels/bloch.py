"""Kernels that evolve and differentiate a qubit's Bloch vector over a whole pulse.

The lanes are four rows of a batch or, for a single row, four segments. `terms` has a `Generator` in
each row, for the drift and then each steady term. `axes` has the Ω of each varying term. The other
arguments are the fields of `Segments`.
"""

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.kernels import bloch_segment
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
def _store_pair(pair: Pair, memory: Array, slot: int) -> None:
    """Store a pair of lanes in a `slot` of `memory`, from which `load_pair` reads it."""
    for i in range(3):
        store(pair[0][i], memory, 6 * slot + i)
        store(pair[1][i], memory, 6 * slot + 3 + i)


@inlined
def _steady(terms: Array, values: Array, slopes: Array, first: int) -> Steady:
    """Return the steady part of the generator for the rows from `first` on."""
    layout = row_layout(values, first)
    slopes_layout = row_layout(slopes, first)
    return bloch_segment.steady_generator(terms, values, layout, slopes, slopes_layout)


@inlined
def _prepare_rows(
    fixed: Steady, axes: Array, durations: Array, varying: Array, slopes: Array, first: int, at: int
) -> tuple[Segment, Sensitivity]:
    """Return segment `at` and its sensitivity, for the rows from `first` on."""
    column = at * len(axes)
    omega = bloch_segment.add_axes(fixed[0][2], axes, varying, row_layout(varying, first), column)
    omega_slope = bloch_segment.add_axes(
        fixed[1][2], axes, slopes, row_layout(slopes, first), column
    )
    return bloch_segment.prepare_segment(
        fixed, (omega, omega_slope), broadcast(load(0.0, durations, at))
    )


@kernel
def evolve(
    terms: Array,
    axes: Array,
    durations: Array,
    steady: Array,
    steady_slopes: Array,
    varying: Array,
    varying_slopes: Array,
    start: Array,
    save_after: Array,
    pairs: Array,
) -> None:
    """Fill in the `pairs` (rows, saves, 2, 3) after each of `save_after` segments."""
    fixed = _steady(terms, steady, steady_slopes, 0)
    for first in range(0, len(varying), WIDTH):
        # Reuse the steady part if all rows share it. While learning there is only one segment,
        # which takes no longer than computing this part.
        if first and max(len(steady), len(steady_slopes)) > 1:
            fixed = _steady(terms, steady, steady_slopes, first)
        y = gather_pair(start, first)
        done = 0
        for save in range(len(save_after)):
            for at in range(done, save_after[save]):
                segment, _ = _prepare_rows(
                    fixed, axes, durations, varying, varying_slopes, first, at
                )
                y = bloch_segment.advance(fixed, segment, y)
            done = save_after[save]
            bloch_segment.scatter_pair(y, pairs, row_layout(pairs, first), 6 * save)


# A gradient takes three passes: preparing the segments, forward and backward. The body of each loop
# is short enough for the processor to overlap its iterations. These are the slots of the pairs that
# the tape holds for each segment.
_SEGMENT = 0
_SENSITIVITY = 2
_STATE = 5
_SLOTS = 6
# For a single row, the tape also holds the cotangent after the segment, and the images of the three
# axes and of the origin.
_COTANGENT = 6
_AXES = 7
_ORIGIN = 10
_SINGLE_ROW_SLOTS = 11


@inlined
def _record_segment(segment: Segment, sensitivity: Sensitivity, tape: Array, block: int) -> None:
    """Store a segment and its sensitivity in the slots of `tape` from `block` on."""
    for i in range(2):
        _store_pair(segment[i], tape, block + _SEGMENT + i)
    for i in range(3):
        _store_pair(sensitivity[i], tape, block + _SENSITIVITY + i)


@inlined
def _load_segment(tape: Array, block: int) -> Segment:
    """Return the segment that `_record_segment` stored at `block`."""
    return load_pair(tape, block + _SEGMENT), load_pair(tape, block + _SEGMENT + 1)


@inlined
def _pull_back(fixed: Steady, tape: Array, block: int, cotangent: Pair) -> tuple[Pair, Vector]:
    """Return the cotangent before the segment at `block`, and the derivative by its Ω."""
    at = block + _SENSITIVITY
    sensitivity = load_pair(tape, at), load_pair(tape, at + 1), load_pair(tape, at + 2)
    y = load_pair(tape, block + _STATE)
    return bloch_segment.pull_back(fixed, _load_segment(tape, block), sensitivity, y, cotangent)


@inlined
def _read_pair(memory: Array, at: int, step: int) -> Pair:
    """Return a pair of floats from the six entries of `memory` that lie `step` apart."""
    r = load(0.0, memory, at), load(0.0, memory, at + step), load(0.0, memory, at + 2 * step)
    at += 3 * step
    s = load(0.0, memory, at), load(0.0, memory, at + step), load(0.0, memory, at + 2 * step)
    return r, s


@inlined
def _write_pair(pair: Pair, memory: Array, at: int, step: int) -> None:
    """Write a pair of floats into six entries of `memory` that lie `step` apart."""
    for i in range(3):
        store(pair[0][i], memory, at + i * step)
        store(pair[1][i], memory, at + (3 + i) * step)


@kernel
def gradient_of_rows(
    terms: Array,
    axes: Array,
    durations: Array,
    steady: Array,
    steady_slopes: Array,
    varying: Array,
    varying_slopes: Array,
    start: Array,
    values: Array,
    gradient: Array,
    cotangents: Array,
) -> None:
    """Fill in the `gradient` by `varying`, and replace the final `cotangents` with the initial.

    If `values` is not empty, it gets the QFI of each row, and the final cotangents are computed
    here as those of the QFI.
    """
    segments = len(durations)
    tape = np.empty(6 * WIDTH * _SLOTS * segments)
    for first in range(0, len(varying), WIDTH):
        fixed = _steady(terms, steady, steady_slopes, first)
        y = gather_pair(start, first)
        for at in range(segments):
            segment, sensitivity = _prepare_rows(
                fixed, axes, durations, varying, varying_slopes, first, at
            )
            _record_segment(segment, sensitivity, tape, at * _SLOTS)
        for block in range(0, segments * _SLOTS, _SLOTS):
            _store_pair(y, tape, block + _STATE)
            y = bloch_segment.advance(fixed, _load_segment(tape, block), y)
        if len(values):
            bloch_segment.scatter_pair(y, cotangents, row_layout(cotangents, first), 0)
            for row in range(first, min(first + WIDTH, len(values))):
                values[row], d_r, d_s = qfi_and_slopes(*_read_pair(cotangents, 6 * row, 1))
                _write_pair((d_r, d_s), cotangents, 6 * row, 1)
        cotangent = gather_pair(cotangents, first)
        layout = row_layout(gradient, first)
        for at in range(segments - 1, -1, -1):
            cotangent, torque = _pull_back(fixed, tape, at * _SLOTS, cotangent)
            bloch_segment.scatter_gradient(torque, axes, gradient, layout, at * len(axes))
        bloch_segment.scatter_pair(cotangent, cotangents, row_layout(cotangents, first), 0)


@inlined
def _tape_index(segment: int, slot: int) -> int:
    """Return where a segment's `slot` starts in the tape of a single row, counted in floats."""
    return ((segment >> 2) * _SINGLE_ROW_SLOTS + slot) * 6 * WIDTH + (segment & 3)


@inlined
def _images(tape: Array, segment: int) -> Pair:
    """Return the transposed propagator of a segment, and its slope."""
    x = _read_pair(tape, _tape_index(segment, _AXES), WIDTH)
    y = _read_pair(tape, _tape_index(segment, _AXES + 1), WIDTH)
    z = _read_pair(tape, _tape_index(segment, _AXES + 2), WIDTH)
    return (x[0], y[0], z[0]), (x[1], y[1], z[1])


@inlined
def _record_images(fixed: Steady, tape: Array, block: int, origin_moves: bool) -> None:
    """Store on the tape where four segments take the three axes and the origin."""
    zero = broadcast(0.0)
    segment = _load_segment(tape, block)
    a, d = bloch_segment.generator_and_slope(fixed, segment)
    # The slots first hold the velocities of the axes and of the origin, and then their images.
    for i in range(3):
        _store_pair(
            ((a[0][i], a[1][i], a[2][i]), (d[0][i], d[1][i], d[2][i])), tape, block + _AXES + i
        )
    _store_pair((fixed[0][3], fixed[1][3]), tape, block + _ORIGIN)
    for i in range(3 + origin_moves):
        y = (
            (zero + 1.0 * (i == 0), zero + 1.0 * (i == 1), zero + 1.0 * (i == 2)),
            (zero, zero, zero),
        )
        image = bloch_segment.add_motion(y, (a, d), segment, load_pair(tape, block + _AXES + i))
        _store_pair(image, tape, block + _AXES + i)


@kernel
def gradient_of_single_row(
    terms: Array,
    axes: Array,
    durations: Array,
    steady: Array,
    steady_slopes: Array,
    varying: Array,
    varying_slopes: Array,
    start: Array,
    values: Array,
    gradient: Array,
    cotangents: Array,
) -> None:
    """Do what `gradient_of_rows` does for a single row, with four segments in the lanes.

    Chaining the segments' propagators is cheap, and leaves the gradients of all segments
    independent of each other.
    """
    segments = len(durations)
    count = len(axes)
    zero = broadcast(0.0)
    blocks = -(-segments // WIDTH)
    fixed = _steady(terms, steady, steady_slopes, 0)
    tape = np.empty(6 * WIDTH * _SINGLE_ROW_SLOTS * blocks)
    # Lanes past the end get no state or cotangent, and must not hold what is slow to multiply.
    for slot in (_STATE, _COTANGENT):
        _store_pair(
            ((zero, zero, zero), (zero, zero, zero)), tape, (blocks - 1) * _SINGLE_ROW_SLOTS + slot
        )
    for block in range(blocks):
        first = block * WIDTH
        layout = first * count, count, segments - first
        omega = bloch_segment.add_axes(fixed[0][2], axes, varying, layout, 0)
        omega_slope = bloch_segment.add_axes(fixed[1][2], axes, varying_slopes, layout, 0)
        duration = gather(zero, durations, (first, 1, segments - first), 0)
        segment, sensitivity = bloch_segment.prepare_segment(fixed, (omega, omega_slope), duration)
        _record_segment(segment, sensitivity, tape, block * _SINGLE_ROW_SLOTS)
    origin_moves = max_lane(dot(fixed[0][3], fixed[0][3]) + dot(fixed[1][3], fixed[1][3])) > 0
    for block in range(blocks):
        _record_images(fixed, tape, block * _SINGLE_ROW_SLOTS, origin_moves)

    # Chain the propagators forward, and then their transposes backward.
    r, s = _read_pair(start, 0, 1)
    for at in range(segments):
        _write_pair((r, s), tape, _tape_index(at, _STATE), WIDTH)
        transposed, slope = _images(tape, at)
        origin = _read_pair(tape, _tape_index(at, _ORIGIN), WIDTH)
        s = add_transposed(add_transposed(origin[1], slope, r), transposed, s)
        r = add_transposed(origin[0], transposed, r)
    d_r, d_s = _read_pair(cotangents, 0, 1)
    if len(values):
        values[0], d_r, d_s = qfi_and_slopes(r, s)
    for at in range(segments - 1, -1, -1):
        _write_pair((d_r, d_s), tape, _tape_index(at, _COTANGENT), WIDTH)
        transposed, slope = _images(tape, at)
        d_r = add_applied(apply(slope, d_s), transposed, d_r)
        d_s = apply(transposed, d_s)
    _write_pair((d_r, d_s), cotangents, 0, 1)

    for block in range(blocks):
        at = block * _SINGLE_ROW_SLOTS
        first = block * WIDTH
        _, torque = _pull_back(fixed, tape, at, load_pair(tape, at + _COTANGENT))
        bloch_segment.scatter_gradient(
            torque, axes, gradient, (first * count, count, segments - first), 0
        )
