"""Checks that a job may use its folder, so that nothing finished is ever overwritten."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from qctrl.app.job import Job
from qctrl.core.errors import FolderTaken, InputError, StorageError
from qctrl.core.registry import name_of
from qctrl.store.formats.config_file import first_difference, load_config
from qctrl.store.formats.experiment_file import CONFIG_FOLDER
from qctrl.store.formats.run_folder import CONFIG_FILE, RESULT_FILE, RUN_FILES, read_summary

LOCK_FILE = ".lock"

# These settings do not change what a run computes.
_IGNORED_KEYS = ("tracking", "checkpoint_seconds", "experiment", "target")


def is_finished(folder: Path) -> bool:
    """Return whether `folder` holds the result of a run that finished."""
    return (folder / RESULT_FILE).exists() and read_summary(folder).get("status") == "FINISHED"


def check_folders(job: Job) -> None:
    """Raise an InputError if the job cannot use its folder, or the folder that it resumes.

    Its folder must be free, or hold this same job, either unfinished or finished as part of a
    sweep.
    """
    if job.resumed is not None:
        if is_finished(job.resumed):
            raise InputError(
                f"resume={job.options.resume} has finished; there is nothing to resume"
            )
        _check_same_settings(job, job.resumed, f"cannot resume {job.resumed}")
        if (job.resumed / LOCK_FILE).exists():
            with locked(job.resumed):  # This raises if the earlier job is still running.
                pass
    taken = [name for name in RUN_FILES if (job.folder / name).exists()]
    if taken and (CONFIG_FILE not in taken or (job.sweep is None and is_finished(job.folder))):
        raise InputError(
            f"{job.folder} already holds a result ({taken[0]}); choose another hydra.run.dir"
        )
    if name_of(job.task) == "fit" and not taken and (job.folder / CONFIG_FOLDER).exists():
        raise InputError(
            f"{job.folder} already holds {CONFIG_FOLDER}/, where the fitted problem would go; "
            "choose another hydra.run.dir"
        )
    if taken:
        _check_same_settings(job, job.folder, f"{job.folder} already holds another run")


def _check_same_settings(job: Job, folder: Path, message: str) -> None:
    """Raise FolderTaken if the settings saved in `folder` differ from those of the job."""
    saved = {
        key: value
        for key, value in load_config(folder / CONFIG_FILE).items()
        if key not in _IGNORED_KEYS
    }
    if not is_finished(folder):
        for key in job.algo.may_change_on_resume:
            saved.get("algo", {}).pop(key, None)
    if change := first_difference(saved, job.settings):
        raise FolderTaken(f"{message}: {change}")


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the lock of `folder`, or raise an InputError if another job holds it.

    The operating system releases the lock when its process dies, however that happens.
    """
    lock = FileLock(folder / LOCK_FILE, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"{folder} is in use by a job that is still running") from None
    except OSError as error:
        raise StorageError(f"cannot write in {folder}: {error.strerror}") from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            (folder / LOCK_FILE).unlink()
        lock.release()
