"""The main process of a sweep: prepares its folder, and lets Hydra launch it."""

from __future__ import annotations

import argparse
import os
import shutil
from pathlib import Path
from typing import Any

from qctrl.app.folder_claim import locked
from qctrl.app.job import Target
from qctrl.app.main import main_for, remove_if_empty
from qctrl.app.stopping import deferred_signals
from qctrl.app.sweep_folder import SWEEP_FILE, SweepFolder
from qctrl.app.sweep_summary import finish_sweep
from qctrl.config.clusters import patched_launcher
from qctrl.config.command import CONFIG_ERRORS, Command
from qctrl.config.composition import key_of, resolve_config
from qctrl.config.optuna_search import is_optuna, patched_sweeper
from qctrl.core.activity import activity
from qctrl.core.errors import InputError, QctrlError, brief, cause_of
from qctrl.store.mlflow.store import Store, redact


def saved_arguments(flags: argparse.Namespace) -> argparse.Namespace:
    """Return `flags`, with `resume=<sweep folder>` replaced by that sweep's saved arguments.

    New overrides take precedence over the saved ones. `flags` is changed in place.
    """
    resume = next((override for override in flags.overrides if key_of(override) == "resume"), "")
    folder = Path(resume.partition("=")[2].strip("'\""))
    if not resume or not (folder / SWEEP_FILE).is_file():
        return flags
    saved = SweepFolder(folder).read()
    merged = {
        key_of(override): override
        for override in (*saved["overrides"], *flags.overrides)
        if override != resume
    }
    flags.overrides = [*merged.values(), _sweep_dir_override(folder)]
    flags.multirun = True
    flags.config_dir = flags.config_dir or saved["config_dir"]
    return flags


def run_sweep(command: Command, config: Any) -> int:
    """Launch all jobs of a sweep, print its summary, and return the exit status."""
    sweep = SweepFolder(Path(config.hydra.sweep.dir).resolve())
    flags = command.flags
    overrides = [
        override for override in command.overrides if key_of(override) != "hydra.sweep.dir"
    ]
    swept = command.swept_keys(config)
    if "tracking.uri" in swept and any(redact(override) != override for override in overrides):
        raise InputError(
            "tracking.uri cannot be swept with credentials; use MLFLOW_TRACKING_USERNAME"
        )
    target = Target(**resolve_config(config.target))
    store = Store(config.tracking.uri) if config.tracking.enabled is True else None
    if store is not None:
        store.check_usable()

    is_new = not (sweep.path / SWEEP_FILE).exists()
    earlier = {} if is_new else sweep.read()
    if earlier and is_optuna(config.hydra.sweeper):
        earlier["trials"] = _earlier_trials(sweep)
    sweep.path.mkdir(parents=True, exist_ok=True)
    crash = None
    with locked(sweep.path):
        shutil.rmtree(sweep.jobs, ignore_errors=True)
        sweep.jobs.mkdir()
        config_dir = flags.config_dir and str(Path(flags.config_dir).resolve())
        sweep.write(
            {
                "overrides": overrides,
                "config_dir": config_dir,
                "swept": swept,
                "pid": os.getpid(),
                "parents": earlier.get("parents", {}),
                "open_parents": {},
                "optional": command.optional,
                "trials": dict(earlier.get("trials", {})),
            }
        )
        try:
            with (
                patched_sweeper(config.hydra.sweeper, sweep),
                patched_launcher(config.hydra.launcher, _record_lost_job),
                activity("running the sweep"),
                deferred_signals(sweep.request_stop),
            ):
                command.sweep(
                    main_for(config.hydra.launcher), [*overrides, _sweep_dir_override(sweep.path)]
                )
        except KeyboardInterrupt:
            sweep.request_stop()
        except Exception as error:
            crash = error
    refused = crash is not None and not sweep.outcomes()
    try:
        if crash is not None and refused:
            _fail_before_any_job(sweep, crash, is_new)
        return finish_sweep(sweep, store, target, crash)
    finally:
        # Arguments that do not fit the folder must not replace those that `resume` needs.
        if earlier and (refused or (sweep.jobs / "clash").exists()):
            sweep.write(earlier | {"parents": sweep.read()["parents"]})


def _earlier_trials(sweep: SweepFolder) -> dict[str, dict[str, str]]:
    """Return the values that Optuna drew in earlier attempts of the sweep, by job number."""
    if "trials" in (saved := sweep.read()):
        return dict(saved["trials"])
    # Version 0.1.0 kept the values only in the names of its jobs, as key=value.
    return {
        str(job["number"]): dict(word.partition("=")[::2] for word in job["name"].split())
        for job in sweep.outcomes()
    }


def _record_lost_job(hydra: Any, reason: str) -> float:
    """Record the outcome of a job that returned nothing, and return its metric."""
    return SweepFolder(Path(hydra.sweep.dir), hydra).record_lost_job(reason)


def _fail_before_any_job(sweep: SweepFolder, crash: Exception, is_new: bool) -> None:
    """Remove the files of a sweep that failed before its first job, and raise the cause."""
    shutil.rmtree(sweep.jobs, ignore_errors=True)
    if is_new:
        for name in (SWEEP_FILE, "multirun.yaml"):
            (sweep.path / name).unlink(missing_ok=True)
        remove_if_empty(sweep.path)
    if isinstance(crash, (QctrlError, OSError, *CONFIG_ERRORS)):
        raise crash
    raise QctrlError(f"the sweep could not be launched: {brief(cause_of(crash), 400)}") from None


def _sweep_dir_override(folder: Path) -> str:
    """Return the Hydra override that makes `folder` the sweep's folder."""
    escaped = folder.resolve().as_posix().replace("'", r"\'")
    return f"hydra.sweep.dir='{escaped}'"
