"""`instrument=awg`: plain samples, for any arbitrary waveform generator."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import Field

from qctrl.core.arrays import Array
from qctrl.core.registry import register
from qctrl.core.settings import Count, Positive, PositiveCount
from qctrl.lab.export.instrument import Instrument, SampleFormat
from qctrl.lab.export.waveform import Waveform
from qctrl.parsing.quantities import Quantity
from qctrl.problem.problem import Problem

SAMPLES_FILE = "samples.csv"
_ROWS_PER_BLOCK = 2**16


@register("awg")
class AWG(Instrument):
    """Any waveform generator. `samples.csv` has a column for each control, in units of full scale.

    Args:
        sample_rate: the number of samples in a unit of time, or a quantity such as 1GS/s.
        granularity: the number of samples must be a multiple of this.
        min_samples: the shortest waveform that it plays.
        max_samples: the longest waveform that its memory holds. Default: no limit.
        bits: the resolution of its output, including the sign. Default: the samples are exact.
    """

    sample_rate: Annotated[Positive, Quantity("frequency")]
    granularity: PositiveCount = 1
    min_samples: Count = 1
    max_samples: PositiveCount | None = None
    bits: Annotated[Count, Field(ge=2, le=32)] | None = None

    def sample_format(self, problem: Problem) -> SampleFormat:
        return SampleFormat(
            self.sample_rate, self.granularity, self.min_samples, self.max_samples, self.bits
        )

    def write(self, waveform: Waveform) -> Mapping[str, str | bytes]:
        return {SAMPLES_FILE: ",".join(waveform.controls) + "\n" + csv_rows(waveform.samples)}

    def read(self, files: Mapping[str, bytes], waveform: Waveform) -> Array:
        return np.loadtxt(io.BytesIO(files[SAMPLES_FILE]), delimiter=",", skiprows=1, ndmin=2)


def csv_rows(samples: Array) -> str:
    """Return `samples` (rows, columns) as lines of text, with 12 significant digits."""
    row = ",".join(["%.12g"] * samples.shape[1]) + "\n"
    # One format for a whole block is several times quicker than one for each row.
    blocks = np.array_split(samples + 0.0, 1 + len(samples) // _ROWS_PER_BLOCK)
    return "".join(row * len(block) % tuple(block.ravel().tolist()) for block in blocks)
