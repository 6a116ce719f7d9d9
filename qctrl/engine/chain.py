"""F and its gradient for a single qubit pulse, with SIMD across time instead of across a batch.

The propagators of eight segments are computed side by side. Chaining them, forward for the states
and backward for the cotangents, is then cheap, and leaves the gradients of all the segments
independent of each other, so that they too are computed eight at a time.
"""

import math
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine import segment as one
from qctrl.engine.lanes import (
    WIDTH,
    gather,
    helper,
    inlined,
    kernel,
    lanes_of,
    largest,
    scatter,
    scratch,
)
from qctrl.engine.segment import Generator, Pair
from qctrl.engine.shaping import GAUSS_POINTS, MIXING, Shaper, substeps_for
from qctrl.engine.taylor import MAX_ORDER, plan
from qctrl.physics.pulses import NARROWEST
from qctrl.physics.qubit_fisher import qfi_and_slopes
from qctrl.problem.problem import Problem

# The pairs kept for each block of segments: the images of the three axes and of the origin, then
# the state before each segment and the cotangent after it.
_ORIGIN, _STATE, _COTANGENT, _SLOTS = 3, 4, 5, 6
# `at ^ _ONE` is the other Gauss point of the same substep.
_ONE = np.uintp(1)
_substeps_for = inlined(substeps_for)


class Chain:
    def __init__(self, problem: Problem, start: Array, shaper: Shaper | None) -> None:
        self._shaper, self._dt, self._limit = shaper, problem.time.dt, problem.safe_amplitude
        self._model, self._rates, self._start = (
            problem.dynamics.generators,
            problem.dynamics.rates,
            start,
        )
        self._durations = np.full((1, 1), self._dt)
        pulse = problem.no_control()
        self._layout = (pulse.shape, pulse.dtype, pulse.strides)

    def gradient(self, pulse: Any) -> tuple[float, Array]:
        """F and its gradient, or NaN for anything but a valid pulse in the engine's own layout.

        Checking the entries in the kernels saves as much time as the rest of the call takes.
        """
        if (
            type(pulse) is not np.ndarray
            or (pulse.shape, pulse.dtype, pulse.strides) != self._layout
        ):
            return math.nan, pulse
        shaper = self._shaper
        if shaper is None:
            return qfi_gradient(self._model, self._start, pulse, self._durations, self._limit)
        substeps, points, widths = sample_points(
            pulse, self._rates, self._dt, shaper.fixed_sharpness, shaper.allowed, self._limit
        )
        if not len(points):
            return math.nan, pulse
        envelope = shaper.shape.envelope(points, widths)
        if envelope.shape != widths.shape:
            envelope = envelope * np.ones_like(widths)
        slope = (
            shaper.shape.width_derivative(points, widths, envelope)
            if shaper.has_widths
            else envelope
        )
        return shaped_qfi_gradient(
            self._model, self._start, pulse, substeps, envelope, slope, self._dt
        )


@inlined
def _read(memory: Array, segment: int, slot: int) -> Pair:
    at = np.uintp(((segment >> 3) * _SLOTS + slot) * 6 * WIDTH + (segment & 7))
    step = np.uintp(WIDTH)
    r = memory[at], memory[at + step], memory[at + step + step]
    at += step + step + step
    return r, (memory[at], memory[at + step], memory[at + step + step])


@inlined
def _write(pair: Pair, memory: Array, segment: int, slot: int) -> None:
    at = ((segment >> 3) * _SLOTS + slot) * 6 * WIDTH + (segment & 7)
    for i in range(3):
        memory[np.uintp(at + i * WIDTH)] = pair[0][i]
        memory[np.uintp(at + (3 + i) * WIDTH)] = pair[1][i]


@inlined
def _block(
    model: Array, m: Generator, damping: float, controls: Array, durations: Array, first: int
) -> tuple[Generator, Generator, int, int, float]:
    """For the segments from `first` on: one part's generators, the parts, the order, one length."""
    zero = lanes_of(0.0)
    a, rotation = one.with_controls(zero, model, m, controls, first, 0)
    length = gather(zero, durations, first, 0)
    parts, order = plan(math.sqrt(largest(rotation * length * length)) + damping * largest(length))
    length = length * (1 / parts)
    return (
        one.scaled(length, a),
        one.scaled(length, one.read_generator(model, 1)),
        parts,
        order,
        length,
    )


