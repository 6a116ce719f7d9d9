"""The plot of a sweep over `system.spins`: the Fisher information against the number of spins."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.problem.bound_choice import single_spin_limit
from qctrl.problem.problem import Problem
from qctrl.report.plots import style
from qctrl.report.plots.charts import PULSE_LABEL, Chart, Curve, Panel
from qctrl.report.plots.labels import information_label
from qctrl.report.plots.panels import error_band

_Summary = Mapping[str, Any]


def spin_scan_chart(jobs: Sequence[tuple[str, _Summary]]) -> Chart:
    """Return the chart of F against N, from the name and the `result.json` of each job.

    Each problem has a panel, and each algorithm a curve. Of several seeds, the best counts.
    """
    problems: dict[str, dict[str, list[_Summary]]] = defaultdict(lambda: defaultdict(list))
    for name, summary in jobs:
        words = [word for word in name.split() if not word.startswith(("system.spins=", "seed="))]
        method = " ".join(word for word in words if word.startswith("algo"))
        problem = " ".join(word for word in words if not word.startswith("algo"))
        problems[problem][method or PULSE_LABEL].append(summary)
    panels = [_panel(title, methods) for title, methods in problems.items()]
    return Chart("spin_scan", "", panels, height=2.2)


def _panel(title: str, methods: Mapping[str, list[_Summary]]) -> Panel:
    """Return the panel of one problem, given the jobs of each method."""
    curves = []
    colors = cycle([style.THIS_PULSE["color"], *style.SPARE])
    for (label, summaries), color in zip(methods.items(), colors, strict=False):
        spins, best = _best_by_spins(summaries)
        qfi = _column(best, "qfi")
        band = error_band(qfi, _column(best, "qfi_error"))
        curves.append(Curve(label, spins, qfi, {"color": color, "marker": "o"}, band))
    spins, best = _best_by_spins([job for summaries in methods.values() for job in summaries])
    for label, key, line_style in (
        ("no control", "qfi_no_control", style.NO_CONTROL),
        ("best standard sequence", "qfi_sequence", style.SEQUENCE),
        (style.BOUND, "qfi_bound", style.REFERENCE),
    ):
        if all(key in summary for summary in best):
            curves.append(Curve(label, spins, _column(best, key), line_style))
    problem = Problem(**best[0]["problem"])
    if (of_one_spin := single_spin_limit(problem.dynamics, problem.time)) is not None:
        for label, power, dashes in (
            ("standard quantum limit", 1, "-."),
            ("Heisenberg limit", 2, ":"),
        ):
            line_style = style.REFERENCE | {"linestyle": dashes}
            curves.append(Curve(label, spins, of_one_spin * spins**power, line_style))
    ticks = {"xticks": spins, "xticklabels": [f"{n:.0f}" for n in spins]}
    options = {"xscale": "log", "yscale": "log"} | ticks
    ylabel = information_label(problem, "F(T)", per_time=False)
    return Panel(title or "Scaling with the number of spins", "spins N", ylabel, curves, options)


def _best_by_spins(summaries: Sequence[_Summary]) -> tuple[Array, list[_Summary]]:
    """Return the rising numbers of spins, and the job with the best score at each."""
    ranked = sorted(summaries, key=lambda summary: summary["score"])
    best = {summary["problem"]["system"]["spins"]: summary for summary in ranked}
    return np.array(sorted(best), float), [best[spins] for spins in sorted(best)]


def _column(summaries: Sequence[_Summary], key: str) -> Array:
    return np.array([summary[key] for summary in summaries])
