"""The table that ends a sweep."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rich.table import Column, Table

from qctrl.report.numbers import with_error
from qctrl.report.terminal import console
from qctrl.report.terminal.closing import gain
from qctrl.store.formats.policy_file import POLICY_FILE
from qctrl.store.formats.run_folder import RESULT_FILE, qfi_baseline, read_summary
from qctrl.store.labels import as_params, problem_key


class _Job(NamedTuple):
    outcome: Mapping[str, Any]
    summary: Mapping[str, Any]


def sweep_table(outcomes: Sequence[Mapping[str, Any]]) -> None:
    """A section for each problem, from its highest score/T down; then the jobs with no result."""
    jobs = [_Job(outcome, finished_summary(outcome)) for outcome in outcomes]
    problems = _by_problem([job for job in jobs if job.summary])
    contested = any(len(rivals) > 1 for rivals in problems)
    sections = [
        [_row(job, rank if len(rivals) > 1 else None) for rank, job in enumerate(rivals, 1)]
        for rivals in problems
    ]
    if not contested:
        sections = [[row for rows in sections for row in rows]]
    sections.append([_row(job, None) for job in jobs if not job.summary])

    cells = [row for rows in sections for row in rows]
    headers = [name for name in (cells[0] if cells else ()) if any(row[name] for row in cells)]
    if all(row["score/T"] == row["F(T)/T"] for row in cells):
        headers = [name for name in headers if name != "score/T"]
    if all(row["status"] == "finished" for row in cells):
        headers = [name for name in headers if name != "status"]
    # On a narrow terminal the settings wrap, and no figure is cut.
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
            + (", and are ranked within each." if contested else ", so they have no rank.")
        )
    if any(row["window\nmean"].endswith("*") for row in cells):
        console.say("* with the best of the network's trials at each value, not one fixed pulse")


def finished_summary(outcome: Mapping[str, Any]) -> dict[str, Any]:
    folder = Path(outcome["folder"])
    finished = outcome["status"] == "FINISHED" and (folder / RESULT_FILE).exists()
    return read_summary(folder) if finished else {}


def _by_problem(jobs: Sequence[_Job]) -> list[list[_Job]]:
    rivals = defaultdict(list)
    for job in jobs:
        posed = job.summary.get("given_problem", job.summary["problem"])
        task = {"task": "estimate"} if "estimation" in job.summary else {}
        rivals[problem_key(as_params(posed | task))].append(job)
    return [sorted(one, key=lambda job: -job.summary["score"]) for one in rivals.values()]


def _row(job: _Job, rank: int | None) -> dict[str, str]:
    outcome, summary = job
    factor = gain(summary["qfi"], qfi_baseline(summary)) if "qfi" in summary else None
    if "gain_error" not in summary and "qfi_no_control_error" in summary:
        factor = None  # The baseline cannot be told from zero.
    window = summary.get("window", {})
    total = summary["problem"]["time"]["total"] if summary else 1
    is_network = "window" in summary and Path(outcome["folder"], POLICY_FILE).exists()
    status = outcome["status"].replace("RUNNING", "killed").lower()
    return {
        "rank": _cell(rank, "d"),
        "job": str(outcome["number"]),
        "settings": outcome["name"],
        "score/T": _figure(outcome.get("metric"), (summary.get("score_error") or 0) / total, 6),
        "F(T)/T": _figure(summary.get("qfi_per_time"), summary.get("qfi_per_time_error"), 6),
        "gain\nin F": _figure(factor, summary.get("gain_error"), 3),
        "window\nmean": _figure(window.get("mean"), window.get("mean_error"), 5) + "*" * is_network,
        "single\nrollout": _figure(
            window.get("mean_single_rollout"), window.get("mean_single_rollout_error"), 5
        ),
        "seconds": _cell(summary.get("seconds"), ".1f"),
        "status": "skipped" if outcome["skipped"] else status,
    }


def _figure(value: float | None, error: float | None, digits: int) -> str:
    return "" if value is None else with_error(value, error or 0.0, digits)


def _cell(figure: float | None, spec: str) -> str:
    return "" if figure is None else format(figure, spec)
