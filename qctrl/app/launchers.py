"""What differs between launchers: the extra that each needs, and the cores that it gives a job."""

from __future__ import annotations

import contextlib
import importlib.util
from collections.abc import Collection, Iterator
from typing import Any

from hydra.errors import MissingConfigException
from omegaconf import OmegaConf

from qctrl.core.errors import InputError, missing_extra
from qctrl.core.processes import machine_cores

# The config that a Hydra plugin brings, the plugin, and the extra that installs it.
_EXTRAS = {
    "hydra/launcher=ray": ("hydra_ray_launcher", "ray"),
    "hydra/launcher=slurm": ("hydra_submitit_launcher", "slurm"),
    "hydra/launcher=submitit_slurm": ("hydra_submitit_launcher", "slurm"),
    "hydra/sweeper=optuna": ("hydra_optuna_sweeper", "optuna"),
}


def check_extras(choices: Collection[str]) -> None:
    """The plugins that these `group=option` name must be installed."""
    for choice, (plugin, extra) in _EXTRAS.items():
        if choice in choices and importlib.util.find_spec(f"hydra_plugins.{plugin}") is None:
            raise InputError(missing_extra(choice, extra))


@contextlib.contextmanager
def extras_explained() -> Iterator[None]:
    """For a plugin that a YAML file chooses."""
    try:
        yield
    except MissingConfigException as error:
        check_extras(["=".join((error.missing_cfg_file or "").rsplit("/", 1))])
        raise


def cores_for_each_job(launcher: Any) -> int | None:
    """None if a job has the machine to itself."""
    if "n_jobs" in launcher:
        from joblib import effective_n_jobs

        return max(1, machine_cores() // int(effective_n_jobs(launcher.n_jobs)))
    if "ray" in launcher:
        return max(1, int(OmegaConf.select(launcher, "ray.remote.num_cpus") or 1))
    if "cpus_per_task" in launcher:
        return int(launcher.cpus_per_task or 1)
    return None
