"""Kernels that turn shaped pulses into segments of constant control, accurate to fourth order.

The commutator-free Magnus scheme (Blanes and Moan, 2006) advances a substep h by

    exp(h(β L_1 + α L_2)) exp(h(α L_1 + β L_2)),    α, β = 1/4 ± √3/6,

with L_1, L_2 the generator at the two Gauss points. Since α + β = 1/2 and L is linear in its
coefficients, each factor is half a substep under constant coefficients, which any propagator can
solve.

Samples are (pulses × controls, points), or have one row if they are the same for all. `ends` counts
the points, and so the segments, up to the end of each step. `count` is the number of controls.
"""

import math

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.kernels.lanes import kernel

_GAUSS_POINT = 0.5 - math.sqrt(3) / 6
# A segment weights the samples at its nearer and its farther Gauss point by these.
_NEAR = 0.5 + math.sqrt(3) / 3
_FAR = 0.5 - math.sqrt(3) / 3
# `at ^ _ONE` is the other Gauss point of the same substep.
_ONE = np.uintp(1)

# The constants of the error estimate, fitted against an ODE solver with a margin.
_ERROR_CONSTANT = 2e-4
_CHANGE_CONSTANT = 4e-4
# The estimate holds once a substep is this many widths long at most, and turns by so many radians.
_MAX_WIDTHS = 1 / 0.7
_MAX_ANGLE = 3.0


@kernel
def subdivide(
    pulses: Array,
    angles: Array,
    drift: float,
    dt: float,
    sharpness: float,
    is_shaped: bool,
    change: float,
    signal_phase: float,
    multiple: int,
    tolerance: float,
) -> Array:
    """Return the `ends` (steps,) that give each step of each pulse an error below `tolerance`.

    In one step, a unit of each control rotates the state by one of `angles`, and the rest of the
    generator rotates it by `drift`. `sharpness` is the step over the width, for pulses that have no
    widths. The angle of the rest changes by up to `change` in a step, while the phase of the
    signals advances by `signal_phase`. The number of substeps is a multiple of `multiple`.

    The leading error of n substeps is a sum of nested commutators of L and its time derivatives,
    over n⁴.
    """
    count = len(angles)
    ends = np.empty(pulses.shape[1], np.intp)
    total = 0
    for step in range(pulses.shape[1]):
        strongest = 0.0
        sharpest = max(sharpness, 1.0)
        for row in range(len(pulses)):
            drive = 0.0
            for k in range(count):
                drive += angles[k] * abs(pulses[row, step, k])
            strongest = max(strongest, drive)
            for k in range(count, pulses.shape[2]):
                sharpest = max(sharpest, dt / pulses[row, step, k])
        angle = strongest + drift
        error = _ERROR_CONSTANT * strongest * sharpest * (angle + sharpest) ** 2 * is_shaped
        error += _CHANGE_CONSTANT * change * (angle + signal_phase) ** 3
        min_substeps = max(max(sharpest, signal_phase / 2) / _MAX_WIDTHS, angle / _MAX_ANGLE)
        substeps = max(math.sqrt(math.sqrt(error / tolerance)), min_substeps)
        total += 2 * multiple * math.ceil(substeps / multiple)
        ends[step] = total
    return ends


@kernel
def sample_points(pulses: Array, count: int, ends: Array, dt: float) -> tuple[Array, Array, Array]:
    """Return each segment's duration, its Gauss point within its step, and the widths there.

    The points and the widths are in units of a step.
    """
    shaped = pulses.shape[2] - count
    durations = np.empty(ends[-1])
    points = np.empty(ends[-1])
    widths = np.empty((max(len(pulses) * shaped, 1), ends[-1]))
    first = 0
    for step in range(len(ends)):
        size = 2 / (ends[step] - first)
        for at in range(np.uintp(first), np.uintp(ends[step])):
            within = 1 - _GAUSS_POINT if at & _ONE else _GAUSS_POINT
            durations[at] = dt * size / 2
            points[at] = size * ((np.intp(at) - first) // 2 + within)
        for row in range(len(widths)):
            width = pulses[row // count, step, count + row % count] / dt if shaped else 1.0
            for at in range(np.uintp(first), np.uintp(ends[step])):
                widths[row, at] = width
        first = ends[step]
    return durations, points, widths


@kernel
def mix(pulses: Array, count: int, ends: Array, envelope: Array) -> Array:
    """Return the controls (pulses, segments, controls), from the samples of the `envelope`."""
    controls = np.empty((len(pulses), ends[-1], count))
    for row in range(len(pulses)):
        for k in range(count):
            samples = envelope[min(row * count + k, len(envelope) - 1)]
            first = 0
            for step in range(len(ends)):
                near = _NEAR * pulses[row, step, k]
                far = _FAR * pulses[row, step, k]
                for at in range(np.uintp(first), np.uintp(ends[step])):
                    controls[row, at, k] = near * samples[at] + far * samples[at ^ _ONE]
                first = ends[step]
    return controls


@kernel
def pull_back_mix(
    pulses: Array,
    ends: Array,
    envelope: Array,
    envelope_by_width: Array,
    dt: float,
    d_controls: Array,
) -> Array:
    """Backpropagate a gradient from the controls to the pulses' amplitudes and any widths."""
    gradient = np.empty(pulses.shape)
    count = d_controls.shape[2]
    for row in range(len(pulses)):
        for k in range(count):
            sample_row = min(row * count + k, len(envelope) - 1)
            first = 0
            for step in range(len(ends)):
                d_amplitude = d_width = 0.0
                for at in range(np.uintp(first), np.uintp(ends[step])):
                    d_sample = _NEAR * d_controls[row, at, k] + _FAR * d_controls[row, at ^ _ONE, k]
                    d_amplitude += d_sample * envelope[sample_row, at]
                    d_width += d_sample * envelope_by_width[sample_row, at]
                gradient[row, step, k] = d_amplitude
                first = ends[step]
                if pulses.shape[2] > count:
                    gradient[row, step, count + k] = d_width * pulses[row, step, k] / dt
    return gradient
