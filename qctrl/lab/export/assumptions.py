"""What a design takes for granted beyond its waveform: a prepared probe, or a readout axis."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qctrl.core.arrays import Array
from qctrl.problem.result import Result
from qctrl.quantum import bloch

# An operator counts as diagonal if its other entries are below this.
_TOLERANCE = 0.02


def unplayed_assumptions(result: Result) -> Iterator[str]:
    """Yield a sentence for a probe that is not a level, and for a readout that is not of levels.

    A laser prepares and reads the levels of the basis. Anything else takes pulses of its own.
    """
    problem = result.problem
    probe = problem.dynamics.probe
    is_qubit = problem.dynamics.levels == 2
    if not _is_diagonal(probe):
        which = f"along {_direction(probe)}" if is_qubit else "in a superposition"
        advice = "system.probe=[1,0]" if is_qubit else "a single level as system.probe"
        yield (
            f"the design assumes a probe {which}, which the waveform does not prepare; play that "
            f"preparation just before it, or design the whole shot with {advice}"
        )
    elif is_qubit and probe[1, 1].real > probe[0, 0].real:
        yield "the design assumes a probe in |1⟩, and not in |0⟩; the waveform does not prepare it"
    fixed = problem.ideal_measurement
    advice = "objective=cfi objective.povm=Z" if is_qubit else "objective=cfi and your readout"
    if fixed is None and len(problem.unknown_values) > 1:
        yield (
            "the design assumes the best readout, which the waveform does not turn into one of the "
            f"levels; design the whole shot with {advice}"
        )
        return
    measurement = fixed or result.measurement
    if not _is_diagonal(measurement.generic_observable):
        which = f"along {_direction(measurement.effects[0])}" if is_qubit else "in another basis"
        yield (
            f"the design assumes a readout {which}, which the waveform does not turn into one of "
            f"the levels; play that rotation just after it, or design the whole shot with {advice}"
        )


def _is_diagonal(operators: Array) -> bool:
    return bool(np.abs(operators * (1 - np.eye(operators.shape[-1]))).max() < _TOLERANCE)


def _direction(operator: Array) -> str:
    """Return the unit Bloch vector of a qubit's operator as text."""
    vector = bloch.coordinates(operator)
    vector = np.round(vector / (np.linalg.norm(vector) or 1), 2) + 0.0
    return "(" + ", ".join(f"{component:g}" for component in vector) + ")"
