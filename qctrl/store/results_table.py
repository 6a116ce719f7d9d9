"""Many runs as one table: a row for each, with the settings that differ and the results."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qctrl.core.errors import InputError, brief
from qctrl.store.formats.config_file import by_dotted_key, load_config
from qctrl.store.formats.files import csv_text, write_atomically
from qctrl.store.formats.policy_file import POLICY_FILE
from qctrl.store.formats.run_folder import CONFIG_FILE, read_summary
from qctrl.store.labels import CONFIG_NAMES_KEY, as_params, differing_keys
from qctrl.store.metrics import scalar_metrics
from qctrl.store.mlflow.lookup import run_folders_in

if TYPE_CHECKING:
    import pandas as pd

TABLE_FILE = "results.csv"


def load_table(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """Return a pandas DataFrame with a row for each run in a folder, at any depth.

    The first column, `run`, is the run's folder within `folder`. The settings that differ between
    the runs follow under their keys, such as `noise.gamma`. Then come the results, which are named
    like the metrics in MLflow. A result that a run does not have is NaN.

    Args:
        folder: the folder of a sweep, or any other that holds run folders.
    """
    import pandas as pd  # pandas is slow to load.

    # Unlike the methods of Path, these do not raise for a name that is too long.
    is_path = isinstance(folder, str | os.PathLike)
    is_folder = is_path and os.path.isdir(os.path.expanduser(folder))  # noqa: PTH111, PTH112
    runs = run_folders_in(os.fspath(folder)) if is_folder else []
    if not runs:
        raise InputError(f"folder={brief(folder)} must be the path of a folder that holds runs")
    return pd.DataFrame(_columns(Path(folder).expanduser(), runs))


def save_table(folder: Path, runs: Sequence[Path]) -> None:
    """Write the table of `runs` into `folder` as CSV."""
    columns = _columns(folder, runs)
    write_atomically(folder / TABLE_FILE, csv_text([columns, *zip(*columns.values(), strict=True)]))


def _columns(folder: Path, runs: Sequence[Path]) -> dict[str, list[Any]]:
    """Return the table's columns by name, with None for each missing value."""
    summaries = [read_summary(run) for run in runs]
    configs = [_config(run, summary) for run, summary in zip(runs, summaries, strict=True)]
    settings = [by_dotted_key(config) for config in configs]
    results = [_results(run, summary) for run, summary in zip(runs, summaries, strict=True)]
    columns: dict[str, list[Any]] = {
        "run": [Path(os.path.relpath(run, folder)).as_posix() for run in runs]
    }
    presets = [each.get(f"{CONFIG_NAMES_KEY}.experiment") for each in settings]
    if len(set(presets)) > 1:
        columns["experiment"] = presets
    for key in differing_keys([as_params(config) for config in configs]):
        columns[key] = [_cell(each.get(key)) for each in settings]
    for name in dict.fromkeys(name for each in results for name in each):
        columns[name] = [each.get(name) for each in results]
    return columns


def _config(run: Path, summary: dict[str, Any]) -> dict[str, Any]:
    """Return a run's settings. One that was saved from Python has only its problem and seed."""
    if (run / CONFIG_FILE).exists():
        return load_config(run / CONFIG_FILE)
    return {**summary.get("given_problem", summary["problem"]), "seed": summary.get("seed")}


def _results(run: Path, summary: dict[str, Any]) -> dict[str, Any]:
    """Return a run's results by column. The name `objective` is taken by the setting."""
    metrics = scalar_metrics(summary, (run / POLICY_FILE).exists())
    texts = {
        f"baseline.{name}": each["name"] for name, each in summary.get("baselines", {}).items()
    }
    return {
        **{"objective_value" if name == "objective" else name: v for name, v in metrics.items()},
        **texts,
        "stop_reason": summary.get("stop_reason"),
        "status": summary.get("status"),
    }


def _cell(value: Any) -> Any:
    """Return a setting as one cell. A list becomes JSON text, so that it can be grouped by."""
    return json.dumps(value) if isinstance(value, list | dict) else value
