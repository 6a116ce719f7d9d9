"""The function that Hydra calls for each job."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from omegaconf import DictConfig
from threadpoolctl import threadpool_limits

from qctrl.app import tasks  # noqa: F401 (registers them)
from qctrl.app.job import Job
from qctrl.app.sweep_folder import SweepFolder
from qctrl.config.clusters import is_ray
from qctrl.config.command import JobFunction, current_job
from qctrl.core.errors import InputError
from qctrl.core.plugins import add_plugin_folder, plugin_folders
from qctrl.core.processes import ONE_THREAD
from qctrl.core.registry import spec_of
from qctrl.core.streams import forgiving_streams
from qctrl.report.terminal import console
from qctrl.report.terminal.conventions import TILTED_DEPHASING, has_tilted_dephasing


def main(config: DictConfig) -> float:
    """Run one job and return its score/T, which is F(T)/T for `objective=qfi`. Higher is better."""
    hydra = current_job()
    folder = Path(hydra.runtime.output_dir)
    sweep = SweepFolder.of_job(hydra)

    def run() -> float:
        job = Job(config, hydra, sweep)
        console.print_conversions(job.conversions, job.problem if job.task.uses_problem else None)
        if (
            sweep is None
            and job.task.uses_problem
            and has_tilted_dephasing(spec_of(job.problem.noise))
        ):
            console.say(TILTED_DEPHASING)
        return job.task.execute(job)

    # Paths mean what they meant where the command was typed, even with hydra.job.chdir=true.
    with contextlib.chdir(hydra.runtime.cwd), forgiving_streams():
        try:
            return run() if sweep is None else sweep.supervise(run)
        finally:
            remove_if_empty(folder)


def main_for(launcher: Any) -> JobFunction:
    """Return the function that each job runs under the launcher with this config."""
    if not is_ray(launcher):
        return main
    plugins = [folder.resolve() for folder in plugin_folders() if folder.is_dir()]
    return partial(_main_on_remote_worker, _worker_environment(), plugins)


def _worker_environment() -> dict[str, str]:
    """Return the environment variables that a worker of a running Ray cluster needs.

    Such a worker does not inherit them. They go with each task, and not in Ray's `runtime_env`,
    which is logged with any passwords in it.
    """
    variables = {
        name: value
        for name, value in os.environ.items()
        if name.startswith("MLFLOW_") or name in ONE_THREAD
    }
    # The jobs must use the sweep's store, even on a node that names another.
    return {"MLFLOW_TRACKING_URI": "", **variables}


def _main_on_remote_worker(
    environment: Mapping[str, str], plugins: Sequence[Path], config: DictConfig
) -> float:
    """Set up the environment and the plugins on a Ray worker, and then run `main`.

    The sweep did not start this process, and it has loaded NumPy already.
    """
    os.environ.update(environment)
    for folder in plugins:
        if not folder.is_dir():
            raise InputError(f"the plugin folder {folder} must be on a disk that all nodes share")
        add_plugin_folder(folder)
    with threadpool_limits(1 if os.environ.get("OMP_NUM_THREADS") == "1" else None):
        return main(config)


def remove_if_empty(folder: Path) -> None:
    """Remove `folder` if it is empty, and likewise `outputs/runs` or `outputs/sweeps` above it.

    Hydra makes a job's folder before anything is checked, but a refused job should leave none.
    """
    with contextlib.suppress(OSError):
        if folder != Path.cwd():
            folder.rmdir()
        parent = folder.parent
        if parent.parent == Path.cwd() / "outputs" and parent.name in ("runs", "sweeps"):
            parent.rmdir()
