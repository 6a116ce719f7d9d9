"""The limits beyond which a problem or a pulse is refused. All are dimensionless."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from qctrl.core.arrays import Array, Sparse
from qctrl.core.errors import InputError, brief
from qctrl.core.registry import name_of
from qctrl.model.pulses import MIN_WIDTH_IN_STEPS
from qctrl.parsing.coefficients import TIME
from qctrl.problem.protocols import ProblemLike
from qctrl.quantum.matrices import extremes

# The limit on decay rate × T. Nothing is left of the probe long before it.
MAX_DECAY = 1e4
# The limit on the rotation angle over T × levels². Rounding errors and work grow with both.
MAX_ANGLE_TIMES_SIZE = 4e7
# A shaped pulse is resolved in time, with about ten points to the radian.
MAX_SHAPED_ANGLE_TIMES_SIZE = 4e5
# Larger systems rotate faster by nature: a spin j by a factor 2j. So these angles are allowed for
# any number of levels.
MAX_ANGLE = 2e6
MAX_SHAPED_ANGLE = 5e4

# The limit on bandwidth × ΔT. Each step takes about as many substeps.
MAX_LINE_SPEED = 1e3

_MAX_ENTRIES_FOR_NORM = 5000


def check_limits(problem: ProblemLike) -> None:
    """Raise InputError if the noise, drift, controls or window are too strong to simulate."""
    dynamics = problem.dynamics
    total = problem.time.total
    with np.errstate(all="ignore"):
        decay = total * sum(map(_norm_squared, dynamics.drift.jumps))
    if not decay <= MAX_DECAY:
        raise InputError(
            f"{_likely_culprit('noise', problem.noise.model_dump())} gives rate × time.total = "
            f"{decay:.3g}; the limit is {MAX_DECAY:g}. Are both in the same units?"
        )
    rate = dynamics.drift.spread if np.isfinite(dynamics.drift.hamiltonian.data).all() else np.inf
    _check_angle(problem, rate * total, _likely_culprit("system", problem.system.model_dump()))
    _check_time_dependence(problem)
    amplitudes = problem.bounds[1][: problem.control_count]
    _check_amplitudes(
        problem, amplitudes, f"pulse.max_amplitude={brief(problem.pulse.max_amplitude)}"
    )
    if (half_width := problem.window.half_width) is not None:
        unknown = problem.require_one_unknown(f"window.half_width={brief(half_width)}")
        if unknown.is_noise and half_width >= unknown.value:
            raise InputError(
                f"window.half_width={brief(half_width)} must be less than "
                f"{unknown.name}={brief(unknown.value)}"
            )
        angle = half_width * dynamics.rates[1] * total
        _check_angle(problem, angle, f"window.half_width={brief(half_width)}")


def _check_time_dependence(problem: ProblemLike) -> None:
    """Check the limits on signals, the control line and classical noise.

    Also refuse an unknown that the Hamiltonian does not depend on, and too few steps for
    `pulse.zero_ends`.
    """
    dynamics = problem.dynamics
    time = problem.time
    shape = problem.pulse
    fastest = max(dynamics.rates[0], dynamics.signals.frequency) if dynamics.signals.names else 0
    _check_angle(problem, fastest * time.total, "system, by its terms that vary,")
    for unknown, rate in zip(dynamics.unknowns, dynamics.rates[1:], strict=False):
        if not rate:
            raise InputError(
                f"system.parameters.{unknown.name}.value={unknown.value:g} cannot be estimated: "
                "there, the Hamiltonian does not change with it"
            )
    if shape.line is not None and not shape.line.speed * time.dt <= MAX_LINE_SPEED:
        key = (
            "pulse.response" if shape.bandwidth is None else f"pulse.bandwidth={shape.bandwidth:g}"
        )
        raise InputError(
            f"{key} is {shape.line.speed * time.dt:.3g} times as fast as time.dt={time.dt:g}; the "
            f"limit is {MAX_LINE_SPEED:g}, and a line so fast is better left out"
        )
    if shape.zero_ends and time.steps < 3:
        raise InputError(f"pulse.zero_ends=true needs 3 steps or more, but there are {time.steps}")
    if dynamics.ensemble is not None:
        _check_angle(problem, dynamics.ensemble.rate * time.total, "noise, by its classical part,")


def check_pulse(problem: ProblemLike, pulses: Array, subject: str) -> None:
    """Raise InputError if `pulses` (…, steps, columns) are not finite, too strong or too narrow."""
    count = problem.control_count
    if not _bound_on_entries(pulses) <= problem.safe_amplitude:
        if not np.isfinite(pulses).all():
            raise InputError(f"{subject} must be finite, but holds NaN or infinity")
        strongest = np.abs(pulses[..., :count]).reshape(-1, count).max(axis=0)
        _check_amplitudes(
            problem, strongest, f"{subject}, with amplitudes up to {strongest.max():g},"
        )
    if (
        pulses.shape[-1] > count
        and (narrowest := pulses[..., count:].min()) < problem.time.dt * MIN_WIDTH_IN_STEPS * 0.999
    ):
        raise InputError(
            f"{subject} has a width of {narrowest:g}; the least is {MIN_WIDTH_IN_STEPS:g} × time.dt"
        )


def _bound_on_entries(pulses: Array) -> float:
    """Return an upper bound on the absolute values in `pulses`.

    The Euclidean norm is the quickest bound, but for a large array BLAS would start threads.
    """
    if pulses.size < _MAX_ENTRIES_FOR_NORM:
        return math.sqrt(np.vdot(pulses, pulses))
    return float(np.maximum(pulses.max(), -pulses.min()))


def _norm_squared(jump: Sparse) -> float:
    """Return the squared spectral norm of a jump operator, which is its largest decay rate."""
    loss = jump.conj().T @ jump
    return extremes(loss)[1] if np.isfinite(loss.data).all() else np.inf


def _check_amplitudes(problem: ProblemLike, amplitudes: Array, subject: str) -> None:
    """Raise InputError if these constant `amplitudes` (controls,) rotate the state too far."""
    _check_angle(problem, amplitudes @ problem.dynamics.control_rates * problem.time.total, subject)


def max_angle(problem: ProblemLike) -> float:
    """Return the largest rotation angle over T, in radians, that is allowed for this problem."""
    size = problem.dynamics.levels**2
    if (
        problem.pulse.constant
        and problem.pulse.line is None
        and TIME not in problem.dynamics.signals.names
    ):
        return max(MAX_ANGLE_TIMES_SIZE / size, MAX_ANGLE)
    return max(MAX_SHAPED_ANGLE_TIMES_SIZE / size, MAX_SHAPED_ANGLE)


def _check_angle(problem: ProblemLike, angle: float, subject: str) -> None:
    """Raise an InputError that blames `subject` if `angle` exceeds `max_angle`."""
    if not angle <= max_angle(problem):
        raise InputError(
            f"{subject} turns the state by {angle:.3g} rad in time.total="
            f"{brief(problem.time.total)}; the limit is {max_angle(problem):.3g} for "
            f"{problem.dynamics.levels} levels and pulse={name_of(problem.pulse)}. "
            "Check the units, or move to a rotating frame"
        )


def _likely_culprit(group: str, fields: dict[str, Any]) -> str:
    """Return `key=value` for the largest number in `fields`, or all fields if none is a number."""
    numbers = {key: value for key, value in fields.items() if isinstance(value, float)}
    if not numbers:
        return f"{group}={brief(fields)}"
    key = max(numbers, key=lambda name: abs(numbers[name]))
    return f"{group}.{key}={brief(numbers[key])}"
