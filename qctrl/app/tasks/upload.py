"""`task=upload`: log run folders to MLflow after the fact."""

import math
from pathlib import Path

from qctrl.app.job import Job, Task
from qctrl.app.naming import describe
from qctrl.app.recording import is_uploaded, upload
from qctrl.app.sweep_folder import SWEEP_FILE, SweepFolder
from qctrl.config.composition import key_of
from qctrl.core.errors import InputError
from qctrl.core.registry import register
from qctrl.core.settings import Text
from qctrl.report.terminal import console
from qctrl.store.formats.config_file import load_config
from qctrl.store.formats.run_folder import CONFIG_FILE, read_summary
from qctrl.store.mlflow.lookup import run_folders_in
from qctrl.store.mlflow.store import Store
from qctrl.store.mlflow.tracking import TrackedRun


@register("upload")
class UploadTask(Task):
    """Upload the run folders at or below a path, except those that the store has already."""

    uses_problem = False

    run: Text
    """A run folder, or any folder with runs below it."""

    def execute(self, job: Job) -> float:
        folders = run_folders_in(self.run)
        if not folders:
            raise InputError(
                f"task.run={self.run} must be a folder with a result.json in or below it"
            )
        store = Store(job.options.tracking.uri)
        store.check_usable()
        errors = []
        parents = set()
        for folder in folders:
            try:
                sent, tags = _upload(job, store, folder)
            except InputError as error:
                errors.append(str(error))
                continue
            last_run = read_summary(folder)["mlflow_run_id"]
            parents |= set(tags.values())
            console.say(f"{folder}: {'uploaded to' if sent else 'already in'} {store.label}")
        for parent in parents:
            TrackedRun(store, parent).end("FINISHED")
        if len(errors) < len(folders):
            console.print_comparison_link(store, last_run)
        if errors:
            raise InputError("; ".join(errors))
        return math.nan


def _upload(job: Job, store: Store, folder: Path) -> tuple[bool, dict[str, str]]:
    """Upload one run folder. Return whether it had to be sent, and the tag of its parent run.

    It goes into the run's own experiment unless another is named, and below its sweep if it had
    one.
    """
    saved = load_config(folder / CONFIG_FILE) if (folder / CONFIG_FILE).exists() else {}
    experiment = job.options.tracking.experiment
    if "tracking.experiment" not in map(key_of, job.overrides):
        experiment = saved.get("tracking", {}).get("experiment", experiment)
    if is_uploaded(folder, store):
        return False, {}
    name = None
    tags = {}
    sweep_roots = (parent for parent in folder.resolve().parents if (parent / SWEEP_FILE).exists())
    if root := next(sweep_roots, None):
        sweep = SweepFolder(root)
        name = describe(saved, sweep.read()["swept"]) if saved else None
        tags = sweep.parent_tag(store, experiment)
    upload(folder, store, experiment, name, tags)
    return True, tags
