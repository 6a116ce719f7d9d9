"""Makes an instrument's files for a result, reads them back, and finds what is lost."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.registry import name_of
from qctrl.lab.export.assumptions import unplayed_assumptions
from qctrl.lab.export.calibration import FullScale, full_scale_of, iq_columns
from qctrl.lab.export.instrument import Instrument, SampleFormat
from qctrl.lab.export.playback import averaging_error, playback
from qctrl.lab.export.resampling import quantized, sample_count
from qctrl.lab.export.waveform import Waveform, identifier
from qctrl.problem.estimates import PulseEstimates
from qctrl.problem.problem import Problem
from qctrl.problem.replay import MAX_SAMPLES
from qctrl.problem.result import Result

CONVENTION = "I cos(wt) - Q sin(wt) = A cos(wt + phase)"
# A warning says why, if more than this share of the information is lost.
_MAX_LOSS = 0.01
# A pulse may exceed the full scale by this share, which is a rounding error.
_ROUNDING = 1e-6
_FILE_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,100}")


class ExportWarning(UserWarning):
    """The instrument will not do all that the design assumes."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Export:
    """The files of an instrument and what they will play, as `export` returns them."""

    instrument: Instrument
    problem: Problem
    files: Mapping[str, bytes]
    """The contents of each file, by name."""
    controls: Array
    """The controls (samples, controls) that the files play, in the problem's units."""
    sample_rate: float
    """The number of samples in the problem's unit of time."""
    full_scale: FullScale
    objective_designed: float
    objective_designed_error: float
    objective_played: float
    """The objective of the samples that were read back, with the readout at their end."""
    objective_played_error: float
    loss: float
    """The share of the objective's information that is lost. It is negative for a gain."""
    sensitivity_played: float
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return (
            f"Export({', '.join(self.files)}, objective_designed={self.objective_designed:.6g}, "
            f"objective_played={self.objective_played:.6g})"
        )


def make_export(
    result: Result, instrument: Instrument, name: str, fitted: Problem | None
) -> Export:
    """Return the export of a result. Raises InputError if the instrument cannot play its pulse.

    `name` names the pulse in the files, and `fitted` is the problem of a separate Rabi fit.
    """
    problem = result.problem
    iq = iq_columns(instrument, problem)
    sample_format = instrument.sample_format(problem)
    full_scale = full_scale_of(instrument, result, fitted)
    count = sample_count(problem, sample_format.sample_rate)
    padded_count = sample_format.padded(count)
    _check_memory(instrument, problem, sample_format, padded_count)
    _check_range(problem, result.pulse, full_scale)

    # These are the controls at an output of 1.
    scales = np.full(problem.control_count, full_scale.value)
    if instrument.flip_q:
        scales[iq[1]] *= -1
    exact = instrument.resample(result, padded_count, full_scale.value)
    waveform = Waveform(
        samples=quantized(np.clip(exact / scales, -1, 1), sample_format.bits),
        steps=np.clip(result.pulse[:, : problem.control_count] / scales, -1, 1),
        sample_rate=sample_format.sample_rate,
        problem=problem,
        iq=iq,
        name=identifier(name),
    )
    files = _checked_files(instrument, instrument.write(waveform))
    controls = scales * _checked_samples(instrument, instrument.read(files, waveform), problem)

    simulate = partial(playback, problem, sample_rate=sample_format.sample_rate, seed=result.seed)
    designed = result.estimates
    played = simulate(controls)
    loss, loss_error = _loss(designed, played)
    from_averaging = averaging_error(played, controls, sample_format.sample_rate)
    value = played.objective_value
    notes = [*instrument.warnings_for(waveform), *unplayed_assumptions(result)]
    if loss > max(_MAX_LOSS, 2 * np.hypot(loss_error, from_averaging)):
        stages = [designed, simulate(exact[:count])]
        stages.append(simulate(exact) if padded_count > count else stages[-1])
        losses = np.diff([_loss(designed, stage)[0] for stage in (*stages, played)])
        notes.insert(0, _loss_warning(loss, losses, instrument, waveform, count))
    return Export(
        instrument=instrument,
        problem=problem,
        files=files,
        controls=controls,
        sample_rate=sample_format.sample_rate,
        full_scale=full_scale,
        objective_designed=result.objective_value,
        objective_designed_error=result.objective_error,
        objective_played=float(value.value),
        objective_played_error=float(np.hypot(value.error, from_averaging * value.value)),
        loss=loss,
        sensitivity_played=float(played.sensitivity.value),
        warnings=tuple(notes),
    )


