"""The base class of the instruments that a pulse can be exported to."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import Annotated, ClassVar, NamedTuple

from pydantic import BeforeValidator, Field

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.registry import name_of
from qctrl.core.settings import Name, Positive, Settings, as_list
from qctrl.lab.export.resampling import resampled
from qctrl.lab.export.waveform import Waveform
from qctrl.parsing.quantities import Quantity
from qctrl.parsing.units import seconds_in
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result


class SampleFormat(NamedTuple):
    """The waveforms that an instrument can play.

    Args:
        sample_rate: the number of samples in the problem's unit of time.
        granularity: the number of samples must be a multiple of this.
        min_samples: the shortest waveform.
        max_samples: the longest waveform that its memory holds, or None for no limit.
        bits: the resolution of its output, including the sign, or None if it is exact.
    """

    sample_rate: float
    granularity: int = 1
    min_samples: int = 1
    max_samples: int | None = None
    bits: int | None = None

    def padded(self, count: int) -> int:
        """Return the length of the shortest waveform that holds `count` samples."""
        return -(-max(count, self.min_samples) // self.granularity) * self.granularity


class Instrument(Settings):
    r"""Base of all instruments. A subclass gives its `sample_format`, and can `write` and `read`.

    A mixer is taken to make $V_I \cos\omega t - V_Q \sin\omega t$. So the phase is 0 for a pulse on
    I, and +90° for one on Q.

    Args:
        full_scale: the control amplitude that the instrument's full output produces. Default: from
            the Rabi rate, if the problem was fitted to a Rabi scan.
        rabi_output: the share of the full output with which that Rabi scan was measured.
        flip_q: reverse Q, and so the sign of every phase, for a setup of the other convention.
        iq: the controls that are I and Q. Default: x and y, or else the first two.
    """

    group = "instrument"
    # What a warning advises if `resample` loses information.
    resampling_remedy: ClassVar[str] = (
        "raise the sample rate, or make time.dt a whole number of samples"
    )

    full_scale: Annotated[Positive, Quantity("angular frequency")] | None = None
    rabi_output: Annotated[Positive, Field(le=1)] = 1.0
    flip_q: bool = False
    iq: Annotated[tuple[Name, ...] | None, BeforeValidator(as_list)] = None

    @abstractmethod
    def sample_format(self, problem: Problem) -> SampleFormat:
        """Return the format of the samples, or raise InputError if `problem` cannot be played."""

    @abstractmethod
    def write(self, waveform: Waveform) -> Mapping[str, str | bytes]:
        """Return the contents of the files by name, or raise InputError if it cannot be played."""

    @abstractmethod
    def read(self, files: Mapping[str, bytes], waveform: Waveform) -> Array:
        """Return the samples (samples, controls) that these written `files` make it play.

        They are in the units and at the rate of `waveform`, whose own samples must not be used.
        """

    def resample(self, result: Result, count: int, full_scale: float) -> Array:
        """Return the controls (count, controls) in each sample. Default: their means over it."""
        sample_rate = self.sample_format(result.problem).sample_rate
        return resampled(result.problem, result.pulse, sample_rate, count)

    def default_full_scale(self, result: Result) -> float | None:
        """Return the full scale to assume if none is given or fitted, or None to refuse that."""
        return None

    def warnings_for(self, waveform: Waveform) -> list[str]:
        """Return a sentence for each setting of the instrument that would spoil `waveform`."""
        return []

    def seconds_per_unit(self, problem: Problem) -> float:
        """Return the seconds in the problem's unit of time. Raises InputError if it has none."""
        try:
            return seconds_in(problem.units.time)
        except ValueError:
            raise InputError(
                f"instrument={name_of(self)} runs on a real clock, so units.time="
                f"{problem.units.time or 'null'} must be s, ms, us, ns or ps; add the unit of the "
                "run's times, as in units.time=us"
            ) from None
