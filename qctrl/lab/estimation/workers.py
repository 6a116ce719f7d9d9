"""Worker processes, in which the experiments of several pulses are simulated side by side."""

from __future__ import annotations

import os
import signal
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, wait
from typing import TypeVar

from qctrl.core.activity import activity
from qctrl.core.errors import TrainingError
from qctrl.core.plugins import load_plugins
from qctrl.core.processes import CORES_VARIABLE, ONE_THREAD, exit_with_parent

Value = TypeVar("Value")

# The seconds between two looks at whether to stop.
_POLL_SECONDS = 0.2


def run_in_processes(
    calls: Iterable[Callable[[], Value]], workers: int, tick: Callable[[], None]
) -> list[Value]:
    """Return the result of each call. A call starts while the next one is still being made.

    `tick` is called regularly, and may raise to stop. No worker outlives this function.
    """
    from joblib.externals.loky import ProcessPoolExecutor

    executor = ProcessPoolExecutor(
        workers,
        initializer=_start_worker,
        initargs=(os.getpid(),),
        env=ONE_THREAD | {CORES_VARIABLE: "1"},
    )
    try:
        futures = [executor.submit(call) for call in calls]
        with activity("simulating experiments") as set_text:
            while running := wait(futures, _POLL_SECONDS).not_done:
                set_text(f"simulating experiments, for {len(running)} of {len(futures)} pulses")
                tick()
        return [future.result() for future in futures]
    except BrokenExecutor:
        raise TrainingError("a worker process died; it was killed, or ran out of memory") from None
    finally:
        executor.shutdown(kill_workers=True)


def _start_worker(parent: int) -> None:
    # Ctrl-C reaches the whole process group, and the main process decides what happens.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    exit_with_parent(parent)
    load_plugins()
