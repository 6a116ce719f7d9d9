"""Finds the run folders that a user refers to by a path, an MLflow run id or an experiment."""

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

# This file holds the id of the MLflow run from its start, before `result.json` exists.
RUN_ID_FILE = ".mlflow_run_id"


def run_id_of(folder: Path) -> str | None:
    """Return the id of the folder's MLflow run, or None if it has none."""
    file = folder / RUN_ID_FILE
    return file.read_text().strip() if file.is_file() else None


def folder_tag(store: Store, folder: Path) -> dict[str, str]:
    """Return the MLflow tag that records the path of a run's folder.

    A path below the store's folder is relative to it, so that both can be moved together.
    """
    folder = folder.resolve()
    if store.database is not None and folder.is_relative_to(store.database.parent):
        folder = folder.relative_to(store.database.parent)
    return {FOLDER_TAG: folder.as_posix()}


def find_folder(key: str, reference: str, tracking_uri: str | None) -> Path:
    """Return the run folder that `reference`, a path or an MLflow run id, refers to.

    `key` is the config key whose value is `reference`. It is named in error messages.
    """
    path = Path(reference).expanduser()
    if path.is_dir():
        return path
    if path.is_file() and path.name in RUN_FILES and path.name != GUESS_FILE:
        return path.parent
    if re.fullmatch("[0-9a-f]{32}", reference):
        store = Store(tracking_uri)
        store.check_exists()
        if (run := find_run(store, reference)) is not None:
            return _folder_of(store, run)
    raise InputError(
        f"{key}={reference} must be a run folder or the id of a run in the MLflow store"
    )


def find_policy(key: str, reference: str, tracking_uri: str | None) -> Policy:
    """Return the policy that `reference`, a file, a run folder or an MLflow run id, refers to."""
    path = Path(reference).expanduser()
    return load_policy(path if path.is_file() else find_folder(key, reference, tracking_uri))


def run_folders_in(folder: str) -> list[Path]:
    """Return the run folders at any depth in `folder`, without MLflow's copies of them."""
    root = Path(folder).expanduser()
    folders = (file.parent for file in root.rglob(RESULT_FILE))
    originals = (folder for folder in folders if ARTIFACTS not in folder.relative_to(root).parts)
    # Shorter names come first, so that job 2 sorts before job 10.
    return sorted(originals, key=lambda folder: (folder.parent, len(folder.name), folder.name))


def find_folders(key: str, reference: str, tracking_uri: str | None) -> list[Path]:
    """Return the run folders that belong to a folder, an MLflow experiment or a run id.

    The id of a sweep's run stands for all its jobs.
    """
    if Path(reference).expanduser().is_dir():
        return run_folders_in(reference)
    store = Store(tracking_uri)
    if store.database is None or store.database.is_file():
        client = store.client
        with store.translating_errors():
            if (experiment := client.get_experiment_by_name(reference)) is not None:
                runs = search_runs(client, experiment.experiment_id, "")
                return _folders_of_complete_runs(store, runs)
            if re.fullmatch("[0-9a-f]{32}", reference) and (run := find_run(store, reference)):
                runs = search_runs(
                    client, run.info.experiment_id, f"tags.`{PARENT_TAG}` = '{reference}'"
                )
                return _folders_of_complete_runs(store, runs or [run])
    raise InputError(f"{key}={reference} must be a folder, an MLflow experiment or a run id")


def search_runs(
    client: Any, experiment_id: str, condition: str, newest: int | None = None
) -> list[Any]:
    """Return the runs that meet `condition`, oldest first. `newest` keeps only the last so many."""
    runs = []
    token = None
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


def _folders_of_complete_runs(store: Store, runs: list[Any]) -> list[Path]:
    """Return the folders of the runs that were logged in full, which `stop_reason` marks."""
    return [_folder_of(store, run) for run in runs if "stop_reason" in run.data.tags]


def _folder_of(store: Store, run: Any) -> Path:
    """Return the run's folder if it is on this machine, or a temporary copy of its artifacts."""
    root = Path() if store.database is None else store.database.parent
    folder = root / run.data.tags.get(FOLDER_TAG, "")
    if run_id_of(folder) == run.info.run_id and (folder / CONFIG_FILE).exists():
        return folder
    copy = Path(tempfile.mkdtemp(prefix="qctrl-"))
    atexit.register(shutil.rmtree, copy, ignore_errors=True)
    with store.translating_errors():
        if store.client.list_artifacts(run.info.run_id):
            store.client.download_artifacts(run.info.run_id, "", str(copy))
    if not (copy / CONFIG_FILE).exists():
        raise InputError(f"the MLflow run {run.info.run_id} has no files; give its folder instead")
    return copy