def _check_memory(
    instrument: Instrument, problem: Problem, sample_format: SampleFormat, count: int
) -> None:
    limit = min(sample_format.max_samples or MAX_SAMPLES, MAX_SAMPLES)
    if count > limit:
        owner = "an export" if limit == MAX_SAMPLES else f"instrument={name_of(instrument)}"
        raise InputError(
            f"the pulse takes {count:,} samples, but the memory of {owner} holds {limit:,}; lower "
            f"the sample rate, or design a pulse with time.total={problem.time.total:g} at most "
            f"{limit / sample_format.sample_rate:.6g}"
        )


def _check_range(problem: Problem, pulse: Array, full_scale: FullScale) -> None:
    sizes = np.abs(pulse[:, : problem.control_count])
    step, column = np.unravel_index(sizes.argmax(), sizes.shape)
    if sizes.max() > full_scale.value * (1 + _ROUNDING):
        raise InputError(
            f"{problem.columns[column]}={pulse[step, column]:g} in step {step + 1} exceeds the "
            f"range of instrument.full_scale={full_scale.value:g}, and is not clipped; raise the "
            f"gain of the line, or design the pulse with pulse.max_amplitude={full_scale.value:g}"
        )


def _checked_files(instrument: Instrument, files: Mapping[str, str | bytes]) -> dict[str, bytes]:
    """Return the files that an instrument wrote, as bytes. A plugin may have misnamed one."""
    for name in files:
        if not _FILE_NAME.fullmatch(name) or name.lower() == "export.json":
            raise InputError(
                f"instrument={name_of(instrument)} writes a file named {brief(name)}; a name must "
                "be made of letters, digits and _.-, and must not be export.json"
            )
    return {name: text.encode() if isinstance(text, str) else text for name, text in files.items()}


def _checked_samples(instrument: Instrument, samples: Array, problem: Problem) -> Array:
    samples = np.asarray(samples, float)
    if samples.shape[1:] != (problem.control_count,) or not np.isfinite(samples).all():
        raise InputError(
            f"instrument={name_of(instrument)} reads back an array of shape {samples.shape}, but "
            f"must give finite samples with {problem.control_count} columns"
        )
    return samples


def _loss(designed: PulseEstimates, played: PulseEstimates) -> tuple[float, float]:
    """Return the share of the objective's information that is lost, and its standard error."""
    before = designed.objective_information
    after = played.objective_information
    if not before.value > 0:
        return 0.0, 0.0
    error = np.hypot(before.error, after.error) / before.value
    return float(1 - after.value / before.value), float(error)


def _loss_warning(
    loss: float, losses: Array, instrument: Instrument, waveform: Waveform, count: int
) -> str:
    """Return why the `loss` occurs, given the `losses` by resampling, padding and quantisation."""
    time = waveform.problem.time
    sample_format = instrument.sample_format(waveform.problem)
    padding = (len(waveform.samples) - count) / waveform.sample_rate
    levels = f"to {sample_format.bits} bits" if sample_format.bits else "to the instrument's levels"
    reasons = (
        f"by resampling to {waveform.sample_rate * time.dt:.4g} samples for each step; "
        f"{instrument.resampling_remedy}",
        f"by padding with zeros, which delays the readout by {padding:.4g}; read out at "
        f"{time.total:g}, or design the pulse with time.total={time.total + padding:.6g}",
        f"by quantisation {levels}, of which the pulse uses {np.abs(waveform.steps).max():.0%}; "
        "attenuate the output, so that instrument.full_scale is just above the pulse",
    )
    causes = [
        f"{losses[index]:.1%} is lost {reasons[index]}"
        for index in np.argsort(-losses)
        if losses[index] >= min(losses.max(), _MAX_LOSS / 2)
    ]
    return f"as played, the pulse loses {loss:.1%} of its information. {'. '.join(causes)}"
