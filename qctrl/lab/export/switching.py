"""Finds the pulses that microwave switches can make, and moves their edges onto samples."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.registry import name_of
from qctrl.lab.export.calibration import iq_columns
from qctrl.lab.export.instrument import Instrument
from qctrl.lab.export.quadratures import check_only_iq, envelope
from qctrl.problem.result import Result
from qctrl.problem.sequence_result import SequenceResult

# Amplitudes that differ by less than this share are equal, so six digits state one well enough.
TOLERANCE = 1e-5
# Times that agree to so many decimals of a sample are equal.
_DECIMALS = 4
_REMEDY = "design the pulse with algo=sequence algo.phase_steps=4, or use instrument=awg"


class SwitchedPulses(NamedTuple):
    """Rectangular pulses of one `amplitude`, in order of time. The arrays are (pulses,)."""

    start: Array
    end: Array
    phasor: Array
    """The value of (I + iQ)/`amplitude`, which is 1, i, −1 or −i."""
    amplitude: float


def switched_pulses(instrument: Instrument, result: Result) -> SwitchedPulses:
    """Return the pulses of a result. Raises InputError if switches cannot make them."""
    problem = result.problem
    name = f"instrument={name_of(instrument)}"
    if not problem.pulse.constant:
        raise InputError(
            f"the switches of {name} make only rectangular pulses, but the design has "
            f"pulse={name_of(problem.pulse)}; design it with pulse=square, or use instrument=awg"
        )
    start, end, controls = _rectangles(result)
    iq = iq_columns(instrument, problem)
    check_only_iq(instrument, problem, controls, iq)
    values = envelope(controls, iq)
    amplitude = float(np.abs(values).max(initial=0))
    is_on = np.abs(values) > TOLERANCE * amplitude
    start = start[is_on]
    values = values[is_on] / amplitude
    if (weak := np.flatnonzero(np.abs(values) < 1 - TOLERANCE)).size:
        raise InputError(
            f"the switches of {name} are either off or at full power, but the amplitude is "
            f"{abs(values[weak[0]]):.6g} of its peak at t={start[weak[0]]:g}; {_REMEDY}"
        )
    phasor = np.round(values)
    if (skewed := np.flatnonzero(np.abs(values - phasor) > 2 * TOLERANCE)).size:
        raise InputError(
            f"the switches of {name} make only multiples of 90 degrees, but the phase is "
            f"{np.angle(values[skewed[0]], deg=True):.6g} at t={start[skewed[0]]:g}; {_REMEDY}"
        )
    return SwitchedPulses(start, end[is_on], phasor, amplitude)


def rounded_edges(pulses: SwitchedPulses, sample_rate: float) -> tuple[Array, Array]:
    """Return the sample at which each pulse starts, and the one before which it ends.

    A pulse gets the nearest whole length, and then the nearest centre. So equal pulses stay equal.
    Pulses that touch move as one group, within which each edge is rounded.
    """
    start = pulses.start * sample_rate
    end = pulses.end * sample_rate
    is_first = start - np.append(-np.inf, end[:-1]) > 10.0**-_DECIMALS
    group = np.cumsum(is_first) - 1
    origin = start[is_first][group]
    length = end[np.roll(is_first, -1)][group] - origin
    rounded_origin = _nearest(origin + (length - _nearest(length)) / 2)
    return rounded_origin + _nearest(start - origin), rounded_origin + _nearest(end - origin)


def _rectangles(result: Result) -> tuple[Array, Array, Array]:
    """Return the starts, the ends and the controls (rectangles, controls) of a square pulse."""
    if isinstance(result, SequenceResult):
        # The table is exact, whereas a step has only the mean of a pulse that covers it in part.
        table = result.table
        directions = np.column_stack([np.cos(table.phase), np.sin(table.phase)])
        return table.start, table.end, directions @ table.axes
    edges = result.problem.time.edges
    return edges[:-1], edges[1:], result.pulse


def _nearest(samples: Array) -> Array:
    """Round to whole samples. A half always goes up, whatever its rounding error."""
    return np.floor(np.round(samples, _DECIMALS) + 0.5).astype(np.intp)
