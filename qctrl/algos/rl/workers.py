"""Worker processes around a shared global network.

A worker takes more epochs as soon as it has finished its own, and never waits for another worker.
The processes are loky's: started fresh like `spawn` (a fork hangs once threads have run),
but without importing the user's script again, and usable inside the jobs of any launcher.
"""

from __future__ import annotations

import gc
import os
import shutil
import signal
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qctrl.algos.rl.plan import Plan, Report, SharedNetwork
from qctrl.core.errors import TrainingError
from qctrl.core.plugins import load_plugins
from qctrl.core.processes import (
    CORES_VARIABLE,
    ONE_THREAD,
    exit_with_parent,
    free_cores,
)
from qctrl.core.streams import forgiving_streams

# Keeps glibc from returning each batch's memory to the system, only to fault it in again.
_KEEP_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_MMAP_THRESHOLD_": str(2**25)}

# Epochs are handed out about this many seconds' worth at a time, so that the main process, which
# shares a core with a worker, is seldom woken.
_TASK_SECONDS = 0.2

# The `Learner` of a worker process. Its module is imported late, since torch is slow to load.
_learner: Any


class _Plugins:
    """Loads the plugins in a worker on arrival, ahead of the plan, which may hold their classes."""

    def __reduce__(self) -> tuple[Any, ...]:
        return load_plugins, ()


class InProcess:
    """A single worker, which needs no process of its own."""

    def __init__(self, plan: Plan, shared: SharedNetwork) -> None:
        from qctrl.algos.rl.learner import Learner

        self.shared = shared
        self._learner = Learner(plan, shared)

    def run(self, epochs: range) -> Iterator[Report]:
        """Run the `epochs`, and yield the report of each."""
        for epoch in epochs:
            yield self._learner.run_epoch(epoch, 0)


class Pool:
    """Several workers, each in a process of its own."""

    def __init__(self, executor: Any, workers: int, shared: SharedNetwork) -> None:
        self.executor = executor
        self.workers = workers
        self.shared = shared

    def run(self, epochs: range) -> Iterator[Report]:
        """Run the `epochs`, and yield their reports in the order in which they arrive."""
        running = {}
        task_size = 1

        def hand_out(worker: int) -> None:
            nonlocal epochs
            task = epochs[:task_size]
            epochs = epochs[task_size:]
            if task:
                running[self.executor.submit(_run_epochs, task, worker)] = worker

        try:
            for worker in range(self.workers):
                hand_out(worker)
            while running:
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    reports, seconds = future.result()
                    epochs_in_time = int(len(reports) * _TASK_SECONDS / seconds)
                    task_size = max(1, min(epochs_in_time, len(epochs) // 20))
                    hand_out(running.pop(future))
                    yield from reports
        except BrokenExecutor:
            raise TrainingError(
                "a worker process died; it was killed, or ran out of memory"
            ) from None


@contextmanager
def start_workers(plan: Plan) -> Iterator[InProcess | Pool]:
    """Start the workers of `plan` for a `with` block. No worker outlives the block."""
    if plan.workers == 1:
        from qctrl.algos.torch_settings import training_mode

        with training_mode():
            yield InProcess(plan, SharedNetwork(plan))
        return
    from joblib.externals.loky import ProcessPoolExecutor

    with tempfile.TemporaryDirectory(prefix="qctrl-", ignore_cleanup_errors=True) as folder:
        file = Path(folder) / "network"
        shared = SharedNetwork(plan, file)
        executor = ProcessPoolExecutor(
            plan.workers,
            initializer=_start_worker,
            initargs=(_Plugins(), plan, file, os.getpid()),
            env=ONE_THREAD
            | _KEEP_MEMORY
            | {CORES_VARIABLE: str(max(1, free_cores() // plan.workers))},
        )
        try:
            yield Pool(executor, plan.workers, shared)
        finally:
            # loky finds what to kill with psutil. Without it and pgrep, this never returns.
            executor.shutdown(kill_workers=True)


def _start_worker(_: None, plan: Plan, file: Path, parent: int) -> None:
    """Set up a worker process, with a learner on the global network in `file`."""
    global _learner
    # Ctrl-C reaches the whole process group; the main process decides what happens.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    exit_with_parent(parent, lambda: shutil.rmtree(file.parent, ignore_errors=True))
    from qctrl.algos.rl.learner import Learner

    _learner = Learner(plan, SharedNetwork(plan, file))
    # loky collects garbage every second, which need not walk all of numba and torch each time.
    gc.freeze()


@forgiving_streams()
def _run_epochs(epochs: range, worker: int) -> tuple[list[Report], float]:
    """Run epochs in a worker process. Return their reports, and the seconds that they took."""
    started = time.perf_counter()
    return [_learner.run_epoch(epoch, worker) for epoch in epochs], time.perf_counter() - started
