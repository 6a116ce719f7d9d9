"""`instrument=zurich`: waveform files and sequencer programs for a Zurich Instruments HDAWG."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Mapping
from typing import Annotated

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.registry import register
from qctrl.core.settings import Positive
from qctrl.lab.export.instrument import Instrument, SampleFormat
from qctrl.lab.export.resampling import quantized
from qctrl.lab.export.waveform import Waveform
from qctrl.parsing.quantities import Quantity
from qctrl.problem.problem import Problem

# The fastest sample clock, in hertz. A waveform plays at the clock / 2ⁿ, up to this n.
_MAX_CLOCK = 2.4e9
_MAX_EXPONENT = 13
_GRANULARITY = 16
_MIN_SAMPLES = 32
_MAX_SAMPLES = 64_000_000
_BITS = 16
_OUTPUTS = 8
_OUTPUTS_PER_CORE = 2

_PROGRAM = """\
// Written by qctrl for AWG core {core} of an HDAWG, with the outputs grouped in pairs.
// Set system/clocks/sampleclock/freq to {clock:.12g} Hz.
const RATE = {exponent};  // The samples play at that clock / 2^RATE.
{declarations}

while (true) {{
  waitDigTrigger(1);
  playWave({channels}, RATE);
  playZero({min_samples});  // The outputs must not hold the last sample.
  waitWave();
}}
"""
_DECLARATION = re.compile(r'^wave (\w+) = "(\w+)";', re.MULTILINE)
_PLAY = re.compile(r"playWave\((.*), RATE\);")


@register("zurich")
class Zurich(Instrument):
    """A Zurich Instruments HDAWG, which plays the pulse once for each trigger.

    I and Q are on outputs 1 and 2, and any other controls that the pulse uses follow. Each output
    gets a CSV file, and each pair of outputs gets a sequencer program.

    Args:
        sample_rate: the number of samples in a unit of time, or a quantity such as 2GS/s. Default:
            2.4 GS/s, which is the highest.
    """

    sample_rate: Annotated[Positive, Quantity("frequency")] | None = None

    def sample_format(self, problem: Problem) -> SampleFormat:
        highest = _MAX_CLOCK * self.seconds_per_unit(problem)
        lowest = highest / 2**_MAX_EXPONENT
        rate = self.sample_rate or highest
        if not lowest * (1 - 1e-9) <= rate <= highest * (1 + 1e-9):
            raise InputError(
                f"instrument.sample_rate={rate:g} must be from {lowest:g} to {highest:g} for each "
                f"{problem.units.time}, since an HDAWG plays from 293 kS/s to 2.4 GS/s"
            )
        return SampleFormat(rate, _GRANULARITY, _MIN_SAMPLES, _MAX_SAMPLES, _BITS)

    def write(self, waveform: Waveform) -> Mapping[str, str | bytes]:
        columns = waveform.used_columns
        if len(columns) > _OUTPUTS:
            raise InputError(
                f"the pulse uses {len(columns)} controls, but instrument=zurich has at most "
                f"{_OUTPUTS} outputs; design it with fewer controls, or choose instrument=awg"
            )
        files = {}
        for first in range(0, len(columns), _OUTPUTS_PER_CORE):
            core = first // _OUTPUTS_PER_CORE + 1
            pair = columns[first : first + _OUTPUTS_PER_CORE]
            waves = {
                column: f"{waveform.name}_wave{output}"
                for output, column in enumerate(pair, first + 1)
            }
            files[f"{waveform.name}_core{core}.seqc"] = self._program(waveform, core, waves)
            for column, wave in waves.items():
                files[f"{wave}.csv"] = _wave_file(waveform.samples[:, column])
        return files

    def read(self, files: Mapping[str, bytes], waveform: Waveform) -> Array:
        played = {}
        for program in (files[name].decode() for name in files if name.endswith(".seqc")):
            waves = dict(_DECLARATION.findall(program))
            (arguments,) = _PLAY.findall(program)
            for control in arguments.split(", ")[1::2]:
                played[control] = np.loadtxt(io.BytesIO(files[f"{waves[control]}.csv"]))
        silence = np.zeros(max(map(len, played.values())))
        samples = np.column_stack([played.get(name, silence) for name in waveform.controls])
        return quantized(samples, _BITS)

    def _program(self, waveform: Waveform, core: int, waves: Mapping[int, str]) -> str:
        """Return the program of one core. `waves` names the file of each column that it plays."""
        rate = waveform.sample_rate / self.seconds_per_unit(waveform.problem)
        # The fastest clock that gives this rate also answers a trigger with the least jitter.
        exponent = math.floor(math.log2(_MAX_CLOCK / rate) + 1e-8)
        controls = [waveform.controls[column] for column in waves]
        return _PROGRAM.format(
            core=core,
            clock=rate * 2**exponent,
            exponent=exponent,
            declarations="\n".join(
                f'wave {control} = "{wave}";'
                for control, wave in zip(controls, waves.values(), strict=True)
            ),
            channels=", ".join(f"{channel}, {name}" for channel, name in enumerate(controls, 1)),
            min_samples=_MIN_SAMPLES,
        )


def _wave_file(samples: Array) -> str:
    """Return a line for each sample. Whole numbers keep their point, so they read as floats."""
    # The samples have 16 bits, so each level is formatted once.
    levels, places = np.unique(samples + 0.0, return_inverse=True)
    lines = np.array([f"{level!r}\n" for level in levels.tolist()], object)
    return "".join(lines[places].tolist())
