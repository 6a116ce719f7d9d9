"""Conversions of a pulse: to a sampled waveform for hardware, and to a model for QuTiP."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from qctrl.core.arguments import check_real
from qctrl.core.arrays import Array, Sparse
from qctrl.core.errors import InputError, brief, missing_extra
from qctrl.core.registry import name_of
from qctrl.problem.problem import Problem

MAX_SAMPLES = 10_000_000
# QuTiP drops entries below 1e-14 from its Liouvillians, which matters over a time longer than this.
_LONG_TIME = 1e3
# Errors of the pulse areas that add up to more radians than this get a warning.
_MAX_ANGLE_ERROR = 0.05
# This many nodes are enough to integrate the narrowest envelope over a step.
_QUADRATURE_NODES = 512


def waveform(problem: Problem, pulse: Array, rate: float) -> tuple[Array, Array]:
    """Return the start time of each sample, and the controls (samples, controls) at its centre.

    A generator holds a sample until the next one, and the centre is the best value to hold.
    """
    check_real("sample_rate", rate)
    time = problem.time
    if not 1 - 1e-9 <= rate * time.dt <= MAX_SAMPLES / time.steps:
        raise InputError(
            f"sample_rate={brief(rate)} must give at least one sample for each step and at most "
            f"{MAX_SAMPLES:,} in all: from {1 / time.dt:g} to {MAX_SAMPLES / time.total:g}"
        )
    starts = np.arange(round(rate * time.total)) / rate
    steps, fractions = np.divmod((starts + 0.5 / rate) / time.dt, 1)
    controls = problem.controls_at(pulse, np.minimum(steps.astype(int), time.steps - 1), fractions)
    if not math.isclose(rate * time.dt, round(rate * time.dt), rel_tol=1e-9):
        warnings.warn(
            f"sample_rate={brief(rate)} gives {rate * time.dt:.4g} samples for each step, so the "
            "edges of the steps move to the nearest sample",
            stacklevel=3,
        )
    elif not problem.pulse.constant:
        _warn_if_shape_is_lost(problem, pulse, controls, rate)
    return starts, controls


def _warn_if_shape_is_lost(problem: Problem, pulse: Array, controls: Array, rate: float) -> None:
    """Warn if the held samples `controls` give the steps other areas than their envelopes have."""
    time = problem.time
    held = controls.reshape(time.steps, -1, problem.control_count).mean(axis=1)
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
    every_step = np.arange(time.steps)
    designed = sum(
        weight / 2 * problem.controls_at(pulse, every_step, np.array([(node + 1) / 2]))
        for node, weight in zip(nodes, weights, strict=True)
    )
    angle = time.dt * np.sum(np.abs(held - designed) @ problem.dynamics.control_rates)
    if angle > _MAX_ANGLE_ERROR:
        share = np.abs(held - designed).max() / np.abs(designed).max()
        warnings.warn(
            f"sample_rate={brief(rate)} is too low for pulse={name_of(problem.pulse)}: with "
            f"{round(rate * time.dt)} for each step, the samples get the pulse areas wrong by "
            f"up to {share:.1%}, and by {angle:.2g} rad in all. The waveform may give far less "
            "information than the pulse; raise the sample rate",
            stacklevel=4,
        )


@dataclass(frozen=True)
class QutipModel:
    """The arguments that replay a pulse in QuTiP.

    For a model `m`, call
    `qutip.mesolve(m.hamiltonian, m.probe, m.times, m.jumps, options=m.options)`.
    """

    hamiltonian: Any
    probe: Any
    times: Array
    jumps: list[Any]
    options: dict[str, Any]
    """Solver options that suit any unit of time, and prevent steps over a short pulse."""


def to_qutip(problem: Problem, pulse: Array, dims: list[int] | None) -> QutipModel:
    """Return the QuTiP model of `problem` under `pulse`, with subsystems of dimensions `dims`."""
    try:
        import qutip
    except ImportError:
        raise InputError(missing_extra("Result.to_qutip", "qutip")) from None
    dynamics = problem.dynamics
    time = problem.time
    if dynamics.sources or problem.pulse.line is not None:
        raise InputError(
            "Result.to_qutip cannot express classical noise, pulse.bandwidth or pulse.response in "
            "one call of mesolve; evaluate the pulse on a problem without them"
        )
    if dims is not None and not (np.ndim(dims) == 1 and math.prod(dims) == dynamics.levels):
        raise InputError(f"dims={dims} must multiply to the {dynamics.levels} levels of the system")

    def operator(array: Any) -> Any:
        return qutip.Qobj(csr_matrix(array), dims=None if dims is None else [list(dims)] * 2)

    def qutip_term(array: Sparse, factor: Callable[[float], float] = lambda t: 1.0) -> list[Any]:
        """Return QuTiP's [operator, coefficient] for `factor`(t) × `array`.

        The size goes into the coefficient, where QuTiP cannot take it for rounding error.
        """
        size = float(abs(array).max()) or 1.0
        return [operator(array / size), lambda t: size * factor(t)]

    def control(index: int) -> Callable[[float], float]:
        def value(t: float) -> float:
            step = min(max(int(t / time.dt), 0), time.steps - 1)
            within = np.array([t / time.dt - step])
            return float(problem.controls_at(pulse, np.array([step]), within)[0, index])

        return value

    def constant(array: Sparse) -> Any:
        return qutip.QobjEvo([qutip_term(array)]) if time.total > _LONG_TIME else operator(array)

    controls = [
        qutip_term(term.hamiltonian, control(k))
        for k, term in enumerate(dynamics.control_terms.values())
    ]
    signals = dynamics.signals

    def signal(index: int) -> Callable[[float], float]:
        return lambda t: float(signals.at(np.clip([t], 0, time.total))[0][0, 0, index])

    controls += [qutip_term(term.hamiltonian, signal(m)) for m, term in enumerate(signals.terms)]
    shortest = min(time.dt, 4 / (signals.frequency or 1 / time.dt))
    longest_step = pulse[:, problem.control_count :].min(initial=shortest) / 4
    return QutipModel(
        hamiltonian=constant(dynamics.drift.hamiltonian) + qutip.QobjEvo(controls),
        probe=operator(dynamics.space.padded(dynamics.probe, axes=2)).to("dense"),
        times=time.edges,
        jumps=[constant(jump) for jump in dynamics.drift.jumps],
        # QuTiP's own Runge-Kutta methods take no step shorter than 1e-15, whatever the units.
        options={
            "method": "dop853",
            "first_step": longest_step / 100,
            "max_step": longest_step,
            "atol": 1e-12,
            "rtol": 1e-10,
            "nsteps": 10**7,
        },
    )
