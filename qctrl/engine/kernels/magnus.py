"""Shaped pulses as segments of constant control, accurate to fourth order.

The commutator-free Magnus scheme (Blanes and Moan, 2006) advances a substep h by
exp(h(β L_1 + α L_2)) exp(h(α L_1 + β L_2)), with L_1, L_2 the generator at the two Gauss points and
α, β = 1/4 ± √3/6. Since α + β = 1/2 and L is linear in its coefficients, each factor is half a
substep under constant ones: the methods need nothing new.

Samples are (pulses × controls, points), or have one row if they are the same for all. `ends` counts
the points, and so the segments, up to the end of each step.
"""

import math

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.kernels.lanes import kernel

_GAUSS_POINT = 0.5 - math.sqrt(3) / 6
# A segment's shares of the sample at its own Gauss point, and of that at the other.
_OWN, _OTHER = 0.5 + math.sqrt(3) / 3, 0.5 - math.sqrt(3) / 3
# `at ^ _ONE` is the other Gauss point of the same substep.
_ONE = np.uintp(1)

# The constants of the error estimate, fitted against an ODE solver with a margin.
_ERROR_CONSTANT, _CHANGE_CONSTANT = 2e-4, 4e-4
# The estimate holds once a substep is this many widths long at most, and turns by so many radians.
_MAX_WIDTHS, _MAX_ANGLE = 1 / 0.7, 3.0


@kernel
def subdivide(
    pulses: Array, angles: Array, drift: float, dt: float, sharpness: float, is_shaped: bool,
    change: float, turn: float, multiple: int, allowed: float,
) -> Array:  # fmt: skip
    """The `ends` that give each step of each pulse an error below `allowed`.

    A unit of each control turns the state by one of `angles` in a step, and the rest of the
    generator by `drift`. `sharpness` is the step over the width, for pulses that have no widths.
    The angle of the rest changes by up to `change` in a step, over `turn` radians of its own
    cycle. Substeps come in a `multiple`.
    The leading error is a sum of nested commutators of L and its time derivatives, over n⁴.
    """
    count, ends, total = len(angles), np.empty(pulses.shape[1], np.intp), 0
    for step in range(pulses.shape[1]):
        strongest, sharpest = 0.0, max(sharpness, 1.0)
        for row in range(len(pulses)):
            drive = 0.0
            for k in range(count):
                drive += angles[k] * abs(pulses[row, step, k])
            strongest = max(strongest, drive)
            for k in range(count, pulses.shape[2]):
                sharpest = max(sharpest, dt / pulses[row, step, k])
        angle = strongest + drift
        error = _ERROR_CONSTANT * strongest * sharpest * (angle + sharpest) ** 2 * is_shaped
        error += _CHANGE_CONSTANT * change * (angle + turn) ** 3
        least = max(max(sharpest, turn / 2) / _MAX_WIDTHS, angle / _MAX_ANGLE)
        total += (
            2 * multiple * math.ceil(max(math.sqrt(math.sqrt(error / allowed)), least) / multiple)
        )
        ends[step] = total
    return ends


@kernel
def sample_points(pulses: Array, count: int, ends: Array, dt: float) -> tuple[Array, Array, Array]:
    """Each segment's duration, its point within its step, and the widths there, in steps."""
    shaped = pulses.shape[2] - count
    durations, points = np.empty(ends[-1]), np.empty(ends[-1])
    widths, first = np.empty((max(len(pulses) * shaped, 1), ends[-1])), 0
    for step in range(len(ends)):
        size = 2 / (ends[step] - first)
        for at in range(np.uintp(first), np.uintp(ends[step])):
            within = 1 - _GAUSS_POINT if at & _ONE else _GAUSS_POINT
            durations[at], points[at] = dt * size / 2, size * ((np.intp(at) - first) // 2 + within)
        for row in range(len(widths)):
            width = pulses[row // count, step, count + row % count] / dt if shaped else 1.0
            for at in range(np.uintp(first), np.uintp(ends[step])):
                widths[row, at] = width
        first = ends[step]
    return durations, points, widths


@kernel
def mix(pulses: Array, count: int, ends: Array, envelope: Array) -> Array:
    """The controls (pulses, segments, controls)."""
    controls = np.empty((len(pulses), ends[-1], count))
    for row in range(len(pulses)):
        for k in range(count):
            samples, first = envelope[min(row * count + k, len(envelope) - 1)], 0
            for step in range(len(ends)):
                own, other = _OWN * pulses[row, step, k], _OTHER * pulses[row, step, k]
                for at in range(np.uintp(first), np.uintp(ends[step])):
                    controls[row, at, k] = own * samples[at] + other * samples[at ^ _ONE]
                first = ends[step]
    return controls


@kernel
def pull_back_mix(
    pulses: Array, ends: Array, envelope: Array, by_width: Array, dt: float, by_control: Array
) -> Array:
    """A gradient by the controls as one by the amplitudes and any widths."""
    gradient, count = np.empty(pulses.shape), by_control.shape[2]
    for row in range(len(pulses)):
        for k in range(count):
            line, first = min(row * count + k, len(envelope) - 1), 0
            for step in range(len(ends)):
                of_amplitude = of_width = 0.0
                for at in range(np.uintp(first), np.uintp(ends[step])):
                    share = _OWN * by_control[row, at, k] + _OTHER * by_control[row, at ^ _ONE, k]
                    of_amplitude += share * envelope[line, at]
                    of_width += share * by_width[line, at]
                gradient[row, step, k], first = of_amplitude, ends[step]
                if pulses.shape[2] > count:
                    gradient[row, step, count + k] = of_width * pulses[row, step, k] / dt
    return gradient
