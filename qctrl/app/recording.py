"""Records a job's work in its run folder, in its MLflow run and on the console."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from qctrl.algos.base import Progress
from qctrl.app.folder_claim import check_folders, is_finished, locked
from qctrl.app.job import Job
from qctrl.app.naming import describe
from qctrl.app.stopping import deferred_signals
from qctrl.core.activity import activity
from qctrl.core.errors import Interrupted, QctrlError, StorageError
from qctrl.lab.fitting.result import Fit
from qctrl.problem.result import Result
from qctrl.report.terminal import console
from qctrl.store.formats import run_folder
from qctrl.store.formats.config_file import load_config, save_config
from qctrl.store.formats.files import write_atomically
from qctrl.store.mlflow.lookup import RUN_ID_FILE, folder_tag, run_id_of
from qctrl.store.mlflow.store import Store
from qctrl.store.mlflow.tracking import TrackedRun, find_run

if TYPE_CHECKING:
    from qctrl.report.plots.charts import Chart

Work = Callable[[Callable[[Progress], None]], Result]

_MODEL_CODE = Path(__file__).with_name("mlflow_model.py")


def record(job: Job, work: Work, curve: Sequence[Mapping[str, float]] = ()) -> float:
    """Run `work`, save and report its result, and return score/T.

    `work` takes a progress callback, and appends the rows of its learning curve to `curve`. If it
    is cut short, its best result is still saved, with the status KILLED or FAILED.
    """
    check_folders(job)
    total_time = job.problem.time.total
    if is_finished(job.folder):
        return skip_finished_job(job)
    with open_run(job) as run, deferred_signals() as stop:
        live = contextlib.nullcontext() if run is None else run.live_logging(curve, total_time)
        bar = console.progress(
            job.name, job.problem, shared=job.sweep is not None and job.sweep.parallel
        )
        failure: Interrupted | QctrlError | None = None
        with live, bar as show:

            def progress(event: Progress) -> None:
                show(event)
                job.stop_if_asked(stop)

            try:
                result = work(progress)
            except (Interrupted, QctrlError) as error:
                # A signal sent to the whole process group may kill a worker first.
                failure = Interrupted() if stop.made else error
                if error.result is None:
                    raise failure from None
                result = error.result
        result = result.with_metadata(shots=job.options.target.shots)
        status = "FINISHED" if failure is None else "FAILED"
        if isinstance(failure, Interrupted):
            status = "KILLED"
            result = result.with_metadata(stop_reason="interrupted")

        with activity("working out the results"):
            run_folder.write_result(job.folder, result, status, None if run is None else run.id)
        if failure is None:
            (job.folder / run_folder.CHECKPOINT_FILE).unlink(missing_ok=True)
        _save_summary_plot(job.folder, result, job.name)
        publish(job, run)
        if job.sweep is None:
            console.print_result_table(
                job.name, result, job.folder, job.store, resumable=failure is not None
            )
    if failure is not None:
        raise failure
    if stop.made and job.sweep is not None and not job.sweep.parallel:
        job.sweep.request_stop()  # The signal was meant for the sweep, whose process this is.
    return result.score / total_time


def skip_finished_job(job: Job) -> float:
    """Return the stored score/T of a job that an earlier attempt of its sweep finished.

    The run is uploaded first if the MLflow store does not have all of it.
    """
    assert job.sweep is not None
    job.sweep.skipped = True
    if job.store is not None and not is_uploaded(job.folder, job.store):
        upload(job.folder, job.store, job.options.tracking.experiment, job.name, _tags(job))
    return (
        float(run_folder.read_summary(job.folder).get("score", math.nan)) / job.problem.time.total
    )


@contextlib.contextmanager
def open_run(job: Job) -> Iterator[TrackedRun | None]:
    """Lock the job's folder, save its config, and yield its MLflow run, or None without tracking.

    An exception ends the MLflow run as KILLED or FAILED, so that it is never left RUNNING.
    """
    with locked(job.folder):
        run = None
        if job.store is not None:
            experiment = job.options.tracking.experiment
            with activity("opening the MLflow store"):
                run = TrackedRun.start(
                    job.store, experiment, job.name, _tags(job), run_id_of(job.folder)
                )
        try:
            save_config(job.folder / run_folder.CONFIG_FILE, job.settings)
            if run is not None:
                write_atomically(job.folder / RUN_ID_FILE, run.id)
                run.log_settings(job.settings)
                _close_resumed_run(job, run)
            yield run
        except BaseException as error:
            if run is not None:
                with contextlib.suppress(StorageError):
                    run.end("KILLED" if isinstance(error, KeyboardInterrupt) else "FAILED")
            raise


@activity("saving to MLflow")
def publish(job: Job, run: TrackedRun | None) -> None:
    """Log the job's results and files to its MLflow run, if it has one.

    The files are complete by now, so a store that has gone away only causes a warning.
    """
    try:
        if run is not None:
            run.publish(job.folder, _MODEL_CODE)
    except StorageError as error:
        folder = console.path_argument("task.run", job.folder)
        command = console.command_line("task=upload", folder, store=job.store)
        console.warn(f"{error}\nThe run's files are complete. Upload them later with: {command}")


def is_uploaded(folder: Path, store: Store) -> bool:
    """Return whether `store` holds the complete MLflow run of `folder`."""
    summary = run_folder.read_summary(folder)
    run = summary["mlflow_run_id"] and find_run(store, summary["mlflow_run_id"])
    return bool(run and run.info.status == summary["status"] and "stop_reason" in run.data.tags)


@activity("saving to MLflow")
def upload(
    folder: Path, store: Store, experiment: str, name: str | None, tags: Mapping[str, str]
) -> None:
    """Create or complete the MLflow run of a run folder."""
    summary = run_folder.read_summary(folder)
    run_id = run_id_of(folder) or summary["mlflow_run_id"]
    settings = folder / run_folder.CONFIG_FILE
    name = name or (describe(load_config(settings)) if settings.exists() else folder.name)
    with locked(folder):
        has_pulse = (folder / run_folder.PULSE_FILE).exists()
        if has_pulse and not (folder / run_folder.FIGURE_FILE).exists():
            _save_summary_plot(folder, run_folder.load_result(folder), name)
        run = TrackedRun.start(
            store, experiment, name, {**folder_tag(store, folder), **tags}, run_id
        )
        write_atomically(folder / RUN_ID_FILE, run.id)
        run_folder.write_summary(folder, summary, summary["status"], run.id)
        run.publish(folder, _MODEL_CODE)


def _tags(job: Job) -> dict[str, str]:
    """Return the MLflow tags that link a job's run to its folder and to its sweep."""
    assert job.store is not None
    tags = folder_tag(job.store, job.folder)
    if job.sweep is not None:
        tags |= job.sweep.parent_tag(job.store, job.options.tracking.experiment)
    return tags


