"""The baseline that the paper leaves out: cancel a change of the parameter with the controls."""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array
from qctrl.physics import bloch
from qctrl.problem.problem import Problem
from qctrl.problem.window import WindowScan, scan_pulses


def scan_shifted(problem: Problem, pulse: Array) -> WindowScan | None:
    """F(T)/T when the amplitudes are shifted to cancel each offset, within their bounds.

    For the qubit the shift is u_z − δω/2. It is exact for square pulses whose controls can make up
    the generator; for any other problem there is no such baseline.
    """
    generator = problem.require_one_unknown("shifting a pulse").hamiltonian
    if generator is None or not problem.pulse.constant:
        return None
    target = bloch.coordinates(generator)
    controls = bloch.coordinates(np.array(list(problem.dynamics.controls.values()))).T
    shift = np.linalg.lstsq(controls, target, rcond=None)[0]
    if np.linalg.norm(controls @ shift - target) > 1e-9 * np.linalg.norm(target):
        return None
    shifted = pulse - problem.window_offsets[:, None, None] * shift
    return scan_pulses(problem, np.clip(shifted, *problem.bounds))
