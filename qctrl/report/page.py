"""`report.html`, with each of its figures as PNG, PDF and CSV."""

from __future__ import annotations

import base64
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import jinja2
import numpy as np

from qctrl.algos.grape import Grape
from qctrl.core.activity import counted
from qctrl.core.arrays import Array
from qctrl.core.errors import brief
from qctrl.physics.pulses import Square
from qctrl.report.charts import Chart
from qctrl.report.claims import Claim, check_claims, is_of_the_paper
from qctrl.report.closing import gain
from qctrl.report.comparison import MOST_METHODS, comparison_chart, cost_chart, pulses_chart
from qctrl.report.study import Method, Run, Setting
from qctrl.runner.optimization import Optimization
from qctrl.store.config_file import flatten
from qctrl.store.files import csv_text, write_atomically
from qctrl.store.run_folder import qfi_baseline, versions

PAGE_FILE = "report.html"
# Past this many settings, the rest are only in the table.
MOST_SETTINGS = 40
_COLUMNS = (
    "setting",
    "method",
    "seeds",
    "F(T)/T",
    "no control",
    "each seed",
    "window mean",
    "each seed's mean",
    "seconds",
    "changed from the defaults",
)


def write_report(
    folder: Path,
    source: str,
    settings: Sequence[Setting],
    left_out: Sequence[str],
    costs: Mapping[str, Array] | None,
) -> Path:
    def publish(chart: Chart) -> dict[str, str]:
        files = chart.files()
        for suffix, content in files.items():
            write_atomically(folder / "figures" / f"{chart.name}.{suffix}", content)
        return {
            "name": chart.name,
            "title": chart.title,
            "png": base64.b64encode(files["png"]).decode(),
        }

    sections = []
    for index, setting in enumerate(counted("drawing setting", settings[:MOST_SETTINGS]), 1):
        name = setting.name if setting.is_preset else f"{index}_{setting.name}"
        name = re.sub(r"[^A-Za-z0-9]+", "_", name)[:60]
        charts = (
            comparison_chart(name, setting, _square_grape(setting)),
            pulses_chart(f"{name}_pulses", setting),
        )
        keys = flatten({k: v for k, v in setting.problem.spec().items() if k != "objective"})
        described = " ".join(
            f"{key}={brief(value)}" for key, value in keys.items() if value is not None
        )
        sections.append(
            {
                "id": name,
                "name": setting.name,
                "settings": described,
                "changes": {m.label: _changes(m) for m in setting.methods if m.changes},
                "figures": list(map(publish, charts)),
            }
        )

    results = [_result_row(setting, method) for setting in settings for method in setting.methods]
    claims = check_claims(settings, costs)
    # "No control" goes last here, where programs may count on the places of the others.
    write_atomically(
        folder / "results.csv",
        csv_text([*row[:4], *row[5:], row[4]] for row in (_COLUMNS, *results)),
    )
    write_atomically(folder / "claims.csv", csv_text([Claim._fields, *claims]))
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True
    )
    page = environment.get_template("page.html").render(
        source=source,
        versions=versions(),
        columns=_COLUMNS,
        results=results,
        findings=list(map(_finding, settings)),
        has_networks=any(s.has_window and m.has_policy for s in settings for m in s.methods),
        claims=claims,
        sections=sections,
        cost=None if costs is None else publish(cost_chart(costs)),
        left_out=left_out,
        most_methods=MOST_METHODS,
        undrawn=len(settings[MOST_SETTINGS:]),
    )
    write_atomically(folder / PAGE_FILE, page)
    return folder / PAGE_FILE


def _square_grape(setting: Setting) -> float | None:
    """The paper holds its Gaussian pulses against GRAPE with square ones."""
    problem = setting.problem
    if not is_of_the_paper(setting) or problem.pulse.constant:
        return None
    square = problem.replace(
        pulse=Square(max_amplitude=problem.pulse.max_amplitude), objective="qfi"
    )
    return Optimization(square, Grape(), seed=0).run().qfi_per_time


def _headline(run: Run) -> tuple[float, float]:
    """F(T)/T, or for several unknowns the objective's value: of the pulse, and with no control."""
    summary = run.summary
    if "qfi" in summary:
        return summary["qfi_per_time"], summary["qfi_no_control"] / run.result.problem.time.total
    value, free = (summary["objective"][key] for key in ("value", "no_control"))
    return math.inf if value is None else value, math.inf if free is None else free


def _finding(setting: Setting) -> tuple[str, str]:
    """A sentence on its best method."""
    medians = {
        m.label: float(np.median([_headline(run)[0] for run in m.runs])) for m in setting.methods
    }
    run = setting.methods[0].runs[0]
    if not setting.has_window:
        best, free = min(medians, key=medians.__getitem__), _headline(run)[1]
        return (
            setting.name,
            f"{best} brings the bound on the variances to {medians[best]:.4g}, "
            f"from {free:.4g} with no control.",
        )
    best, baseline = (
        max(medians, key=medians.__getitem__),
        qfi_baseline(run.summary) / setting.problem.time.total,
    )
    whose = (
        f"of {run.summary['sequence']}"
        if run.summary.get("qfi_sequence", 0) > run.summary["qfi_no_control"]
        else "with no control"
    )
    factor = gain(medians[best], baseline)
    beside = (
        f"{factor:.3g} times the {baseline:.4g} {whose}"
        if factor
        else "where no control gives nothing"
    )
    return setting.name, f"{best} reaches F(T)/T = {medians[best]:.4g}, {beside}."


def _result_row(setting: Setting, method: Method) -> list[str]:
    runs = method.runs
    (median, each), free = (
        _spread([_headline(run)[0] for run in runs]),
        f"{_headline(runs[0])[1]:#.5g}",
    )
    if setting.has_window:
        figures = [median, free, each, *_spread([run.window.mean for run in runs])]
    else:
        figures = [f"{runs[0].summary['objective']['name']}: {median}", free, each, "", ""]
    seeds = " ".join(str(run.result.seed) for run in runs)
    seconds = f"{method.median('seconds'):.1f}"
    return [setting.name, method.label, seeds, *figures, seconds, _changes(method)]


def _changes(method: Method) -> str:
    return " ".join(f"{key}={brief(value)}" for key, value in method.changes.items())


def _spread(values: Sequence[float]) -> tuple[str, str]:
    return f"{np.median(values):#.5g}", " ".join(f"{value:#.4g}" for value in values)
