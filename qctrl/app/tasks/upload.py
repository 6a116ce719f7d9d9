"""`task=upload`: log run folders to MLflow after the fact."""

import math

from qctrl.app.job import Job, Task, Text
from qctrl.app.recording import upload
from qctrl.errors import InputError
from qctrl.registry import register
from qctrl.report import console
from qctrl.store.lookup import results_below
from qctrl.store.mlflow_store import Store


@register("upload")
class Upload(Task):
    run: Text
    """A run folder, or any folder with runs below it."""

    def execute(self, job: Job) -> float:
        folders = results_below(self.run)
        if not folders:
            raise InputError(
                f"task.run={self.run} must be a folder with a result.json in or below it"
            )
        store = Store(job.options.tracking.uri)
        for folder in folders:
            sent = upload(folder, store, job.options.tracking.experiment, None, {})
            console.say(f"{folder}: {'uploaded to' if sent else 'already in'} {store.label}")
        return math.nan
