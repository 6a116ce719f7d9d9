"""`task=export`: a run's pulse as the files of an instrument, or as a sampled waveform."""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from qctrl.api import export
from qctrl.app.job import Job, Task
from qctrl.app.naming import problem_of_run
from qctrl.core.activity import activity
from qctrl.core.errors import InputError
from qctrl.core.registry import name_of, register
from qctrl.core.settings import Positive, Text
from qctrl.lab.export.instrument import Instrument
from qctrl.parsing.quantities import Quantity
from qctrl.problem.result import Result
from qctrl.report.terminal import console
from qctrl.report.terminal.export_table import export_rows
from qctrl.store.formats.files import write_csv
from qctrl.store.formats.fit_file import load_fit
from qctrl.store.formats.run_folder import load_result
from qctrl.store.mlflow.lookup import find_folder


@register("export")
class ExportTask(Task):
    """Write the pulse of a run for an `instrument`, or without one to `waveform.csv`."""

    uses_problem = False

    run: Text
    """A run folder or an MLflow run id."""
    sample_rate: Annotated[Positive, Quantity("frequency")] | None = None
    """Without an instrument: the samples for each unit of time, or a quantity such as 1GS/s."""
    pulse_name: Text | None = None
    """The name of the pulse in an instrument's files. Default: that of the run's folder."""
    rabi_fit: Text | None = None
    """A run of `task=fit` whose Rabi rate gives `instrument.full_scale`."""

    def inherited_settings(self, tracking_uri: str | None) -> Mapping[str, Any]:
        problem = problem_of_run(self.run, tracking_uri)
        return {"units": problem["units"]} if "units" in problem else {}

    def execute(self, job: Job) -> float:
        folder = find_folder("task.run", self.run, job.options.tracking.uri)
        result = load_result(folder)
        if job.instrument is None:
            self._write_waveform(job, result)
        else:
            self._write_for(job.instrument, job, result, folder)
        return math.nan

    def _write_for(self, instrument: Instrument, job: Job, result: Result, folder: Path) -> None:
        if self.sample_rate is not None:
            raise InputError(
                f"task.sample_rate={self.sample_rate:g} must be null with instrument="
                f"{name_of(instrument)}, which has a sample rate of its own"
            )
        stored = result.problem.units.time
        if stored is None:  # The unit of the run's times may be given now.
            units = result.problem.units.replace(time=job.problem.units.time)
            result = dataclasses.replace(result, problem=result.problem.replace(units=units))
        elif stored != job.problem.units.time:
            raise InputError(
                f"units.time={job.problem.units.time} must be that of the run, which is {stored}"
            )
        uri = job.options.tracking.uri
        fit = self.rabi_fit and load_fit(find_folder("task.rabi_fit", self.rabi_fit, uri))
        with activity("writing the files and simulating them"):
            name = self.pulse_name or folder.resolve().name
            exported = export(result, instrument, job.folder, name=name, rabi_fit=fit or None)
        console.print_sections(export_rows(exported))
        console.say(f"Files: {', '.join(exported.files)} in {console.display_path(job.folder)}")

    def _write_waveform(self, job: Job, result: Result) -> None:
        if self.sample_rate is None:
            raise InputError("task.sample_rate is required, unless you choose an `instrument`")
        if self.pulse_name is not None or self.rabi_fit is not None:
            raise InputError("task.pulse_name and task.rabi_fit need an `instrument`, such as awg")
        file = job.folder / "waveform.csv"
        if file.exists():
            raise InputError(f"{file} exists already; choose another hydra.run.dir")
        times, controls = result.waveform(self.sample_rate)
        write_csv(file, {"t": times, **dict(zip(result.problem.columns, controls.T, strict=False))})
        units = result.problem.units
        unit = units.time
        stated = f", {units.of('t', unit)} and {units.of('u', units.of_controls)}" if unit else ""
        console.say(f"{len(times):,} samples{stated}: {console.display_path(file)}")
