"""Builds the view of MLflow's UI that compares runs: its columns, order, groups and charts.

The UI reads a shared view from a tag of the experiment, as JSON with the keys of its own state.
"""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from qctrl.store.formats.policy_file import POLICY_FILE
from qctrl.store.formats.run_folder import RESULT_FILE
from qctrl.store.labels import differing_keys, problem_key, problem_label
from qctrl.store.metrics import FIXED_PULSE_MEAN, NETWORK_MEAN, REDUCED_CHI2, SINGLE_ROLLOUT_MEAN
from qctrl.store.mlflow.lookup import search_runs
from qctrl.store.mlflow.store import Store
from qctrl.store.mlflow.tracking import (
    PARENT_TAG,
    PROBLEM_TAG,
)

# This search filter leaves out the parent run of a sweep, which has neither settings nor results.
JOBS_FILTER = "params.system != ''"

# With more columns, the view would exceed the 5,000 characters that some servers allow in a tag.
_MAX_SETTINGS = 12
# More curves than this hide each other, so the UI then shows only the first 20 at the start.
_MAX_CURVES = 24
_PIXELS_PER_CHARACTER = 7
# The UI picks colours at random, so eight runs are rarely all distinct. We assign Tableau's ten.
_COLOR_TAG = "mlflow.runColor"
_COLORS = "#1f77b4 #ff7f0e #2ca02c #d62728 #9467bd #8c564b #e377c2 #7f7f7f #bcbd22 #17becf"
# The UI of an older server crashes on a view that lacks these, where a newer one fills them in.
_UI_DEFAULTS: dict[str, Any] = {
    "runsExpanded": {},
    "runsPinned": [],
    "runsHidden": [],
    "groupsExpanded": {},
    "startTime": "ALL",
    "lifecycleFilter": "Active",
    "datasetsFilter": [],
    "modelVersionFilter": "All Runs",
}


def save_view(
    store: Store, experiment_id: str, sweep_id: str | None = None, newest: int | None = None
) -> str:
    """Save a view of an experiment's runs, or of one sweep's jobs, and return its link.

    `newest` limits how many runs are inspected to choose the layout. The view still shows them all.
    """
    key = "qctrl" if sweep_id is None else f"sweep-{sweep_id[:8]}"
    condition = JOBS_FILTER if sweep_id is None else f"tags.`{PARENT_TAG}` = '{sweep_id}'"
    client = store.client
    with store.translating_errors():
        runs = search_runs(client, experiment_id, condition, newest)
        runs = [_with_named_window_mean(client, run) for run in runs]
        _label_problems(client, runs)
        _assign_colors(client, runs)
        view = json.dumps(_view_state(runs) | {"searchFilter": condition}, separators=(",", ":"))
        client.set_experiment_tag(experiment_id, f"mlflow.sharedViewState.{key}", view)
    # The UI of MLflow 3.1 shows its models under /runs, and its runs without it.
    version = store.server_version()
    tab = "" if version is not None and version <= (3, 1) else "/runs"
    # Without workflowType, a new browser opens the pages for language models.
    page = f"experiments/{experiment_id}{tab}?workflowType=machine_learning&viewStateShareKey={key}"
    return f"{store.ui_address}/#/{page}"


def _with_named_window_mean(client: Any, run: Any) -> Any:
    """Return the run, after logging an older version's `window_mean` under the name that fits."""
    metrics, run_id = run.data.metrics, run.info.run_id
    if "window_mean" not in metrics or FIXED_PULSE_MEAN in metrics or NETWORK_MEAN in metrics:
        return run
    files = {artifact.path for artifact in client.list_artifacts(run_id)}
    if RESULT_FILE not in files:  # Without its files, there is no telling which it is.
        return run
    name = NETWORK_MEAN if POLICY_FILE in files else FIXED_PULSE_MEAN
    client.log_metric(run_id, name, metrics["window_mean"])
    return client.get_run(run_id)


def _label_problems(client: Any, runs: Sequence[Any]) -> None:
    """Tag all runs of a problem with the label of its newest run. Older versions set no label."""
    keys = [problem_key(run.data.params) for run in runs]
    newest = dict(zip(keys, runs, strict=True))
    labels = {key: problem_label(run.data.params) for key, run in newest.items()}
    for key, run in zip(keys, runs, strict=True):
        if run.data.tags.get(PROBLEM_TAG) != labels[key]:
            client.set_tag(run.info.run_id, PROBLEM_TAG, labels[key])


def _assign_colors(client: Any, runs: Sequence[Any]) -> None:
    """Give each run that has no colour the colour that the fewest runs use."""
    used = Counter(run.data.tags.get(_COLOR_TAG) for run in runs)
    for run in runs:
        if _COLOR_TAG not in run.data.tags:
            color = min(_COLORS.split(), key=used.__getitem__)
            used[color] += 1
            client.set_tag(run.info.run_id, _COLOR_TAG, color)


