"""The cores that each launcher gives a job."""

from __future__ import annotations

from typing import Any

from omegaconf import OmegaConf

from qctrl.core.processes import machine_cores


def cores_for_each_job(launcher: Any) -> int | None:
    """Return the cores that `launcher` gives each job, or None if a job has the whole machine."""
    if "n_jobs" in launcher:
        from joblib import effective_n_jobs

        return max(1, machine_cores() // int(effective_n_jobs(launcher.n_jobs)))
    if "ray" in launcher:
        return max(1, int(OmegaConf.select(launcher, "ray.remote.num_cpus") or 1))
    if "cpus_per_task" in launcher:
        return int(launcher.cpus_per_task or 1)
    return None
