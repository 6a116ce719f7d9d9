"""The table that ends a sweep."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from rich.table import Column, Table

from qctrl.problem.baselines import Quantity
from qctrl.report.numbers import information_with_error, scale_of
from qctrl.report.terminal import console
from qctrl.report.terminal.conventions import TILTED_DEPHASING, has_tilted_dephasing
from qctrl.store.formats.policy_file import POLICY_FILE
from qctrl.store.formats.run_folder import RESULT_FILE, read_summary
from qctrl.store.formats.stored_gains import StoredGain, stored_gain
from qctrl.store.labels import as_params, problem_key


class _RankedJob(NamedTuple):
    """A job's outcome and its `result.json`, which is empty if the job did not finish."""

    outcome: Mapping[str, Any]
    summary: Mapping[str, Any]


def print_sweep_table(outcomes: Sequence[Mapping[str, Any]]) -> None:
    """Print the table of a sweep's jobs.

    Each problem has a section, from its highest score/T down. Jobs with no score come last.
    """
    jobs = [_RankedJob(outcome, finished_summary(outcome)) for outcome in outcomes]
    problems = _by_problem([job for job in jobs if "score" in job.summary])
    has_ranks = any(len(group) > 1 for group in problems)
    sections = [
        [_row(job, rank if len(group) > 1 else None) for rank, job in enumerate(group, 1)]
        for group in problems
    ]
    if not has_ranks:
        sections = [[row for rows in sections for row in rows]]
    sections.append([_row(job, None) for job in jobs if "score" not in job.summary])

    all_rows = [row for rows in sections for row in rows]
    headers = [
        name for name in (all_rows[0] if all_rows else ()) if any(row[name] for row in all_rows)
    ]
    if all(row["score/T"] == row["F(T)/T"] for row in all_rows):
        headers = [name for name in headers if name != "score/T"]
    if all(row["status"] == "finished" for row in all_rows):
        headers = [name for name in headers if name != "status"]
    # On a narrow terminal the settings wrap, and no number is cut.
    columns = (Column(name, overflow="fold", no_wrap=name != "settings") for name in headers)
    table = Table(*columns)
    for rows in sections:
        for row in rows:
            table.add_row(*(row[name] for name in headers))
        table.add_section()
    console.output().print(table)
    if len(problems) > 1:
        console.say(
            f"The jobs solve {len(problems)} different problems"
            + (", and are ranked within each." if has_ranks else ", so they have no rank.")
        )
    for note in _gain_notes(jobs):
        console.say(note)
    if any(has_tilted_dephasing(job.summary["problem"]["noise"]) for job in jobs if job.summary):
        console.say(TILTED_DEPHASING)
    if any(row["window\nmean"].endswith("*") for row in all_rows):
        console.say("* with the best of the network's trials at each value, not one fixed pulse")


def finished_summary(outcome: Mapping[str, Any]) -> dict[str, Any]:
    """Return the contents of a job's `result.json`, or {} if the job did not finish."""
    folder = Path(outcome["folder"])
    finished = outcome["status"] == "FINISHED" and (folder / RESULT_FILE).exists()
    return read_summary(folder) if finished else {}


def _by_problem(jobs: Sequence[_RankedJob]) -> list[list[_RankedJob]]:
    """Return the jobs grouped by their problem, each group from its best score down."""
    groups = defaultdict(list)
    for job in jobs:
        problem = job.summary.get("given_problem", job.summary["problem"])
        task = {"task": "estimate"} if "estimation" in job.summary else {}
        groups[problem_key(as_params(problem | task))].append(job)
    return [sorted(group, key=lambda job: -job.summary["score"]) for group in groups.values()]


def _row(job: _RankedJob, rank: int | None) -> dict[str, str]:
    """Return a job's row of the table, as text by column header."""
    outcome, summary = job
    window = summary.get("window", {})
    total_time = summary["problem"]["time"]["total"] if summary else 1
    is_network = "window" in summary and Path(outcome["folder"], POLICY_FILE).exists()
    status = outcome["status"].replace("RUNNING", "killed").lower()
    estimate = partial(_format_estimate, scale_of(summary))
    return {
        "rank": _format_number(rank, "d"),
        "job": str(outcome["number"]),
        "settings": outcome["name"],
        "score/T": estimate(
            outcome.get("metric"), (summary.get("score_error") or 0) / total_time, 6
        ),
        "F(T)/T": estimate(summary.get("qfi_per_time"), summary.get("qfi_per_time_error"), 6),
        "gain in\nobjective": _format_gain(_shown_gain(summary, "objective")),
        "gain\nin F": _format_gain(_shown_gain(summary, "qfi")),
        "window\nmean": estimate(window.get("mean"), window.get("mean_error"), 5)
        + "*" * is_network,
        "single\nrollout": estimate(
            window.get("mean_single_rollout"), window.get("mean_single_rollout_error"), 5
        ),
        "fitted noise": _fitted_models(summary),
        "reduced χ²": _format_number(summary.get("fit", {}).get("reduced_chi2"), ".3f"),
        "seconds": _format_number(summary.get("seconds"), ".1f"),
        "status": "skipped" if outcome["skipped"] else status,
    }


def _fitted_models(summary: Mapping[str, Any]) -> str:
    """Return the names of the noise models that a job fitted, or "" if it is no fit."""
    names = summary.get("fit", {}).get("values", ())
    return " + ".join(dict.fromkeys(name.partition(".")[0] for name in names if "." in name))


def _shown_gain(summary: Mapping[str, Any], quantity: Quantity) -> StoredGain | None:
    """Return a job's gain in a `quantity`. That of an objective which is F itself is not shown."""
    is_quantum = summary.get("objective", {}).get("name") in ("qfi", "qfim")
    return None if quantity == "objective" and is_quantum else stored_gain(summary, quantity)


def _gain_notes(jobs: Sequence[_RankedJob]) -> list[str]:
    """Return sentences that name the baseline of each gain, or say why a job has no gain."""
    subjects: dict[Quantity, str] = {"objective": "the objective", "qfi": "F"}
    numbers = defaultdict(list)
    for outcome, summary in jobs:
        for quantity, subject in subjects.items():
            if (stored := _shown_gain(summary, quantity)) is not None:
                words = f"The gain in {subject} is over {stored.baseline}", ""
                numbers[words].append(str(outcome["number"]))
        if "gain_left_out" in summary:
            words = "No gain is given", f": {summary['gain_left_out']}"
            numbers[words].append(str(outcome["number"]))
    notes = []
    for (start, end), group in sorted(numbers.items()):
        which = f" for job{'s' * (len(group) > 1)} {', '.join(group)}"
        notes.append(f"{start}{which * (len(group) < len(jobs))}{end}.")
    return notes


def _format_gain(stored: StoredGain | None) -> str:
    return "" if stored is None else information_with_error(stored.gain, stored.error, 1, 3)


def _format_estimate(scale: float, value: float | None, error: float | None, digits: int) -> str:
    if value is None:
        return ""
    return information_with_error(value, error or 0.0, scale, digits)


def _format_number(value: float | None, spec: str) -> str:
    return "" if value is None else format(value, spec)
