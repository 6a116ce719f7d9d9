"""A sweep's folder, through which its main process and its jobs talk under any launcher.

`sweep.json` holds the arguments, the parent MLflow runs and the values that Optuna has drawn.
`.jobs/` holds the outcome of each job of the latest attempt, a file `stop` once the sweep has been
told to stop, and a file `clash` if a job found another run in its folder.
"""

from __future__ import annotations

import contextlib
import math
import os
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock

from qctrl.app.launchers import cores_for_each_job
from qctrl.app.naming import job_name, sweep_name
from qctrl.core.errors import FolderTaken, QctrlError, cause_of, cause_with_type
from qctrl.core.processes import CORES_VARIABLE, exit_with_parent
from qctrl.report.terminal import console
from qctrl.store.formats.files import read_json, write_json
from qctrl.store.mlflow.store import Store, redact
from qctrl.store.mlflow.tracking import PARENT_TAG, TrackedRun

FORMAT_VERSION = 1
SWEEP_FILE = "sweep.json"

# The metric of a job that did not finish. Optuna would stop at a NaN.
_UNFINISHED_METRIC = -math.inf


class SweepFolder:
    """The files of a sweep, as its main process or one of its jobs reads and writes them.

    `hydra` is the Hydra config of that job, or None in the main process.
    """

    def __init__(self, path: Path, hydra: Any = None) -> None:
        self.path = path
        self.jobs = path / ".jobs"
        self._hydra = hydra
        self.skipped = False
        self._next_poll = 0.0
        self._lock = FileLock(self.jobs / "lock")

    @classmethod
    def of_job(cls, hydra: Any) -> SweepFolder | None:
        """Return the folder of the sweep that a job belongs to, or None for a single run."""
        return cls(Path(hydra.sweep.dir), hydra) if "num" in hydra.job else None

    def read(self) -> dict[str, Any]:
        """Return the contents of `sweep.json`."""
        with self._exclusive_access():
            return read_json(self.path / SWEEP_FILE, FORMAT_VERSION)

    def write(self, content: dict[str, Any]) -> None:
        """Replace the contents of `sweep.json`."""
        with self._exclusive_access():
            write_json(self.path / SWEEP_FILE, {"format_version": FORMAT_VERSION, **content})

    @contextlib.contextmanager
    def editing(self) -> Iterator[dict[str, Any]]:
        """Yield the contents of `sweep.json` under a lock, and save any changes made to them."""
        self.jobs.mkdir(exist_ok=True)
        with self._lock:
            content = self.read()
            yield content
            if content != self.read():
                self.write(content)

    @contextlib.contextmanager
    def _exclusive_access(self) -> Iterator[None]:
        """Hold the lock of `sweep.json`, if the sweep can have running jobs.

        Windows cannot replace a file that another process has open, so readers take the lock too. A
        folder without `.jobs/`, or one that cannot be written, has no jobs to wait for.
        """
        with contextlib.ExitStack() as stack:
            if self.jobs.is_dir():
                with contextlib.suppress(OSError):
                    stack.enter_context(self._lock)
            yield

    def outcomes(self) -> list[dict[str, Any]]:
        """Return the recorded outcomes of the latest attempt's jobs, by increasing job number."""
        files = sorted(self.jobs.glob("*.json"), key=lambda file: int(file.stem))
        return [read_json(file, FORMAT_VERSION) for file in files]

    def request_stop(self) -> None:
        (self.jobs / "stop").touch()

    def stop_requested(self) -> bool:
        """Return whether the sweep has been told to stop.

        This is cheap enough to call at every step, since it reads the disk only a few times a
        second.
        """
        if time.monotonic() < self._next_poll:
            return False
        requested = (self.jobs / "stop").exists()
        self._next_poll = 0.0 if requested else time.monotonic() + 0.25
        return requested

    @property
    def parallel(self) -> bool:
        """Whether the launcher runs the jobs outside the sweep's main process."""
        return not self._hydra.launcher._target_.endswith("BasicLauncher")

    @property
    def job_name(self) -> str:
        return job_name(self.read(), self._hydra)

    def parent_tag(self, store: Store, experiment: str) -> dict[str, str]:
        """Return the MLflow tag that puts a run below the sweep's parent run.

        The first job to call this starts the parent run.
        """
        key = f"{store.label} {experiment}"
        store.experiment_id(experiment)
        with self.editing() as sweep:
            if key not in sweep["open_parents"]:
                name = sweep_name(sweep)
                run = TrackedRun.start(store, experiment, name, {}, sweep["parents"].get(key))
                sweep["parents"][key] = sweep["open_parents"][key] = run.id
        return {PARENT_TAG: sweep["parents"][key]}

    def supervise(self, run: Callable[[], float]) -> float:
        """Run a job, record its outcome, and return its metric.

        A failure is not raised, so that the other jobs go on.
        """
        if self.stop_requested():
            if not self.parallel:
                raise KeyboardInterrupt
            return _UNFINISHED_METRIC
        if (cores := cores_for_each_job(self._hydra.launcher)) is not None:
            os.environ[CORES_VARIABLE] = str(cores)
        is_local = self._hydra.launcher._target_.endswith("JoblibLauncher")
        if is_local and (parent := self.read()["pid"]) != os.getpid():
            exit_with_parent(parent)
        self._record_outcome("RUNNING")
        try:
            metric = run()
        except KeyboardInterrupt:
            self._record_outcome("KILLED")
            # A job that was signalled alone, as Slurm does to requeue it, must not look done.
            if self.parallel and (self.jobs / "stop").exists():
                return _UNFINISHED_METRIC
            raise
        except Exception as error:
            is_expected = isinstance(error, QctrlError | OSError)
            message = redact(cause_of(error) if is_expected else cause_with_type(error))
            details = "" if is_expected else redact(traceback.format_exc())
            self._record_outcome("FAILED", error=message, traceback=details)
            if isinstance(error, FolderTaken):
                (self.jobs / "clash").touch()
            return _UNFINISHED_METRIC
        self._record_outcome("FINISHED", metric=metric if math.isfinite(metric) else None)
        return metric

    def record_lost_job(self, reason: str) -> float:
        """Record, in the main process, why a job returned nothing, and return the job's metric."""
        if not self._outcome_file.exists():
            self._record_outcome("FAILED", error=redact(reason))
        outcome = read_json(self._outcome_file, FORMAT_VERSION)
        if outcome["status"] == "RUNNING":
            # The status is kept, since `finish_sweep` uses it to find the MLflow runs to end.
            write_json(self._outcome_file, outcome | {"error": redact(reason)})
        return _UNFINISHED_METRIC if outcome.get("metric") is None else float(outcome["metric"])

    @property
    def _outcome_file(self) -> Path:
        return self.jobs / f"{self._hydra.job.num}.json"

    def _record_outcome(self, status: str, **details: Any) -> None:
        """Write the job's outcome file, and print the outcome once the job has ended."""
        outcome = {
            "number": self._hydra.job.num,
            "name": self.job_name,
            "status": status,
            "skipped": self.skipped,
            "folder": self._hydra.runtime.output_dir,
            **details,
        }
        write_json(self._outcome_file, {"format_version": FORMAT_VERSION, **outcome})
        if status != "RUNNING":
            console.print_job_outcome(outcome)
