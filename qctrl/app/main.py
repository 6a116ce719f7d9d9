"""The function that Hydra calls for each job."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from threadpoolctl import threadpool_limits

from qctrl.app.job import Job
from qctrl.app.streams import forgiving_streams
from qctrl.app.sweep_folder import SweepFolder
from qctrl.core.errors import InputError
from qctrl.core.plugins import add_plugin_folder


def main(config: DictConfig) -> float:
    """Run one job. Returns score/T, which is F(T)/T for `objective=qfi`: higher is better."""
    hydra = HydraConfig.get()
    folder, sweep = Path(hydra.runtime.output_dir), SweepFolder.of_job(hydra)

    def run() -> float:
        job = Job(config, hydra, sweep)
        return job.task.execute(job)

    # Paths mean what they meant where the command was typed, even with hydra.job.chdir=true.
    with contextlib.chdir(hydra.runtime.cwd), forgiving_streams():
        try:
            return run() if sweep is None else sweep.supervise(run)
        finally:
            remove_if_empty(folder)


def main_elsewhere(
    environment: Mapping[str, str], plugins: Sequence[Path], config: DictConfig
) -> float:
    """For a process that the sweep did not start, and that has loaded NumPy by now."""
    os.environ.update(environment)
    for folder in plugins:
        if not folder.is_dir():
            raise InputError(f"the plugin folder {folder} must be on a disk that all nodes share")
        add_plugin_folder(folder)
    with threadpool_limits(1 if os.environ.get("OMP_NUM_THREADS") == "1" else None):
        return main(config)


def remove_if_empty(folder: Path) -> None:
    """Hydra makes a job's folder before anything is checked; a refused job leaves none."""
    with contextlib.suppress(OSError):
        if folder != Path.cwd():
            folder.rmdir()
        if folder.parent.parent == Path.cwd() / "outputs" and folder.parent.name in (
            "runs",
            "sweeps",
        ):
            folder.parent.rmdir()