def _view_state(runs: Sequence[Any]) -> dict[str, Any]:
    """Return the UI's state for these runs: the table's columns, order and groups, and charts."""
    logged = {name for run in runs for name in run.data.metrics}
    ranked_by = _ranking_metric([run.data.metrics for run in runs if "score" in run.data.metrics])
    candidates = ["qfi_per_time", "gain", FIXED_PULSE_MEAN, SINGLE_ROLLOUT_MEAN, NETWORK_MEAN]
    if any("objective" in run.data.metrics and "qfi" not in run.data.metrics for run in runs):
        candidates.append("objective")
    candidates.append(REDUCED_CHI2)
    with_gains = (run.data.metrics for run in runs if "objective_gain" in run.data.metrics)
    if any(values["objective_gain"] != values.get("gain") for values in with_gains):
        candidates.insert(1, "objective_gain")
    metrics = [name for name in dict.fromkeys([ranked_by, *candidates]) if name in logged]
    settings = differing_keys([run.data.params for run in runs])[:_MAX_SETTINGS]

    names = [run.info.run_name or "" for run in runs]
    widths = {"attributes.`Run Name`": _column_width(names, margin=55, maximum=420)}
    for name in metrics:
        # The UI prints every digit and cuts the end off, which must not be an exponent.
        sizes = [abs(run.data.metrics.get(name, 1)) or 1 for run in runs]
        minimum = 95 if all(1e-2 < size < 1e4 for size in sizes) else 190
        widths[f"metrics.`{name}`"] = _column_width([name], margin=50, minimum=minimum)
    for key in settings:
        values = [run.data.params.get(key, "") for run in runs]
        widths[f"params.`{key}`"] = _column_width([key, *values], margin=40)
    widths["metrics.`seconds`"] = 95
    return {
        **_UI_DEFAULTS,
        "orderByKey": f"metrics.`{ranked_by}`",
        "orderByAsc": False,
        "selectedColumns": list(widths)[1:],
        "columnOrder": list(widths),
        "columnWidths": widths,
        # The UI sorts within each group, so that only runs of one problem are ranked.
        "groupBy": {
            "aggregateFunction": "max",
            "groupByKeys": [{"mode": "tag", "groupByData": PROBLEM_TAG}],
        },
        "useGroupedValuesInCharts": False,
        "runsHiddenMode": "SHOW_ALL" if len(runs) <= _MAX_CURVES else "FIRST_20_RUNS",
        **_chart_state(logged, "F(T)/T" if ranked_by == "qfi_per_time" else "score/T"),
    }


def _ranking_metric(finished: Sequence[Mapping[str, float]]) -> str:
    """Return the metric to sort the runs by, which is F(T)/T if every run maximised the QFI.

    Otherwise it is the score per time, or the score itself if an older run logged only that.
    """
    if all(
        "qfi" in metrics and abs(metrics["score"] - metrics["qfi"]) <= 1e-9 * metrics["qfi"]
        for metrics in finished
    ):
        return "qfi_per_time"
    return "score_per_time" if all("score_per_time" in metrics for metrics in finished) else "score"


def _column_width(texts: Sequence[str], margin: int, minimum: int = 70, maximum: int = 200) -> int:
    """Return the width in pixels of a column that fits the longest of `texts`."""
    needed = margin + _PIXELS_PER_CHARACTER * max(map(len, texts), default=0)
    return round(min(max(needed, minimum), maximum))


def _chart_state(logged: set[str], quantity: str) -> dict[str, Any]:
    """Return the UI's state for the first sections of charts, given the `logged` metrics.

    `quantity` names the score in the headings. The UI adds a chart for each other metric below.
    """

    def against(metric: str) -> dict[str, str]:
        """Return the x axis of this metric, or that of the step if no run has logged it."""
        return {"xAxisKey": "metric", "selectedXAxisMetricKey": metric} if metric in logged else {}

    log_steps = {"xAxisScaleType": "log"}  # GRAPE needs tens of steps, and a network thousands.
    sections: dict[str, list[tuple[str, dict[str, str]]]] = {
        f"Learning curves of {quantity}": [
            ("curve/best_per_time", log_steps),
            ("curve/score_per_time", log_steps),
        ],
        f"Best {quantity} by its cost": [
            ("curve/best_per_time", against(cost))
            for cost in ("curve/evaluations", "curve/seconds")
        ],
        "F over time and the window": [
            ("trajectory/qfi_per_time", against("trajectory/time")),
            ("window/qfi_per_time", against("window/parameter")),
        ],
    }
    line = {"type": "LINE", "xAxisKey": "step", "useGlobalXaxisKey": False, "lineSmoothness": 0}
    headings = []
    charts = []
    for section, (name, lines) in enumerate(sections.items()):
        drawn = [
            {"uuid": f"c{section}{index}", "metricSectionId": f"s{section}", "metricKey": metric}
            | line
            | axis
            for index, (metric, axis) in enumerate(lines)
            if metric in logged
        ]
        if drawn:
            headings.append({"uuid": f"s{section}", "name": name, "display": True, "columns": 2})
            charts += drawn
    # Unless they count as reordered, the UI sorts the sections by name.
    return {
        "compareRunSections": headings,
        "compareRunCharts": charts,
        "isAccordionReordered": True,
    }
