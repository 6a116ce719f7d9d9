"""`task=export`: a run's pulse as a sampled waveform."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

from qctrl.app.job import Job, Task
from qctrl.app.naming import problem_of_run
from qctrl.core.errors import InputError
from qctrl.core.registry import register
from qctrl.core.settings import Positive, Text
from qctrl.parsing.quantities import Quantity
from qctrl.report.terminal import console
from qctrl.store.formats.files import write_csv
from qctrl.store.formats.run_folder import load_result
from qctrl.store.mlflow.lookup import find_folder


@register("export")
class ExportTask(Task):
    """Sample the pulse of a run, and write it to `waveform.csv`."""

    uses_problem = False

    run: Text
    """A run folder or an MLflow run id."""
    sample_rate: Annotated[Positive, Quantity("frequency")]
    """The number of samples for each unit of time, or a quantity such as 1GS/s."""

    def inherited_settings(self, tracking_uri: str | None) -> Mapping[str, Any]:
        problem = problem_of_run(self.run, tracking_uri)
        return {"units": problem["units"]} if "units" in problem else {}

    def execute(self, job: Job) -> float:
        result = load_result(find_folder("task.run", self.run, job.options.tracking.uri))
        file = job.folder / "waveform.csv"
        if file.exists():
            raise InputError(f"{file} exists already; choose another hydra.run.dir")
        times, controls = result.waveform(self.sample_rate)
        write_csv(file, {"t": times, **dict(zip(result.problem.columns, controls.T, strict=False))})
        units = result.problem.units
        unit = units.time
        stated = f", {units.of('t', unit)} and {units.of('u', units.of_controls)}" if unit else ""
        console.say(f"{len(times):,} samples{stated}: {console.display_path(file)}")
        return math.nan
