"""Which controls are I and Q, and the control amplitude at an instrument's full output."""

from __future__ import annotations

import math
from typing import NamedTuple

from qctrl.core.errors import InputError, brief
from qctrl.core.registry import name_of
from qctrl.lab.export.instrument import Instrument
from qctrl.parsing.units import time_factor
from qctrl.problem.fit_record import RABI_RATE
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result


class FullScale(NamedTuple):
    """The control amplitude at full output, its standard error, and a phrase for its source."""

    value: float
    error: float | None
    source: str


def iq_columns(instrument: Instrument, problem: Problem) -> tuple[int, int | None]:
    """Return the columns of I and Q. There is no Q if only one control is named, or exists."""
    names = list(problem.dynamics.control_terms)
    chosen = instrument.iq or (("x", "y") if {"x", "y"} <= set(names) else names[:2])
    if not set(chosen) <= set(names) or not len(set(chosen)) == len(chosen) <= 2:
        raise InputError(
            f"instrument.iq={brief(chosen)} must name one or two of the controls {', '.join(names)}"
        )
    if instrument.flip_q and len(chosen) == 1:
        raise InputError(f"instrument.flip_q=true needs a Q, but the only control is {chosen[0]}")
    return names.index(chosen[0]), names.index(chosen[1]) if len(chosen) > 1 else None


def full_scale_of(instrument: Instrument, result: Result, fitted: Problem | None) -> FullScale:
    """Return the full scale: as given, or else from the Rabi rate of a fit.

    `fitted` is the problem of a separate fit, which takes the place of the design's own.
    """
    problem = result.problem
    if instrument.full_scale is not None:
        if fitted is not None:
            raise InputError(
                f"instrument.full_scale={instrument.full_scale:g} must be null with a Rabi fit"
            )
        return FullScale(instrument.full_scale, None, "as given")
    record = (fitted or problem).fit
    if record is not None and RABI_RATE in record.names:
        index = record.names.index(RABI_RATE)
        factor = _amplitude_per_rabi_rate(instrument, problem, fitted) / instrument.rabi_output
        output = (
            "full output" if instrument.rabi_output == 1 else f"{instrument.rabi_output:g} of it"
        )
        return FullScale(
            factor * record.values[index],
            factor * math.sqrt(record.covariance[index][index]),
            f"from a Rabi scan, taken to be at {output} (instrument.rabi_output)",
        )
    if fitted is not None:
        raise InputError("the Rabi fit has no Rabi scan, so it gives no instrument.full_scale")
    if (assumed := instrument.default_full_scale(result)) is not None:
        return FullScale(assumed, None, "assumed to be that of the pulses")
    raise InputError(
        f"instrument={name_of(instrument)} needs instrument.full_scale, the control amplitude at "
        "its full output; give it, or fit a Rabi scan and name that run in task.rabi_fit"
    )


def _amplitude_per_rabi_rate(
    instrument: Instrument, problem: Problem, fitted: Problem | None
) -> float:
    """Return the amplitude of I that gives a Rabi rate of 1, in the unit of time of the fit."""
    if problem.dynamics.levels != 2:
        raise InputError(
            f"a Rabi rate calibrates two levels, but the system has {problem.dynamics.levels}; "
            "give instrument.full_scale"
        )
    name, control = list(problem.dynamics.controls.items())[iq_columns(instrument, problem)[0]]
    if not control[0, 1]:
        raise InputError(f"the control {name} drives no Rabi oscillation; choose instrument.iq")
    units = (fitted or problem).units.time, problem.units.time
    if units[0] != units[1] and None in units:
        raise InputError(
            f"the Rabi fit has units.time={units[0]} and the pulse has units.time={units[1]}; give "
            "both a unit of time"
        )
    return 1 / (2 * abs(control[0, 1]) * time_factor(str(units[0]), str(units[1])))
