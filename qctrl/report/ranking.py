"""The table that ends a sweep."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rich.table import Table

from qctrl.report import console
from qctrl.store.mlflow_store import Store
from qctrl.store.run_folder import RESULT_FILE, read_summary


def sweep_table(
    folder: Path, outcomes: Sequence[Mapping[str, Any]], store: Store | None, resumable: bool
) -> None:
    """Jobs from the highest score/T down, then those that did not finish."""
    ranked = sorted(
        outcomes, key=lambda job: (job.get("metric") is None, -(job.get("metric") or 0))
    )
    summaries = [_summary(outcome) for outcome in ranked]
    plain_qfi = all(
        s["score"] == s.get("qfi") or s["objective"]["name"] == "qfi" for s in summaries if s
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
        metric = summary.get("qfi_per_time") if plain_qfi else outcome.get("metric")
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
    console.where_next(folder, store, resumable)


def _summary(outcome: Mapping[str, Any]) -> dict[str, Any]:
    folder = Path(outcome["folder"])
    finished = outcome["status"] == "FINISHED" and (folder / RESULT_FILE).exists()
    return read_summary(folder) if finished else {}
