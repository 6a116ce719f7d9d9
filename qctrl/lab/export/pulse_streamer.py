"""`instrument=pulse_streamer`: digital patterns with which switches make four phases."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.registry import register
from qctrl.core.settings import Count
from qctrl.lab.export.calibration import iq_columns
from qctrl.lab.export.instrument import Instrument, SampleFormat
from qctrl.lab.export.quadratures import as_controls, envelope, runs
from qctrl.lab.export.switching import TOLERANCE, rounded_edges, switched_pulses
from qctrl.lab.export.waveform import Waveform
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result

PATTERNS_FILE = "patterns.json"
FORMAT_VERSION = 1

_HERTZ = 1e9
_CHUNK_NS = 8
_MIN_WIDTH_NS = 2
_MAX_STEPS = 2_000_000
_PHASORS = np.array([1, 1j, -1, -1j])
_PHASES = ("+x", "+y", "-x", "-y")

Channel = Annotated[Count, Field(le=7)]


@register("pulse_streamer")
class PulseStreamer(Instrument):
    """A Swabian Pulse Streamer 8/2 whose digital outputs drive microwave switches.

    The pulse must be either off, or at full scale with a phase that is a multiple of 90°.

    Args:
        channels: without a gate, the outputs that switch on +x, +y, −x and −y, or the first few of
            them. With a gate, the two outputs that add 90° and 180°. Default: the lowest free ones.
        gate: the output that is high during every pulse. Default: there is none.
    """

    resampling_remedy = (
        "switches play each pulse at full power for whole nanoseconds. Choose "
        "pulse.max_amplitude and time.dt so that pulses fill whole steps of whole nanoseconds"
    )

    channels: Annotated[tuple[Channel, ...], Field(min_length=1, max_length=4)] | None = None
    gate: Channel | None = None

    @model_validator(mode="after")
    def _check_wiring(self) -> Self:
        given = f"instrument.channels={list(self.channels or ())}"
        if len(set(self._outputs)) < len(self._outputs):
            raise InputError(f"{given} must differ from each other, and from instrument.gate")
        if self.gate is not None and len(self._outputs) != 3:
            raise InputError(f"{given} must be the two phase bits, since instrument.gate is given")
        return self

    @property
    def _outputs(self) -> tuple[int, ...]:
        """The outputs in use: the switches, or else the gate and its two phase bits."""
        if self.gate is None:
            return self.channels or (0, 1, 2, 3)
        free = [channel for channel in range(3) if channel != self.gate]
        return self.gate, *(self.channels or free[:2])

    def sample_format(self, problem: Problem) -> SampleFormat:
        return SampleFormat(_HERTZ * self.seconds_per_unit(problem), _CHUNK_NS)

    def default_full_scale(self, result: Result) -> float:
        # Any full scale plays a pulse that is always off.
        return switched_pulses(self, result).amplitude or 1.0

    def resample(self, result: Result, count: int, full_scale: float) -> Array:
        problem = result.problem
        pulses = switched_pulses(self, result)
        if pulses.amplitude and abs(pulses.amplitude / full_scale - 1) > TOLERANCE:
            raise InputError(
                f"switches play only the full scale of {full_scale:.9g}, but the pulses have an "
                f"amplitude of {pulses.amplitude:.9g}; design them with pulse.max_amplitude="
                f"{full_scale:.9g}, or set the power of the source to that amplitude and give "
                f"instrument.full_scale={pulses.amplitude:.9g}"
            )
        starts, ends = rounded_edges(pulses, self.sample_format(problem).sample_rate)
        if (lost := np.flatnonzero(ends <= starts)).size:
            raise _too_short(f"the pulse at {starts[lost[0]]} ns lasts less than 1 ns")
        if (overlaps := np.flatnonzero(starts[1:] < ends[:-1])).size:
            raise _too_short(f"the gap at {ends[overlaps[0]]} ns lasts less than 1 ns")
        jumps = np.zeros(count + 1, complex)
        jumps[starts] += pulses.phasor
        jumps[ends] -= pulses.phasor
        values = full_scale * np.cumsum(jumps[:-1])
        return as_controls(values, problem, iq_columns(self, problem))

    def write(self, waveform: Waveform) -> Mapping[str, str | bytes]:
        values = envelope(waveform.samples, waveform.iq)
        quarters = np.rint(np.angle(values) / (np.pi / 2)).astype(np.int8) % 4
        levels = self._levels(values != 0, quarters)
        steps = 1 + np.count_nonzero(np.diff(levels).any(axis=0))
        if steps > _MAX_STEPS:
            raise InputError(
                f"the patterns take {steps:,} steps, but the memory of instrument=pulse_streamer "
                f"holds {_MAX_STEPS:,}; design a sequence with fewer pulses"
            )
        roles = _PHASES if self.gate is None else ("gate", "+90 degrees", "+180 degrees")
        outputs = [
            {"channel": channel, "role": role, "pattern": _pattern(channel, row)}
            for channel, role, row in zip(self._outputs, roles, levels, strict=False)
        ]
        content = {
            "format_version": FORMAT_VERSION,
            "name": waveform.name,
            "duration_ns": len(values),
            "outputs": outputs,
        }
        return {PATTERNS_FILE: json.dumps(content) + "\n"}

    def read(self, files: Mapping[str, bytes], waveform: Waveform) -> Array:
        outputs = json.loads(files[PATTERNS_FILE])["outputs"]
        patterns = {output["channel"]: np.array(output["pattern"]).T for output in outputs}
        levels = np.array([np.repeat(*patterns[channel][::-1]) for channel in self._outputs])
        if self.gate is None:
            values = _PHASORS[: len(levels)] @ levels
        else:
            values = levels[0] * _PHASORS[levels[1] + 2 * levels[2]]
        return as_controls(values, waveform.problem, waveform.iq)

    def _levels(self, is_on: Array, quarters: Array) -> Array:
        """Return the levels (outputs, samples) for phases of so many `quarters` of a turn."""
        if self.gate is not None:
            held = _of_nearest_pulse(is_on, quarters)
            return np.array([is_on, held % 2, held // 2], np.int8)
        needed = quarters[is_on].max(initial=0)
        if needed >= len(self._outputs):
            raise InputError(
                f"the pulse needs the phase {_PHASES[needed]}, but instrument.channels="
                f"{list(self._outputs)} has no switch for it; list the outputs for "
                f"{', '.join(_PHASES)}, or design a sequence without that phase"
            )
        return np.array([is_on & (quarters == k) for k in range(len(self._outputs))], np.int8)


def _of_nearest_pulse(is_on: Array, quarters: Array) -> Array:
    """Return the phase of the pulse nearest to each sample, so that it settles before the gate."""
    on = np.flatnonzero(is_on)
    if not on.size:
        return np.zeros_like(quarters)
    return quarters[on[np.searchsorted((on[:-1] + on[1:]) / 2, np.arange(len(is_on)))]]


def _pattern(channel: int, levels: Array) -> list[list[int]]:
    """Return the pairs (ns, level) of one output. Raises InputError if one is too short."""
    lengths, values = runs(levels)
    is_short = lengths < _MIN_WIDTH_NS
    # An output is low before and after the pattern, so a low level at either end is long.
    is_short[[0, -1]] &= values[[0, -1]] == 1
    if (short := np.flatnonzero(is_short)).size:
        raise _too_short(
            f"channel {channel} is {'high' if values[short[0]] else 'low'} for only "
            f"{lengths[short[0]]} ns at {lengths[: short[0]].sum()} ns"
        )
    # `pulsestreamer` holds a channel's last level through what follows, even one of no length.
    ending = [[0, 0]] if values[-1] else []
    return [*np.column_stack([lengths, values]).tolist(), *ending]


def _too_short(cause: str) -> InputError:
    return InputError(
        f"{cause}, but instrument=pulse_streamer holds a level for at least {_MIN_WIDTH_NS} ns; "
        "design longer pulses and gaps, on a time.dt of whole nanoseconds"
    )
