"""The end of a sweep: its MLflow runs are closed, and its jobs are ranked."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

from qctrl.app.job import Target
from qctrl.app.sweep_folder import SweepFolder
from qctrl.core.errors import QctrlError, StorageError, brief, cause_with_type
from qctrl.core.settings import converted
from qctrl.problem.options import Units
from qctrl.report.terminal import console
from qctrl.report.terminal.ranking import finished_summary, print_sweep_table
from qctrl.report.terminal.time_scan import describe_scan, scan_times
from qctrl.store.formats.files import write_atomically, write_json
from qctrl.store.formats.run_folder import RESULT_FILE
from qctrl.store.mlflow.lookup import run_id_of
from qctrl.store.mlflow.store import Store
from qctrl.store.mlflow.tracking import TrackedRun
from qctrl.store.results_table import TABLE_FILE, save_table


def finish_sweep(
    sweep: SweepFolder, store: Store | None, target: Target, crash: Exception | None
) -> int:
    """End the sweep's MLflow runs, print its ranking and failures, and return the exit status."""
    outcomes = sweep.outcomes()
    stopped = (sweep.jobs / "stop").exists()
    unfinished = [outcome for outcome in outcomes if outcome["status"] != "FINISHED"]
    if crash is not None and not stopped:
        console.error(f"the sweep ended early: {brief(cause_with_type(crash), 300)}")
    status = "KILLED" if stopped else "FAILED" if unfinished or crash else "FINISHED"
    if store is not None:
        _close_runs(sweep, store, outcomes, status)
    print_sweep_table(outcomes)
    if "time.total" in sweep.read()["swept"]:
        _report_times(sweep, outcomes, target)
    if "system.spins" in sweep.read()["swept"]:
        _plot_spins(sweep, outcomes)
    _save_table(sweep, outcomes)
    parent = None if store is None else _parent_in(sweep, store)
    console.print_next_steps(sweep.path, store, resumable=status != "FINISHED", sweep_id=parent)
    for outcome in unfinished:
        if not stopped or outcome["status"] == "FAILED":
            reason = outcome.get("traceback") or outcome.get("error", "it was killed")
            console.error(f"job {outcome['number']} ({outcome['name']}) failed: {reason}")
    return {"FINISHED": 0, "FAILED": 1, "KILLED": 130}[status]


def _parent_in(sweep: SweepFolder, store: Store) -> str | None:
    """Return the id of the sweep's parent run in `store`, if it has one.

    A sweep that is run again may skip all jobs and open no parent run, so earlier ones count too.
    """
    saved = sweep.read()
    parents = [*saved["open_parents"].items(), *saved["parents"].items()]
    return next((run_id for key, run_id in parents if key.startswith(f"{store.label} ")), None)


def _save_table(sweep: SweepFolder, outcomes: list[dict[str, Any]]) -> None:
    """Write the results of the jobs that have any as a CSV file, and say where it is."""
    folders = [Path(outcome["folder"]) for outcome in outcomes]
    if runs := [folder for folder in folders if (folder / RESULT_FILE).exists()]:
        try:
            save_table(sweep.path, runs)
        except QctrlError as error:
            console.warn(f"{TABLE_FILE} was left out: {error}")
        else:
            console.say(f"Table:     {console.display_path(sweep.path / TABLE_FILE)}")


def _report_times(sweep: SweepFolder, outcomes: list[dict[str, Any]], target: Target) -> None:
    """Write `time_scan.json` for a sweep over `time.total`, and print what it shows."""
    jobs = [(outcome["name"], finished_summary(outcome)) for outcome in outcomes]
    jobs = [job for job in jobs if "objective" in job[1]]
    if not jobs:
        return
    with Units(**jobs[0][1]["problem"].get("units", {})).converting():
        target = converted(target)
    scans = scan_times(jobs, target.precision, target.shots)
    write_json(
        sweep.path / "time_scan.json",
        {"format_version": 1, "target": target.model_dump(), "scans": scans},
    )
    for scan in scans:
        console.say(describe_scan(scan, target.precision, target.shots))


def _plot_spins(sweep: SweepFolder, outcomes: list[dict[str, Any]]) -> None:
    """Write the plot of F against N for a sweep over `system.spins`, and say where it is."""
    jobs = [(outcome["name"], finished_summary(outcome)) for outcome in outcomes]
    jobs = [job for job in jobs if "qfi" in job[1]]
    if not jobs:
        return
    with console.optional_plot("spin_scan.png"):
        from qctrl.report.plots.spin_scan import spin_scan_chart

        for suffix, content in spin_scan_chart(jobs).files().items():
            write_atomically(sweep.path / f"spin_scan.{suffix}", content)
        console.say(f"F against N: {console.display_path(sweep.path / 'spin_scan.png')}")


def _close_runs(
    sweep: SweepFolder, store: Store, outcomes: list[dict[str, Any]], status: str
) -> None:
    """End the MLflow runs of killed jobs as KILLED, and the parent runs with `status`."""
    killed = (
        run_id_of(Path(outcome["folder"])) for outcome in outcomes if outcome["status"] == "RUNNING"
    )
    endings = dict.fromkeys(filter(None, killed), "KILLED")
    endings |= dict.fromkeys(sweep.read()["open_parents"].values(), status)
    for run_id, ending in endings.items():
        with contextlib.suppress(StorageError):
            TrackedRun(store, run_id).end(ending)
