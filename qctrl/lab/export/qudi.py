"""`instrument=qudi`: a plugin with one predefined method, for qudi's pulsed measurements."""

from __future__ import annotations

import io
from collections.abc import Mapping
from importlib import resources
from string import Template
from typing import Annotated

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.registry import register
from qctrl.core.settings import Positive
from qctrl.lab.export.instrument import Instrument, SampleFormat
from qctrl.lab.export.quadratures import as_controls, check_only_iq, envelope, runs
from qctrl.lab.export.waveform import Waveform
from qctrl.parsing.quantities import Quantity
from qctrl.problem.problem import Problem

_DEFAULT_HERTZ = 1e9
# Samples that agree to so many decimals are equal.
_DECIMALS = 12
# An amplitude may exceed the full scale by this share, which is a rounding error.
_ROUNDING = 1e-6


@register("qudi")
class Qudi(Instrument):
    """A waveform generator that qudi drives. Each run of equal samples becomes one element.

    qudi makes the carrier itself, as A sin(ωt + φ). That is A cos(ωt + φ) a quarter of a period
    later, so φ has the sign of our convention. Its `microwave_amplitude` is the full scale.

    Args:
        sample_rate: the rate at which the amplitude and the phase may change. The generator's own
            rate must be a multiple of it. Default: 1GS/s.
    """

    sample_rate: Annotated[Positive, Quantity("frequency")] | None = None

    def sample_format(self, problem: Problem) -> SampleFormat:
        seconds = self.seconds_per_unit(problem)
        return SampleFormat(self.sample_rate or _DEFAULT_HERTZ * seconds)

    def write(self, waveform: Waveform) -> Mapping[str, str | bytes]:
        check_only_iq(self, waveform.problem, waveform.steps, waveform.iq)
        counts, values = runs(np.round(envelope(waveform.samples, waveform.iq), _DECIMALS) + 0.0)
        _check_amplitude(np.abs(values).max())
        amplitudes = np.minimum(np.abs(values), 1).tolist()
        phases = np.angle(values, deg=True).tolist()
        lines = map("{} {:.12g} {:.12g}".format, counts.tolist(), amplitudes, phases)
        hertz = waveform.sample_rate / self.seconds_per_unit(waveform.problem)
        template = resources.files(__package__).joinpath("qudi_plugin.py.in").read_text("utf-8")
        plugin = Template(template).substitute(
            name=waveform.name, sample_rate=f"{hertz:.15g}", elements="\n".join(lines)
        )
        return {f"{waveform.name}.py": plugin}

    def read(self, files: Mapping[str, bytes], waveform: Waveform) -> Array:
        # The plugin refuses a generator whose samples miss an edge, so qudi rounds no length.
        table = files[f"{waveform.name}.py"].partition(b'ELEMENTS = """')[2].partition(b'"""')[0]
        counts, amplitudes, phases = np.loadtxt(io.BytesIO(table), ndmin=2).T
        values = amplitudes * np.exp(1j * np.radians(phases))
        samples = np.round(values, _DECIMALS).repeat(counts.astype(int))
        return as_controls(samples, waveform.problem, waveform.iq)


def _check_amplitude(peak: float) -> None:
    if peak > 1 + _ROUNDING:
        raise InputError(
            f"the amplitude sqrt(I^2 + Q^2) reaches {peak:.6g} times instrument.full_scale, and is "
            "not clipped; instrument=qudi plays I and Q on one output, so raise the gain of the "
            "line, or design the pulse with pulse.max_norm at most the full scale"
        )