def _close_resumed_run(job: Job, run: TrackedRun) -> None:
    """Tag `run` with the MLflow run that it resumes, and end that run if it is still RUNNING.

    A run that was killed outright had no chance to end itself.
    """
    earlier = None if job.resumed is None else run_id_of(job.resumed)
    if earlier not in (None, run.id) and (known := find_run(run.store, str(earlier))) is not None:
        with run.store.translating_errors():
            run.store.client.set_tag(run.id, "resumed_from", earlier)
        if known.info.status == "RUNNING":
            TrackedRun(run.store, known.info.run_id).end("KILLED")


def save_plot(folder: Path, chart: Chart) -> None:
    """Write `chart` to the run folder as a PDF and a PNG file."""
    for name, content in zip(
        (run_folder.VECTOR_FIGURE_FILE, run_folder.FIGURE_FILE),
        chart.files("pdf", "png").values(),
        strict=True,
    ):
        write_atomically(folder / name, content)


@activity("drawing the summary")
def _save_summary_plot(folder: Path, result: Result, title: str) -> None:
    """Save the run's summary plot in `folder`. If plotting fails, only warn."""
    with console.optional_plot(run_folder.FIGURE_FILE):
        from qctrl.report.plots.summary import summary_chart

        save_plot(folder, summary_chart(result, title))


@activity("drawing the summary")
def save_fit_plot(folder: Path, fit: Fit, title: str) -> None:
    """Save the summary plot of a fit in `folder`. If plotting fails, only warn."""
    with console.optional_plot(run_folder.FIGURE_FILE):
        from qctrl.report.plots.fit import fit_chart

        save_plot(folder, fit_chart(fit, title))
