"""`task=fit`: fit the noise to measured scans, and write the problem for a design."""

import math
import time
from pathlib import Path
from typing import Annotated, Any, NoReturn

from pydantic import BeforeValidator, field_validator

from qctrl.app.folder_claim import check_folders, is_finished
from qctrl.app.job import Job, Task
from qctrl.app.recording import open_run, publish, save_fit_plot, skip_finished_job
from qctrl.app.stopping import deferred_signals
from qctrl.core.activity import activity
from qctrl.core.reading import prefixing_errors
from qctrl.core.registry import register
from qctrl.core.settings import as_list
from qctrl.lab.fitting.procedure import check_request, run_fit
from qctrl.lab.fitting.request import Request
from qctrl.lab.fitting.result import Fit
from qctrl.lab.fitting.scan import Scan
from qctrl.report.terminal import console
from qctrl.report.terminal.fit import fit_rows
from qctrl.store.formats import run_folder
from qctrl.store.formats.experiment_file import CONFIG_FOLDER, EXPERIMENT, save_experiment
from qctrl.store.formats.fit_file import FIT_FILE, summarize_fit, write_fit
from qctrl.store.formats.scan_list import load_scan_list, load_scans


@register("fit")
class FitTask(Task):
    """Fit the problem's noise to measured scans, and record it as a run."""

    scans: Any
    """A YAML file that lists the scans, or that list. Each has the keys of `qctrl.load_scan`."""
    noise: Any = None
    """`auto` chooses the simplest sum of built-in models. Default: fit those of `noise`."""
    free: Annotated[tuple[str, ...] | None, BeforeValidator(as_list)] = None
    """The only parameters that may vary, such as `spectral_line.sigma`. Default: all."""

    @field_validator("scans")
    @classmethod
    def _check_scans(cls, scans: Any) -> Any:
        if not isinstance(scans, str | list):
            raise ValueError("must be a YAML file, or a list of scans")
        return scans

    def execute(self, job: Job) -> float:
        request = Request(job.problem, self._load_scans(), self.noise, self.free)
        check_request(request)
        check_folders(job)
        if is_finished(job.folder):
            return skip_finished_job(job)
        with open_run(job) as run:
            started = time.perf_counter()
            # A fit has nothing to save before its end, so a signal stops it at once.
            with deferred_signals(_interrupt), activity(f"fitting {len(request.scans)} scans"):
                fit = run_fit(request)
            with deferred_signals() as stop:
                _save(job, fit, time.perf_counter() - started, None if run is None else run.id)
                publish(job, run)
        if job.sweep is None:
            _print(job, fit)
        for text in fit.warnings:
            console.warn(text if job.sweep is None else f"{job.sweep.job_name}: {text}")
        if job.sweep is None:
            _print_next_steps(job)
        elif stop.made and not job.sweep.parallel:
            job.sweep.request_stop()
        return math.nan

    def _load_scans(self) -> list[Scan]:
        if isinstance(self.scans, str):
            return load_scan_list(Path(self.scans).expanduser())
        with prefixing_errors("task.scans"):
            return load_scans(self.scans, Path(), {})


def _interrupt() -> NoReturn:
    raise KeyboardInterrupt


def _save(job: Job, fit: Fit, seconds: float, run_id: str | None) -> None:
    """Write the fit, its problem as a config folder, its plot, and lastly `result.json`."""
    write_fit(job.folder / FIT_FILE, fit)
    save_experiment(job.folder / CONFIG_FOLDER, fit.problem)
    save_fit_plot(job.folder, fit, job.name)
    summary = {
        "fit": summarize_fit(fit),
        "stop_reason": "finished",
        "seconds": seconds,
        "seed": job.options.seed,
        "problem": fit.problem.spec(),
    }
    run_folder.write_summary(job.folder, summary, "FINISHED", run_id)


def _print(job: Job, fit: Fit) -> None:
    console.say(job.name)
    console.print_sections(fit_rows(fit))


def _print_next_steps(job: Job) -> None:
    console.print_next_steps(job.folder, job.store, resumable=False)
    folder = console.shell_word(console.display_path(job.folder / CONFIG_FOLDER))
    command = console.command_line(
        "--config-dir", folder, f"experiment={EXPERIMENT}", store=job.store
    )
    console.say(f"Design:    {command}")