@helper
def _propagators(model: Array, controls: Array, durations: Array, memory: Array) -> None:
    zero = lanes_of(0.0)
    nothing = zero, zero, zero
    m, damping = one.uncontrolled(model, zero)
    constants = one.read_generator(model, 0)[3], one.read_generator(model, 1)[3]
    origin_moves = one.dot(constants[0], constants[0]) + one.dot(constants[1], constants[1]) > 0
    for first in range(0, len(controls), WIDTH):
        a, d, parts, order, _ = _block(model, m, damping, controls, durations, first)
        for slot in range(_ORIGIN, -1, -1):
            y = (
                (zero + 1.0 * (slot == 0), zero + 1.0 * (slot == 1), zero + 1.0 * (slot == 2)),
                nothing,
            )
            if slot < _ORIGIN or origin_moves:
                for _ in range(parts):
                    y = one.exponential(a, d, order, y)
            one.store_pair(y, memory, first // WIDTH * _SLOTS + slot)
            # The images of the axes are those of the linear part alone.
            a, d = (a[0], a[1], a[2], nothing), (d[0], d[1], d[2], nothing)


@helper
def _link(segments: int, start: Array, memory: Array) -> float:
    """Fill in the states and the cotangents, and return F."""
    r, s = one.gather_pair(0.0, start, 0, 0)
    for segment in range(segments):
        _write((r, s), memory, segment, _STATE)
        x, y, z = _read(memory, segment, 0), _read(memory, segment, 1), _read(memory, segment, 2)
        origin = _read(memory, segment, _ORIGIN)
        s = one.add_transposed(
            one.add_transposed(origin[1], (x[1], y[1], z[1]), r), (x[0], y[0], z[0]), s
        )
        r = one.add_transposed(origin[0], (x[0], y[0], z[0]), r)
    value, of_r, of_s = qfi_and_slopes(r, s)
    for segment in range(segments - 1, -1, -1):
        _write((of_r, of_s), memory, segment, _COTANGENT)
        x, y, z = _read(memory, segment, 0), _read(memory, segment, 1), _read(memory, segment, 2)
        of_r = one.add_applied(one.apply((x[1], y[1], z[1]), of_s), (x[0], y[0], z[0]), of_r)
        of_s = one.apply((x[0], y[0], z[0]), of_s)
    # Lanes past the end repeat the last segment, and will write its gradient again.
    for segment in range(segments, segments + -segments % WIDTH):
        _write(_read(memory, segments - 1, _STATE), memory, segment, _STATE)
        _write(_read(memory, segments - 1, _COTANGENT), memory, segment, _COTANGENT)
    return value


@helper
def _slopes(
    model: Array, controls: Array, durations: Array, memory: Array, powers: Array,
    waypoints: Array, gradient: Array,
) -> None:  # fmt: skip
    zero = lanes_of(0.0)
    m, damping = one.uncontrolled(model, zero)
    for first in range(0, len(controls), WIDTH):
        a, d, parts, order, length = _block(model, m, damping, controls, durations, first)
        y = one.load_pair(zero, memory, first // WIDTH * _SLOTS + _STATE)
        cotangent = one.load_pair(zero, memory, first // WIDTH * _SLOTS + _COTANGENT)
        _, torque = one.pull_through(zero, a, d, parts, order, y, cotangent, powers, waypoints)
        for k in range(len(model) - 2):
            scatter(one.dot(torque, one.control_axis(model, k)) * length, gradient, first, k)


@kernel
def qfi_gradient(
    model: Array, start: Array, controls: Array, durations: Array, limit: float
) -> tuple[float, Array]:
    """F, and its gradient by `controls` (segments, controls). `durations` is a column, or one row.

    F is NaN if a control is not finite or exceeds `limit`.
    """
    gradient, faults, longest = np.empty_like(controls), 0, 0.0
    for value in controls.ravel():
        faults += not abs(value) <= limit
    if faults:
        return np.nan, gradient
    for value in durations.ravel():
        longest = max(longest, value)
    kept = 6 * _SLOTS * -(-len(controls) // WIDTH)
    memory = scratch(
        kept + 6 * (MAX_ORDER + one.most_parts(model, controls, durations[:0], longest))
    )
    powers, waypoints = memory[kept * WIDTH :], memory[(kept + 6 * MAX_ORDER) * WIDTH :]
    _propagators(model, controls, durations, memory)
    value = _link(len(controls), start, memory)
    _slopes(model, controls, durations, memory, powers, waypoints, gradient)
    return value, gradient


@kernel
def sample_points(
    pulse: Array, rates: Array, dt: float, sharpness: float, allowed: float, limit: float
) -> tuple[Array, Array, Array]:
    """The substeps of each step, their Gauss points, and the widths (controls, points) in steps.

    Unlike in a batch, each step gets only the substeps that it needs itself. There are no points if
    an amplitude exceeds `limit`, or a width is too small, or either is not finite.
    """
    count, substeps = len(rates) - 2, np.empty(len(pulse), np.intp)
    for step in range(len(pulse)):
        for k in range(pulse.shape[1]):
            value = pulse[step, k]
            if not (abs(value) <= limit if k < count else NARROWEST * dt <= value < np.inf):
                return substeps, np.empty(0), np.empty((0, 0))
        drive = 0.0
        for k in range(count):
            drive += dt * rates[2 + k] * abs(pulse[step, k])
        if pulse.shape[1] > count:
            sharpness = dt / pulse[step, count:].min()
        substeps[step] = _substeps_for(drive, dt * rates[0], sharpness, allowed)
    points = np.empty(2 * substeps.sum())
    widths, at = np.ones((count, len(points))), 0
    for step in range(len(pulse)):
        size = 1 / substeps[step]
        for k in range(pulse.shape[1] - count):
            widths[k, at : at + 2 * substeps[step]] = pulse[step, count + k] / dt
        for substep in range(substeps[step]):
            points[at], points[at + 1] = (
                size * (substep + GAUSS_POINTS[0]),
                size * (substep + GAUSS_POINTS[1]),
            )
            at += 2
    return substeps, points, widths


@kernel
def shaped_qfi_gradient(
    model: Array,
    start: Array,
    pulse: Array,
    substeps: Array,
    envelope: Array,
    by_width: Array,
    dt: float,
) -> tuple[float, Array]:
    """`qfi_gradient` of a shaped pulse, from f and ∂f/∂width at its `sample_points`."""
    count, samples = envelope.shape
    controls, durations = np.empty((samples, count)), np.empty((samples, 1))
    own, other = MIXING[0, 0], MIXING[0, 1]
    ends = np.cumsum(2 * substeps)
    for step in range(len(pulse)):
        first = ends[step] - 2 * substeps[step]
        durations[first : ends[step], 0] = dt / (2 * substeps[step])
        for k in range(count):
            for at in range(np.uintp(first), np.uintp(ends[step])):
                controls[at, k] = pulse[step, k] * (
                    own * envelope[k, at] + other * envelope[k, at ^ _ONE]
                )
    value, by_control = qfi_gradient(model, start, controls, durations, np.inf)
    gradient = np.empty_like(pulse)
    for step in range(len(pulse)):
        for k in range(count):
            of_amplitude = of_width = 0.0
            for at in range(np.uintp(ends[step] - 2 * substeps[step]), np.uintp(ends[step])):
                by_sample = own * by_control[at, k] + other * by_control[at ^ _ONE, k]
                of_amplitude += by_sample * envelope[k, at]
                of_width += by_sample * by_width[k, at]
            gradient[step, k] = of_amplitude
            if pulse.shape[1] > count:
                gradient[step, count + k] = of_width * pulse[step, k] / dt
    return value, gradient
