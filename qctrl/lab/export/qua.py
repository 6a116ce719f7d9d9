"""`instrument=qua`: the waveform and pulse entries of a Quantum Machines configuration."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.registry import register
from qctrl.core.settings import PositiveCount
from qctrl.lab.export.instrument import Instrument, SampleFormat
from qctrl.lab.export.resampling import quantized
from qctrl.lab.export.waveform import Waveform
from qctrl.problem.problem import Problem

CONFIG_FILE = "qua_config.json"
# One sample lasts 1 ns, which is also the unit of a pulse's length.
_SAMPLES_PER_SECOND = 1e9
_GRANULARITY = 4
_MIN_SAMPLES = 16
_BITS = 16
# The output has steps of 2⁻¹⁶ V, and ends one step below 0.5 V.
_FULL_OUTPUT_VOLTS = 0.5 - 2**-_BITS
# Rounding to those steps may lengthen the vector (I, Q) by this share of the full output.
_ROUNDING = 2 ** (1 - _BITS)


@register("qua")
class QUA(Instrument):
    """A Quantum Machines OPX, at 1 GS/s and with a full output of 0.5 V.

    I and Q make one pulse. Any other control that is used gets a pulse for an element of its own.

    Args:
        max_samples: the longest waveform that the memory of an element holds.
    """

    max_samples: PositiveCount = 65_000

    def sample_format(self, problem: Problem) -> SampleFormat:
        rate = _SAMPLES_PER_SECOND * self.seconds_per_unit(problem)
        return SampleFormat(rate, _GRANULARITY, _MIN_SAMPLES, self.max_samples, _BITS)

    def write(self, waveform: Waveform) -> Mapping[str, str | bytes]:
        names = _waveform_names(waveform)
        length = len(waveform.samples)
        i, q = waveform.iq
        inputs = {"single": names[i]} if q is None else {"I": names[i], "Q": names[q]}
        pulses = {waveform.name: _pulse_entry(length, inputs)}
        waveforms = {}
        for column in waveform.used_columns:
            waveforms[names[column]] = _waveform_entry(waveform.samples[:, column])
            if column not in waveform.iq:
                pulses[names[column]] = _pulse_entry(length, {"single": names[column]})
        return {CONFIG_FILE: json.dumps({"pulses": pulses, "waveforms": waveforms}) + "\n"}

    def read(self, files: Mapping[str, bytes], waveform: Waveform) -> Array:
        config = json.loads(files[CONFIG_FILE])
        names = _waveform_names(waveform)
        volts = np.zeros((config["pulses"][waveform.name]["length"], len(names)))
        columns_of_inputs = dict(zip("IQ", waveform.iq, strict=True))
        for pulse in config["pulses"].values():
            for key, name in pulse["waveforms"].items():
                column = columns_of_inputs.get(key, names.index(name))
                volts[:, column] = config["waveforms"][name]["samples"]
        return quantized(volts / _FULL_OUTPUT_VOLTS, _BITS)

    def warnings_for(self, waveform: Waveform) -> list[str]:
        i, q = waveform.iq
        if q is None:
            return []
        # An intermediate frequency or a frame rotation turns all of (I, Q) onto each output.
        peak = np.hypot(waveform.samples[:, i], waveform.samples[:, q]).max()
        if peak <= 1 + _ROUNDING:
            return []
        return [
            f"I and Q together reach {peak * _FULL_OUTPUT_VOLTS:.4g} V, so the outputs overflow "
            "0.5 V unless the element has no intermediate frequency and no frame rotation; raise "
            "the gain of the line, or design the pulse with a pulse.max_norm of at most "
            "instrument.full_scale"
        ]


def _waveform_names(waveform: Waveform) -> list[str]:
    """Return the name of each column's entry in the configuration."""
    return [f"{waveform.name}_{control}" for control in waveform.controls]


def _waveform_entry(samples: Array) -> dict[str, Any]:
    # Without a sampling rate, qm-qua allows a lossy compression of up to 0.1 mV.
    return {
        "type": "arbitrary",
        "sampling_rate": _SAMPLES_PER_SECOND,
        "samples": (samples * _FULL_OUTPUT_VOLTS + 0.0).tolist(),
    }


def _pulse_entry(length: int, inputs: Mapping[str, str]) -> dict[str, Any]:
    return {"operation": "control", "length": length, "waveforms": inputs}
