"""A pulse in the forms that hardware and other programs take."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from qctrl.arrays import Array
from qctrl.errors import InputError, brief, missing_extra
from qctrl.physics.problem import Problem

MAX_SAMPLES = 10_000_000


def waveform(problem: Problem, pulse: Array, rate: float) -> tuple[Array, Array]:
    """The start of each sample, and the controls (samples, controls) at its centre.

    A generator holds a sample until the next one, and the centre is the best value to hold.
    """
    time = problem.time
    if not 1 - 1e-9 <= rate * time.dt <= MAX_SAMPLES / time.steps:
        raise InputError(
            f"sample_rate={brief(rate)} must give at least one sample for each step and at most "
            f"{MAX_SAMPLES:,} in all: from {1 / time.dt:g} to {MAX_SAMPLES / time.total:g}"
        )
    if not math.isclose(rate * time.dt, round(rate * time.dt), rel_tol=1e-9):
        warnings.warn(
            f"sample_rate={brief(rate)} gives {rate * time.dt:.4g} samples for each step, so the "
            "edges of the steps move to the nearest sample",
            stacklevel=3,
        )
    starts = np.arange(round(rate * time.total)) / rate
    steps, fractions = np.divmod((starts + 0.5 / rate) / time.dt, 1)
    return starts, problem.controls_at(
        pulse, np.minimum(steps.astype(int), time.steps - 1), fractions
    )


@dataclass(frozen=True)
class QutipModel:
    """For `qutip.mesolve(m.hamiltonian, m.probe, m.times, m.jumps, options=m.options)`."""

    hamiltonian: Any
    probe: Any
    times: Array
    jumps: list[Any]
    options: dict[str, Any]
    """Keeps the solver from stepping over a short pulse."""


def to_qutip(problem: Problem, pulse: Array, dims: list[int] | None) -> QutipModel:
    try:
        import qutip
    except ImportError:
        raise InputError(missing_extra("Result.to_qutip", "qutip")) from None
    dynamics, time = problem.dynamics, problem.time
    if dims is not None and math.prod(dims) != dynamics.levels:
        raise InputError(f"dims={dims} must multiply to the {dynamics.levels} levels of the system")

    def operator(array: Array) -> Any:
        return qutip.Qobj(array, dims=None if dims is None else [list(dims)] * 2)

    def control(index: int) -> Any:
        def value(t: float) -> float:
            step = min(max(int(t / time.dt), 0), time.steps - 1)
            return float(
                problem.controls_at(pulse, np.array([step]), np.array([t / time.dt - step]))[
                    0, index
                ]
            )

        return value

    terms = [
        [operator(term), control(index)] for index, term in enumerate(dynamics.controls.values())
    ]
    shortest = pulse[:, problem.control_count :].min(initial=time.dt)
    return QutipModel(
        hamiltonian=qutip.QobjEvo([operator(dynamics.hamiltonian), *terms]),
        probe=operator(dynamics.probe),
        times=time.edges,
        jumps=[operator(jump) for jump in dynamics.jump_operators],
        options={
            "method": "vern7",
            "max_step": shortest / 4,
            "atol": 1e-12,
            "rtol": 1e-10,
            "nsteps": 10**7,
        },
    )
