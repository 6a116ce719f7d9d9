"""The table that ends a sweep."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rich.table import Table

from qctrl.report import console
from qctrl.store.run_folder import RESULT_FILE, read_summary


def sweep_table(outcomes: Sequence[Mapping[str, Any]]) -> None:
    """Jobs from the highest score/T down, then those that did not finish."""
    ranked = sorted(
        outcomes, key=lambda job: (job.get("metric") is None, -(job.get("metric") or 0))
    )
    summaries = [finished_summary(outcome) for outcome in ranked]
    plain_qfi = all(
        s.get("objective", {}).get("name") == "qfi" and _is_unpenalised(s) for s in summaries if s
    )
    table = Table(
        "rank",
        "job",
        "settings",
        "F(T)/T" if plain_qfi else "score/T",
        "window mean",
        "seconds",
        "status",
    )
    for rank, (outcome, summary) in enumerate(zip(ranked, summaries, strict=True), 1):
        metric = outcome.get("metric")
        table.add_row(
            str(rank) if summary else "",
            str(outcome["number"]),
            outcome["name"],
            "" if metric is None else f"{metric:.6g}",
            f"{summary['window']['mean']:.5g}" if "window" in summary else "",
            f"{summary['seconds']:.1f}" if summary else "",
            "skipped"
            if outcome["skipped"]
            else outcome["status"].replace("RUNNING", "killed").lower(),
        )
    console.output().print(table)


def _is_unpenalised(summary: Mapping[str, Any]) -> bool:
    return bool(summary["score"] == summary["objective"]["information"])


def finished_summary(outcome: Mapping[str, Any]) -> dict[str, Any]:
    folder = Path(outcome["folder"])
    finished = outcome["status"] == "FINISHED" and (folder / RESULT_FILE).exists()
    return read_summary(folder) if finished else {}
