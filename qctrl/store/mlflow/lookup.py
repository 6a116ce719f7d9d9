"""From what a user names, a folder, an MLflow run id or an experiment, to run folders."""

from __future__ import annotations

import atexit
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

from qctrl.core.errors import InputError
from qctrl.problem.policy import Policy
from qctrl.store.formats.policy_file import load_policy
from qctrl.store.formats.run_folder import CONFIG_FILE, GUESS_FILE, RESULT_FILE, RUN_FILES
from qctrl.store.mlflow.schema import ARTIFACTS
from qctrl.store.mlflow.store import Store
from qctrl.store.mlflow.tracking import FOLDER_TAG, PARENT_TAG, find_run

# Holds the id of the MLflow run from its start, before there is a result to name it.
RUN_ID_FILE = ".mlflow_run_id"


def run_id_of(folder: Path) -> str | None:
    file = folder / RUN_ID_FILE
    return file.read_text().strip() if file.is_file() else None


def folder_tag(store: Store, folder: Path) -> dict[str, str]:
    """Where a run's folder is: relative to the store if it is inside, so that both can move."""
    folder = folder.resolve()
    if store.database is not None and folder.is_relative_to(store.database.parent):
        folder = folder.relative_to(store.database.parent)
    return {FOLDER_TAG: folder.as_posix()}


def find_folder(key: str, reference: str, tracking_uri: str | None) -> Path:
    """The folder of the run that the config key `key` names by `reference`."""
    path = Path(reference).expanduser()
    if path.is_dir() or (path.is_file() and path.name in RUN_FILES and path.name != GUESS_FILE):
        return path if path.is_dir() else path.parent
    if re.fullmatch("[0-9a-f]{32}", reference):
        store = Store(tracking_uri)
        store.check_exists()
        if (run := find_run(store, reference)) is not None:
            return _folder_of(store, run)
    raise InputError(
        f"{key}={reference} must be a run folder or the id of a run in the MLflow store"
    )


def find_policy(key: str, reference: str, tracking_uri: str | None) -> Policy:
    path = Path(reference).expanduser()
    return load_policy(path if path.is_file() else find_folder(key, reference, tracking_uri))


def results_below(folder: str) -> list[Path]:
    """The run folders in `folder`, at any depth, without MLflow's copies of them."""
    root = Path(folder).expanduser()
    folders = (file.parent for file in root.rglob(RESULT_FILE))
    own = (folder for folder in folders if ARTIFACTS not in folder.relative_to(root).parts)
    return sorted(own, key=lambda folder: (folder.parent, len(folder.name), folder.name))


def find_folders(key: str, reference: str, tracking_uri: str | None) -> list[Path]:
    """The runs in a folder of any depth, below a sweep's run, or in an MLflow experiment."""
    if Path(reference).expanduser().is_dir():
        return results_below(reference)
    store = Store(tracking_uri)
    if store.database is None or store.database.is_file():
        client = store.client
        with store.explained():
            if (experiment := client.get_experiment_by_name(reference)) is not None:
                runs = search_runs(client, experiment.experiment_id, "")
                return [_folder_of(store, run) for run in runs if "stop_reason" in run.data.tags]
            if re.fullmatch("[0-9a-f]{32}", reference) and (run := find_run(store, reference)):
                runs = search_runs(
                    client, run.info.experiment_id, f"tags.`{PARENT_TAG}` = '{reference}'"
                )
                return [_folder_of(store, r) for r in runs or [run] if "stop_reason" in r.data.tags]
    raise InputError(f"{key}={reference} must be a folder, an MLflow experiment or a run id")


def search_runs(
    client: Any, experiment_id: str, condition: str, newest: int | None = None
) -> list[Any]:
    """The runs that meet `condition`, or the `newest` of them, from the oldest on."""
    runs, token = [], None
    while True:
        page = client.search_runs(
            [experiment_id],
            condition,
            max_results=newest or 1000,
            order_by=["start_time DESC"],
            page_token=token,
        )
        runs += page
        if newest or not (token := page.token):
            return runs[::-1]


def _folder_of(store: Store, run: Any) -> Path:
    """The run's own folder if it is on this machine, else a copy of its artifacts."""
    root = Path() if store.database is None else store.database.parent
    folder = root / run.data.tags.get(FOLDER_TAG, "")
    if run_id_of(folder) == run.info.run_id and (folder / CONFIG_FILE).exists():
        return folder
    copy = Path(tempfile.mkdtemp(prefix="qctrl-"))
    atexit.register(shutil.rmtree, copy, ignore_errors=True)
    with store.explained():
        if store.client.list_artifacts(run.info.run_id):
            store.client.download_artifacts(run.info.run_id, "", str(copy))
    if not (copy / CONFIG_FILE).exists():
        raise InputError(f"the MLflow run {run.info.run_id} has no files; give its folder instead")
    return copy
