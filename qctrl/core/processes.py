"""Limits on cores and threads, background threads, and ending a child with its parent."""

from __future__ import annotations

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator
from functools import cache

from threadpoolctl import threadpool_limits

# The cores that one job may keep busy. A sweep sets it, so that its jobs share the machine.
CORES_VARIABLE = "QCTRL_CORES"

# The matrices are too small for threads in BLAS. Processes and the engine's threads use the cores.
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "MKL", "OPENBLAS")}


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS and OpenMP to one thread within a block, and restore their settings afterwards."""
    # Only libraries that are loaded can be limited, and numba's kernels call SciPy's own BLAS.
    import scipy.linalg  # noqa: F401

    with threadpool_limits(1):
        yield


@contextlib.contextmanager
def calling_periodically(
    work: Callable[[], None], seconds: float, *until: type[Exception]
) -> Iterator[None]:
    """Call `work` in a background thread, at intervals of `seconds`, while a block runs.

    The calls stop early if `work` raises one of the exceptions `until`.
    """
    done = threading.Event()

    def repeat() -> None:
        with contextlib.suppress(*until):
            while not done.wait(seconds):
                work()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def machine_cores() -> int:
    """Return the number of cores that this process may run on, within any container's quota."""
    return _cores_within(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0)


@cache
def _cores_within(affinity: int) -> int:
    """Return the number of cores. This is slow, so it is cached until the `affinity` changes."""
    from joblib import cpu_count

    return int(cpu_count())


def free_cores() -> int:
    """Return the number of cores that this job may use: its share under a sweep or Slurm."""
    allowed = os.environ.get(CORES_VARIABLE) or os.environ.get("SLURM_CPUS_PER_TASK", "")
    return max(1, min(machine_cores(), int(allowed))) if allowed.isdigit() else machine_cores()


def free_threads() -> int:
    """Return the number of threads that the engine may use.

    Process pools such as joblib's pass their limit on through `NUMBA_NUM_THREADS`.
    """
    allowed = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(1, min(free_cores(), int(allowed))) if allowed.isdigit() else free_cores()


@cache
def exit_with_parent(parent: int, clean_up: Callable[[], None] | None = None) -> None:
    """End this process soon after `parent` ends, even if the parent is killed outright.

    `os.getppid` cannot detect that, because on Windows it goes on returning a dead process.
    """
    import psutil

    def watch() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        if clean_up is not None:
            clean_up()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
