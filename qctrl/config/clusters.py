"""Sweeps under Ray and Slurm, which go on when one of their jobs dies.

Hydra's launchers ask for each job's result in turn, and raise at the first that has none, while
the other jobs are still at work. Here such a job gives a `LostJob` instead.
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

from qctrl.config.composition import plain
from qctrl.config.patching import wrapped
from qctrl.core.errors import QctrlError, brief, cause_of

# Takes the `hydra` config of a lost job and the reason, and gives the metric that stands for it.
LostJobRecorder = Callable[[Any, str], float]

# Slurm's controller serves a whole cluster, whose keepers frown on faster polling.
_POLL_SECONDS = 10.0

# A head node that is up accepts a connection well within this.
_CONNECT_SECONDS = 10.0


@dataclass
class LostJob:
    reason: str


def is_ray(launcher: Any) -> bool:
    return bool(launcher._target_.endswith(".RayLauncher"))


def launching(launcher: Any, note_lost: LostJobRecorder) -> contextlib.AbstractContextManager[None]:
    """Readies the launcher with this config."""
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
    """A lost job could not note its own outcome."""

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

    return [
        as_job_return(*job) for job in enumerate(launch(launcher, job_overrides, initial_job_idx))
    ]


@contextlib.contextmanager
def _on_ray(options: Any, note_lost: LostJobRecorder) -> Iterator[None]:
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
            wrapped(plugin, "start_ray", lambda *_: _start_ray(plain(options))),
            wrapped(ray, "get", get),
            wrapped(plugin.RayLauncher, "launch", partial(_launch, note_lost)),
        ):
            yield
    finally:
        ray.shutdown()


def _start_ray(options: dict[str, Any]) -> None:
    import ray

    if ray.is_initialized():
        return
    address = options.get("address") or os.environ.get("RAY_ADDRESS")
    # Ray puts in a handler that exits at once, where the sweep's has the jobs saved.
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
    """A job lives for as long as `squeue` lists it.

    submitit asks `sacct`, which never answers on a cluster without accounting, and it takes a
    suspended job for a dead one. It is left to judge only the arrays that `squeue` never showed.
    """

    def __init__(self) -> None:
        self._listed_jobs: set[str] = set()
        self._seen_arrays: set[str] = set()
        self._queried_arrays: set[str] = set()
        self._next_poll = -math.inf

    def is_done(self, by_accounting: Callable[..., bool], job: str, mode: str = "standard") -> bool:
        array = _array_of(job)
        if array not in self._queried_arrays or time.monotonic() >= self._next_poll:
            self._queried_arrays.add(array)
            self._poll()
        return (
            job not in self._listed_jobs if array in self._seen_arrays else by_accounting(job, mode)
        )

    def _poll(self) -> None:
        self._next_poll = time.monotonic() + _POLL_SECONDS
        command = ["squeue", "--all", "--array", "--noheader", "--format=%i"]
        # A controller that does not answer says nothing about its jobs.
        with contextlib.suppress(OSError, KeyError, subprocess.CalledProcessError):
            command.append(f"--user={getpass.getuser()}")
            listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
            self._listed_jobs = set(listing.split())
            self._seen_arrays |= set(map(_array_of, self._listed_jobs))


def _array_of(job: str) -> str:
    """Job 3 of array 17 has the id 17_3."""
    return job.partition("_")[0]
