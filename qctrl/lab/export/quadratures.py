"""Converts between the controls and the envelope I + iQ, for instruments that play only that."""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.registry import name_of
from qctrl.lab.export.instrument import Instrument
from qctrl.problem.problem import Problem

# A control below this share of the largest one is a rounding error.
_ROUNDING = 1e-9


def check_only_iq(
    instrument: Instrument, problem: Problem, controls: Array, iq: tuple[int, int | None]
) -> None:
    """Raise InputError if `controls` (rows, controls) use any control but I and Q."""
    peaks = np.abs(controls).max(axis=0, initial=0)
    for column, name in enumerate(problem.dynamics.control_terms):
        if column not in iq and peaks[column] > _ROUNDING * peaks.max():
            raise InputError(
                f"the pulse uses the control {name}, but instrument={name_of(instrument)} plays "
                f"only I and Q; design the pulse with a pulse.max_amplitude of 0 for {name}, or "
                "choose other controls with instrument.iq, or use instrument=awg"
            )


def envelope(controls: Array, iq: tuple[int, int | None]) -> Array:
    """Return I + iQ for each row of `controls` (rows, controls)."""
    i, q = iq
    return controls[:, i] + 1j * (0 if q is None else controls[:, q])


def as_controls(values: Array, problem: Problem, iq: tuple[int, int | None]) -> Array:
    """Return the controls (rows, controls) whose envelope has these `values`."""
    i, q = iq
    controls = np.zeros((len(values), problem.control_count))
    controls[:, i] = values.real
    if q is not None:
        controls[:, q] = values.imag
    return controls


def runs(values: Array) -> tuple[Array, Array]:
    """Return the length and the value of each run of equal `values`."""
    starts = np.append(0, np.flatnonzero(np.diff(values)) + 1)
    return np.diff(starts, append=len(values)), values[starts]
