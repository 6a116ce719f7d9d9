"""Keeps a sweep under Ray or Slurm running when one of its jobs dies.

Hydra's launchers ask for each job's result in turn, and raise at the first that has none, while the
other jobs are still at work. Here such a job returns a `LostJob` instead.
"""

from __future__ import annotations

import contextlib
import getpass
import math
import os
import re
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.utils import JobReturn, JobStatus
from omegaconf import OmegaConf, open_dict

from qctrl.config.composition import resolve_config
from qctrl.config.patching import wrapped
from qctrl.core.errors import QctrlError, brief, cause_of

# This callback records a lost job, given its `hydra` config and the reason. It returns the metric
# that the sweeper receives for that job.
LostJobRecorder = Callable[[Any, str], float]

# Slurm's controller serves a whole cluster, so administrators discourage faster polling.
_POLL_SECONDS = 10.0

# A head node that is up accepts a connection well within this time.
_CONNECT_SECONDS = 10.0


@dataclass
class LostJob:
    """The outcome of a job that died, or never started, without returning a result."""

    reason: str


def is_ray(launcher: Any) -> bool:
    """Return whether this `hydra.launcher` config selects the Ray launcher."""
    return bool(launcher._target_.endswith(".RayLauncher"))


def patched_launcher(
    launcher: Any, note_lost: LostJobRecorder
) -> contextlib.AbstractContextManager[None]:
    """Return a context in which the launcher with this config survives lost jobs."""
    if is_ray(launcher):
        return _on_ray(launcher.ray.init, note_lost)
    if ".hydra_submitit_launcher." in launcher._target_:
        return _on_slurm(note_lost)
    return contextlib.nullcontext()


def _launch(
    note_lost: LostJobRecorder,
    launch: Callable[..., Sequence[JobReturn | LostJob]],
    launcher: Any,
    job_overrides: Sequence[Sequence[str]],
    initial_job_idx: int,
) -> list[JobReturn]:
    """Run the launcher's own `launch`, and return a completed `JobReturn` for every job.

    A lost job could not record its own outcome, so `note_lost` does that here.
    """

    def as_job_return(index: int, returned: JobReturn | LostJob) -> JobReturn:
        if isinstance(returned, JobReturn):
            if returned.status == JobStatus.COMPLETED:
                return returned
            returned = LostJob(f"it could not start: {brief(returned._return_value, 300)}")
        loader = launcher.hydra_context.config_loader
        hydra = loader.load_sweep_config(launcher.config, list(job_overrides[index])).hydra
        with open_dict(hydra):
            hydra.job.num = initial_job_idx + index
            subdir = OmegaConf.select(hydra, "sweep.subdir", throw_on_resolution_failure=False)
            hydra.runtime.output_dir = str(Path(hydra.sweep.dir) / str(subdir or hydra.job.num))
        metric = note_lost(hydra, returned.reason)
        return JobReturn(status=JobStatus.COMPLETED, _return_value=metric)

    outcomes = launch(launcher, job_overrides, initial_job_idx)
    return [as_job_return(index, outcome) for index, outcome in enumerate(outcomes)]


@contextlib.contextmanager
def _on_ray(options: Any, note_lost: LostJobRecorder) -> Iterator[None]:
    """Patch the Ray launcher to survive lost jobs, and shut Ray down afterwards."""
    import ray
    from hydra_plugins.hydra_ray_launcher import _core as plugin

    def get(original: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        try:
            return original(*arguments, **keywords)
        except ray.exceptions.RayError as error:
            cause = getattr(error, "cause", None) or error
            return LostJob(f"Ray lost it: {type(cause).__name__}: {brief(cause, 300)}")

    try:
        with (
            # The launcher's own start adds object_store_memory, which a running cluster refuses.
            wrapped(plugin, "start_ray", lambda *_: _start_ray(resolve_config(options))),
            wrapped(ray, "get", get),
            wrapped(plugin.RayLauncher, "launch", partial(_launch, note_lost)),
        ):
            yield
    finally:
        ray.shutdown()


def _start_ray(options: dict[str, Any]) -> None:
    """Start Ray or connect to its cluster, and fail quickly if the cluster does not answer."""
    import ray

    if ray.is_initialized():
        return
    address = options.get("address") or os.environ.get("RAY_ADDRESS")
    # Ray installs a SIGTERM handler that exits at once. The sweep's handler lets the jobs save
    # their work, so it is restored below.
    handler = signal.getsignal(signal.SIGTERM)
    try:
        if server := re.fullmatch(r"(?:ray://)?([\w.-]+):(\d+)", address or ""):
            # Ray itself would try for many minutes.
            socket.create_connection((server[1], int(server[2])), _CONNECT_SECONDS).close()
        ray.init(**options)
    except Exception as error:
        place = f" at address={address}" if address else ""
        raise QctrlError(f"cannot use Ray{place}: {brief(cause_of(error), 400)}") from None
    finally:
        signal.signal(signal.SIGTERM, handler)


@contextlib.contextmanager
def _on_slurm(note_lost: LostJobRecorder) -> Iterator[None]:
    """Patch the submitit launcher to survive lost jobs, and to poll `squeue`."""
    from hydra_plugins.hydra_submitit_launcher.submitit_launcher import BaseSubmititLauncher
    from submitit import Job, SlurmJob
    from submitit.core.utils import UncompletedJobError

    def results(original: Callable[[Any], list[Any]], job: Any) -> list[Any]:
        try:
            return original(job)
        except UncompletedJobError:
            return [LostJob(f"it was killed, or could not start; see {job.paths.stderr}")]

    with (
        wrapped(SlurmJob.watcher, "is_done", _SlurmQueue().is_done),
        wrapped(Job, "results", results),
        wrapped(BaseSubmititLauncher, "launch", partial(_launch, note_lost)),
    ):
        yield


class _SlurmQueue:
    """Tracks Slurm jobs with `squeue`: a job is alive for as long as it is listed.

    submitit asks `sacct`, which never answers on a cluster without accounting, and it takes a
    suspended job for a dead one. Its answer is used only for job arrays that `squeue` never listed.
    """

    def __init__(self) -> None:
        self._listed_jobs: set[str] = set()
        self._seen_arrays: set[str] = set()
        self._queried_arrays: set[str] = set()
        self._next_poll = -math.inf

    def is_done(self, by_accounting: Callable[..., bool], job: str, mode: str = "standard") -> bool:
        """Return whether the job has ended. `by_accounting` is submitit's own check."""
        array = _array_of(job)
        if array not in self._queried_arrays or time.monotonic() >= self._next_poll:
            self._queried_arrays.add(array)
            self._poll()
        return (
            job not in self._listed_jobs if array in self._seen_arrays else by_accounting(job, mode)
        )

    def _poll(self) -> None:
        """Update the listed jobs from `squeue`."""
        self._next_poll = time.monotonic() + _POLL_SECONDS
        command = ["squeue", "--all", "--array", "--noheader", "--format=%i"]
        # A controller that does not answer says nothing about its jobs.
        with contextlib.suppress(OSError, KeyError, subprocess.CalledProcessError):
            command.append(f"--user={getpass.getuser()}")
            listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
            self._listed_jobs = set(listing.split())
            self._seen_arrays |= set(map(_array_of, self._listed_jobs))


def _array_of(job: str) -> str:
    """Return the id of a job's array. For example, job 17_3 belongs to array 17."""
    return job.partition("_")[0]
