"""The Rabi rate that a problem's bounds allow, and the bounds that a measured Rabi rate sets."""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array
from qctrl.model.pulses import PulseShape
from qctrl.problem.problem import Problem


def drive_controls(problem: Problem) -> list[str]:
    """Return the names of the controls that drive the transition between the two levels."""
    rates = _rabi_rates(problem)
    return [name for name, rate in zip(problem.dynamics.controls, rates, strict=True) if rate]


def stated_rabi_rate(problem: Problem) -> float | None:
    """Return the Rabi rate at the problem's bounds, or None if they are still the default."""
    shape = problem.pulse
    is_default = shape.max_amplitude == PulseShape.model_fields["max_amplitude"].default
    if is_default and shape.max_norm is None:
        return None
    return float(np.max(_rabi_rates(problem) * problem.bounds[1][: problem.control_count])) or None


def with_rabi_rate(problem: Problem, rabi_rate: float) -> PulseShape:
    """Return the problem's pulse shape, with bounds that allow no more than this Rabi rate.

    Lower bounds that the user has set are kept.
    """
    shape = problem.pulse
    stated = stated_rabi_rate(problem)
    rates = _rabi_rates(problem)
    if not rates.any() or (stated is not None and stated <= rabi_rate):
        return shape
    limits = np.array(problem.bounds[1][: problem.control_count])
    limits[rates > 0] = rabi_rate / rates[rates > 0]
    if stated is not None:
        limits = np.minimum(limits, problem.bounds[1][: problem.control_count])
    amplitudes = tuple(limits.tolist()) if np.ptp(limits) else float(limits[0])
    names = drive_controls(problem)
    if len(names) == 1 or (shape.max_norm is None and stated is not None):
        return shape.replace(max_amplitude=amplitudes)
    in_norm = shape.norm_controls or (None if rates.all() else tuple(names))
    norm = rabi_rate / float(rates.max())
    return shape.replace(max_amplitude=amplitudes, max_norm=norm, norm_controls=in_norm)


def _rabi_rates(problem: Problem) -> Array:
    """Return the Rabi rate (controls,) of each control at unit amplitude."""
    return np.array([2 * abs(control[0, 1]) for control in problem.dynamics.controls.values()])
