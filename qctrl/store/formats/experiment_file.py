"""A config folder whose experiment is a fitted problem, for `--config-dir`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import yaml

from qctrl.core.plugins import plugin_folders
from qctrl.core.registry import REGISTRIES
from qctrl.problem.problem import Problem
from qctrl.store.formats.files import csv_text, write_atomically

CONFIG_FOLDER = "conf"
EXPERIMENT = "fitted"

# A longer table gets a file of its own, because a user's YAML file may hold only so many values.
_MAX_INLINE_ROWS = 200
_TABLE_KEYS = ("table", "response")


def save_experiment(folder: Path, problem: Problem) -> None:
    """Write `problem` as `experiment/fitted.yaml` in a config `folder`, with all that it needs.

    Hydra takes only one such folder, so the user's plugin files are copied into it.
    """
    file = folder / "experiment" / f"{EXPERIMENT}.yaml"
    spec = problem.spec()
    groups = [group for group in spec if group in REGISTRIES]
    defaults = [{f"override /{group}": spec[group].pop("name")} for group in groups]
    # Keys at their default are left out, so that `objective=robust` or `pulse=gaussian` still work.
    for group in ("pulse", "objective"):
        schema = type(getattr(problem, group))
        if schema.__module__.startswith("qctrl."):
            fields = schema.model_fields
            spec[group] = {k: v for k, v in spec[group].items() if v != fields[k].default}
    content = {"defaults": defaults} | {key: value for key, value in spec.items() if value}
    content = _with_tables_in_files(content, file.with_suffix(""))
    text = yaml.safe_dump(content, sort_keys=False, default_flow_style=None, allow_unicode=True)
    header = "# @package _global_\n# A fitted problem. `fit` holds the errors of its model.\n"
    write_atomically(file, header + text)
    for plugins in plugin_folders():
        for plugin in plugins.glob("*.py"):
            write_atomically(folder / "plugins" / plugin.name, plugin.read_bytes())


def _with_tables_in_files(node: Any, stem: Path) -> Any:
    """Return `node` with each long table replaced by a new file, whose name extends `stem`."""
    if isinstance(node, list):
        if stem.name.endswith(_TABLE_KEYS) and len(node) > _MAX_INLINE_ROWS:
            file = stem.with_name(f"{stem.name}.csv")
            write_atomically(file, csv_text(node))
            return file.name
        return [_with_tables_in_files(v, Path(f"{stem}_{i}")) for i, v in enumerate(node)]
    if isinstance(node, dict):
        return {key: _with_tables_in_files(v, Path(f"{stem}_{key}")) for key, v in node.items()}
    return node
