"""The compiled path for one qubit and one parameter, with SIMD across the batch."""

import math

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine import segment as one
from qctrl.engine.lanes import (
    Number,
    gather,
    helper,
    kernel,
    largest,
    scatter,
    scratch,
    width_of,
    zero_for,
)
from qctrl.engine.taylor import MAX_ORDER, plan
from qctrl.physics.dynamics import Dynamics


def prepare(dynamics: Dynamics) -> Array:
    """The `model` argument of the kernels."""
    return dynamics.generators


@helper
def _forward(
    zero: Number, first: int, model: Array, controls: Array, offsets: Array, duration: float,
    start: Array, stride: int, states: Array,
) -> None:  # fmt: skip
    m, damping = one.uncontrolled(model, gather(zero, offsets, first, 0))
    y = one.gather_pair(zero, start, first, 0)
    for record in range(states.shape[1] // 6):
        for segment in range(record * stride, (record + 1) * stride):
            a, rotation = one.with_controls(zero, model, m, controls, first, segment)
            parts, order = plan(duration * (math.sqrt(largest(rotation)) + damping))
            a, d = (
                one.scaled(duration / parts, a),
                one.scaled(duration / parts, one.read_generator(model, 1)),
            )
            for _ in range(parts):
                y = one.exponential(a, d, order, y)
        one.scatter_pair(y, states, first, 6 * record)


@helper
def _backward(
    zero: Number, first: int, model: Array, controls: Array, offsets: Array, duration: float,
    start: Array, states: Array, cotangents: Array, gradient: Array, powers: Array,
    waypoints: Array,
) -> None:  # fmt: skip
    count = len(model) - 2
    m, damping = one.uncontrolled(model, gather(zero, offsets, first, 0))
    cotangent = one.gather_pair(zero, cotangents, first, 0)
    for segment in range(states.shape[1] // 6 - 1, -1, -1):
        a, rotation = one.with_controls(zero, model, m, controls, first, segment)
        parts, order = plan(duration * (math.sqrt(largest(rotation)) + damping))
        a, d = (
            one.scaled(duration / parts, a),
            one.scaled(duration / parts, one.read_generator(model, 1)),
        )
        if segment:
            y = one.gather_pair(zero, states, first, 6 * (segment - 1))
        else:
            y = one.gather_pair(zero, start, first, 0)
        cotangent, torque = one.pull_through(
            zero, a, d, parts, order, y, cotangent, powers, waypoints
        )
        for k in range(count):
            slope = one.dot(torque, one.control_axis(model, k)) * (duration / parts)
            scatter(slope, gradient, first, segment * count + k)
    one.scatter_pair(cotangent, cotangents, first, 0)


@kernel
def propagate(
    wide: bool | None, model: Array, controls: Array, offsets: Array, duration: float,
    start: Array, stride: int,
) -> Array:  # fmt: skip
    """See `Engine.propagate`."""
    zero, segments = zero_for(wide), controls.shape[1] // (len(model) - 2)
    states = np.empty((len(controls), 6 * (segments // stride)))
    for first in range(0, len(controls), width_of(zero)):
        _forward(zero, first, model, controls, offsets, duration, start, stride, states)
    return states


@kernel
def pull_back(
    wide: bool | None, model: Array, controls: Array, offsets: Array, duration: float,
    start: Array, states: Array, cotangents: Array,
) -> Array:  # fmt: skip
    """See `Engine.pull_back`."""
    zero, gradient = zero_for(wide), np.empty_like(controls)
    path = (model, controls, offsets, duration, start, states, cotangents, gradient)
    memory = scratch(6 * MAX_ORDER), scratch(6 * one.most_parts(model, controls, offsets, duration))
    for first in range(0, len(controls), width_of(zero)):
        _backward(zero, first, *path, *memory)
    return gradient
