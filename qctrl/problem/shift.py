"""The baseline that the paper leaves out: cancel a change of the parameter with the controls."""

from __future__ import annotations

from qctrl.core.arrays import Array
from qctrl.problem.problem import Problem
from qctrl.problem.window import WindowScan, scan_pulses


def scan_shifted(problem: Problem, pulse: Array) -> WindowScan | None:
    """Return the window scan with the amplitudes shifted, within bounds, to cancel each offset.

    For the qubit the shift is u_z − δω/2. It is exact for square pulses whose controls can make up
    the generator; any other problem has no such baseline, and gives None.
    """
    unknown = problem.require_one_unknown("shifting a pulse")
    is_plain = (
        problem.pulse.constant and problem.pulse.line is None and not problem.dynamics.sources
    )
    if unknown.is_noise or unknown.name in problem.dynamics.signals.names or not is_plain:
        return None
    shift, residual = problem.dynamics.amplitudes_for(unknown.term)
    if residual > 1e-9:
        return None
    shifted = pulse - problem.window_offsets[:, None, None] * shift
    return scan_pulses(problem, problem.confined(shifted))
