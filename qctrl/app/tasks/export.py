"""`task=export`: a run's pulse as a sampled waveform."""

import math

from qctrl.app.job import Job, Task
from qctrl.core.errors import InputError
from qctrl.core.registry import register
from qctrl.core.settings import Positive, Text
from qctrl.report.terminal import console
from qctrl.store.formats.files import write_csv
from qctrl.store.formats.run_folder import load_result
from qctrl.store.mlflow.lookup import find_folder


@register("export")
class ExportTask(Task):
    """Sample the pulse of a run, and write it to `waveform.csv`."""

    run: Text
    """A run folder or an MLflow run id."""
    sample_rate: Positive
    """The number of samples for each unit of time."""

    def execute(self, job: Job) -> float:
        result = load_result(find_folder("task.run", self.run, job.options.tracking.uri))
        file = job.folder / "waveform.csv"
        if file.exists():
            raise InputError(f"{file} exists already; choose another hydra.run.dir")
        times, controls = result.waveform(self.sample_rate)
        write_csv(file, {"t": times, **dict(zip(result.problem.columns, controls.T, strict=False))})
        console.say(f"{len(times):,} samples: {console.display_path(file)}")
        return math.nan
