"""`report.html`, with each of its figures as PNG, PDF and CSV."""

from __future__ import annotations

import base64
import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from qctrl.algos.grape.algorithm import Grape
from qctrl.core.activity import counted
from qctrl.core.arrays import Array
from qctrl.core.errors import brief
from qctrl.model.pulses import Square
from qctrl.problem.baselines import Quantity
from qctrl.report.numbers import with_concise_error
from qctrl.report.plots.charts import Chart
from qctrl.report.study.claims import Claim, check_claims, is_paper_setting
from qctrl.report.study.comparison import MAX_METHODS, comparison_chart, cost_chart, pulses_chart
from qctrl.report.study.findings import describe_finding, stored_objective_value
from qctrl.report.study.runs import StudyMethod, StudySetting
from qctrl.report.terminal import console
from qctrl.runner.optimization import Optimization
from qctrl.store.formats.config_file import by_dotted_key
from qctrl.store.formats.files import csv_text, write_atomically
from qctrl.store.formats.run_folder import package_versions

PAGE_FILE = "report.html"
# Only this many settings are plotted. The rest appear only in the table.
MAX_SETTINGS = 40
_COLUMNS = (
    "setting",
    "method",
    "seeds",
    "F(T)/T",
    "no control",
    "gain",
    "each seed",
    "window mean",
    "each seed's mean",
    "single rollout",
    "each seed's rollout",
    "seconds",
    "changed from the defaults",
)


def write_report(
    folder: Path,
    source: str,
    settings: Sequence[StudySetting],
    left_out: Sequence[str],
    costs: Mapping[str, Array] | None,
) -> Path:
    """Write the page, its plots and its CSV files to `folder`, and return the page's path.

    `source` names where the runs came from, and `left_out` says why any of them were skipped.
    """

    def publish(name: str, make_chart: Callable[[], Chart]) -> dict[str, str] | None:
        """Write the files of a chart, and return what the page shows of it, or None on failure."""
        with console.optional_plot(name):
            chart = make_chart()
            files = chart.files()
            for suffix, content in files.items():
                write_atomically(folder / "figures" / f"{chart.name}.{suffix}", content)
            png = base64.b64encode(files["png"]).decode()
            return {"name": chart.name, "title": chart.title, "png": png}
        return None

    sections = []
    for index, setting in enumerate(counted("drawing setting", settings[:MAX_SETTINGS]), 1):
        name = setting.name if setting.is_preset else f"{index}_{setting.name}"
        name = re.sub(r"[^A-Za-z0-9]+", "_", name)[:60]
        figures = (
            publish(name, partial(comparison_chart, name, setting, _square_grape(setting))),
            publish(f"{name}_pulses", partial(pulses_chart, f"{name}_pulses", setting)),
        )
        keys = by_dotted_key(
            {k: v for k, v in setting.problem.spec().items() if k not in ("objective", "fit")}
        )
        described = " ".join(
            f"{key}={brief(value)}" for key, value in keys.items() if value is not None
        )
        sections.append(
            {
                "id": name,
                "name": setting.name,
                "settings": described,
                "changes": {
                    method.label: _changes(method) for method in setting.methods if method.changes
                },
                "figures": [figure for figure in figures if figure is not None],
            }
        )

    results = [_result_row(setting, method) for setting in settings for method in setting.methods]
    claims = check_claims(settings, costs)
    # Newer columns go last in the CSV file, since programs may rely on the places of the others.
    write_atomically(
        folder / "results.csv",
        csv_text(
            [*row[:4], *row[6:9], *row[11:], row[4], *row[9:11], row[5]]
            for row in (_COLUMNS, *results)
        ),
    )
    write_atomically(folder / "claims.csv", csv_text([Claim._fields, *claims]))
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True
    )
    page = environment.get_template("page.html").render(
        source=source,
        versions=package_versions(),
        columns=_COLUMNS,
        results=results,
        findings=[(setting.name, describe_finding(setting)) for setting in settings],
        has_networks=any(
            setting.has_window and method.has_policy
            for setting in settings
            for method in setting.methods
        ),
        claims=claims,
        sections=sections,
        cost=None if costs is None else publish("cost", partial(cost_chart, costs)),
        left_out=left_out,
        most_methods=MAX_METHODS,
        undrawn=len(settings[MAX_SETTINGS:]),
    )
    write_atomically(folder / PAGE_FILE, page)
    return folder / PAGE_FILE


def _square_grape(setting: StudySetting) -> float | None:
    """Return GRAPE's F(T)/T with square pulses, for a setting of the paper with shaped ones.

    The paper compares its Gaussian pulses with that value. Other settings give None.
    """
    problem = setting.problem
    if not is_paper_setting(setting) or problem.pulse.constant:
        return None
    square = problem.replace(
        pulse=Square(max_amplitude=problem.pulse.max_amplitude), objective="qfi"
    )
    return Optimization(square, Grape(), seed=0).run().qfi_per_time


def _result_row(setting: StudySetting, method: StudyMethod) -> list[str]:
    """Return a method's row of the table of results, in the order of `_COLUMNS`."""
    runs = method.runs
    first = runs[0].summary
    if setting.has_window:
        median, per_seed = _median_and_values([run.summary for run in runs], "qfi_per_time")
        no_control = f"{first['qfi_no_control'] / setting.problem.time.total:#.5g}"
        results = [
            median,
            no_control,
            _gain(method, "qfi"),
            per_seed,
            *_median_and_values([run.summary["window"] for run in runs], "mean"),
        ]
    else:
        median, per_seed = _median_and_values([run.summary["objective"] for run in runs], "value")
        # A measurement that was optimised for a pulse gives no fair baseline without that pulse.
        no_control = (
            ""
            if runs[0].result.has_own_measurement
            else f"{stored_objective_value(first, 'no_control'):#.5g}"
        )
        value = f"{first['objective']['name']}: {median}"
        results = [value, no_control, _gain(method, "objective"), per_seed, "", ""]
    rollouts = ("", "")
    if setting.has_window and method.has_policy:
        scans = [run.single_rollout for run in runs]
        rollouts = _median_and_values(
            [{"mean": scan.mean, "mean_error": scan.mean_error} for scan in scans], "mean"
        )
    seeds = " ".join(str(run.result.seed) for run in runs)
    seconds = f"{method.median('seconds'):.1f}"
    return [setting.name, method.label, seeds, *results, *rollouts, seconds, _changes(method)]


def _gain(method: StudyMethod, quantity: Quantity) -> str:
    """Return the method's median gain in a `quantity` and its baseline, or "" if it has none."""
    if (stored := method.gain(quantity)) is None:
        return ""
    return f"{with_concise_error(stored.gain, stored.error, 3)}× over {stored.baseline}"


def _changes(method: StudyMethod) -> str:
    """Return the method's non-default settings as `key=value` text."""
    return " ".join(f"{key}={brief(value)}" for key, value in method.changes.items())


def _median_and_values(summaries: Sequence[Mapping[str, Any]], key: str) -> tuple[str, str]:
    """Return, as text, the median of `key` over the runs, and each run's value and error."""
    values = [math.inf if summary[key] is None else summary[key] for summary in summaries]
    errors = [summary.get(f"{key}_error") for summary in summaries]
    per_run = (
        with_concise_error(value, error, 4) if error else f"{value:#.4g}"
        for value, error in zip(values, errors, strict=True)
    )
    return f"{np.median(values):#.5g}", " ".join(per_run)
