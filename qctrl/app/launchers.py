"""What differs between launchers: the extra that each needs, and the cores that it gives a job."""

from __future__ import annotations

import importlib.util
from collections.abc import Sequence
from typing import Any

from omegaconf import OmegaConf

from qctrl.errors import InputError, missing_extra
from qctrl.processes import machine_cores

# The argument, the Hydra plugin that it needs, and the extra that installs that.
_EXTRAS = {
    "hydra/launcher=ray": ("hydra_ray_launcher", "ray"),
    "hydra/launcher=slurm": ("hydra_submitit_launcher", "slurm"),
    "hydra/sweeper=optuna": ("hydra_optuna_sweeper", "optuna"),
}


def prepared(overrides: Sequence[str]) -> list[str]:
    """The arguments, once the plugins that they name are known to be installed."""
    for argument, (plugin, extra) in _EXTRAS.items():
        if argument in overrides and importlib.util.find_spec(f"hydra_plugins.{plugin}") is None:
            raise InputError(missing_extra(argument, extra))
    # Optuna minimises unless told otherwise, and a job's metric is to be maximised.
    if "hydra/sweeper=optuna" in overrides and not any(
        "sweeper.direction=" in o for o in overrides
    ):
        return [*overrides, "hydra.sweeper.direction=maximize"]
    return list(overrides)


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
