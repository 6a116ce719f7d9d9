"""The names of runs, of the jobs of a sweep, and of the sweep itself."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from qctrl.config.composition import PROBLEM_KEYS, key_of
from qctrl.core.errors import InputError, brief
from qctrl.core.registry import REGISTRIES
from qctrl.store.formats.config_file import load_config
from qctrl.store.formats.run_folder import CONFIG_FILE, load_result
from qctrl.store.labels import CONFIG_NAMES_KEY, as_params, problem_label_parts, setting_label
from qctrl.store.mlflow.lookup import find_folder
from qctrl.store.mlflow.store import redact

_MAX_NAME_LENGTH = 200  # MLflow allows 250 characters.
_LONG_NUMBER = re.compile(r"(?<![\w.])(\d+\.\d+)(e[+-]?\d+)?(?![\w.])")
_MAX_TYPED_DIGITS = 8


def file_names(
    config: Mapping[str, Any],
    choices: Mapping[str, Any],
    overrides: Sequence[str],
    saved: Mapping[str, Any],
) -> dict[str, str]:
    """Return the name of the YAML file chosen for each group, where it differs from the class's.

    An example is `system=mine`. Parts that come from the `saved` settings of an earlier run keep
    their names. An experiment's name counts only if the command line leaves its problem as it is.
    """
    keys = list(map(key_of, overrides))
    earlier = saved.get("tracking", {}).get("names", {})
    names = {}
    for group in (*REGISTRIES, "experiment"):
        part = config.get(group)
        class_name = part.get("name") if isinstance(part, dict) else "none"
        from_earlier = group in saved or (group == "experiment" and "system" in saved)
        if from_earlier and not {group, "experiment"} & set(keys):
            names[group] = earlier.get(group)
        elif choices.get(group) != class_name:
            names[group] = choices.get(group)
    if any(key.partition(".")[0] in PROBLEM_KEYS for key in keys):
        names["experiment"] = None
    return {group: name for group, name in names.items() if name}


def file_names_of(run: str, tracking_uri: str | None) -> dict[str, str]:
    """Return the `file_names` that an earlier run saved. A policy file on its own has none."""
    try:
        saved = load_config(find_folder("task.run", run, tracking_uri) / CONFIG_FILE)
    except InputError:
        return {}
    return dict(saved.get("tracking", {}).get("names", {}))


def problem_of_run(run: str, tracking_uri: str | None) -> dict[str, Any]:
    """Return the settings with which a task works on the problem of an earlier run."""
    problem = load_result(find_folder("task.run", run, tracking_uri)).problem
    return problem.spec() | {"tracking": {"names": file_names_of(run, tracking_uri)}}


def describe(settings: Mapping[str, Any], swept: Sequence[str] = ()) -> str:
    """Return a run's name: its `swept` values, the algorithm or task, the problem and the seed."""
    params = as_params(settings)
    action = "algo" if "algo" in params else "task"
    preset = params.get(f"{CONFIG_NAMES_KEY}.experiment")
    problem = {"experiment": preset} if preset else problem_label_parts(params)
    words = {
        action: setting_label(params, action),
        **problem,
        "seed": setting_label(params, "seed"),
    }
    swept_words: dict[str, str] = {}
    # An experiment goes last, since its words are long and the UI's groups show it already.
    for key in sorted(swept, key=lambda key: (key == "experiment", key == "seed")):
        if key == "experiment":
            swept_words |= problem
        else:
            matching = [key] if key in params else [k for k in params if k.startswith(f"{key}.")]
            swept_words |= {name: setting_label(params, name) for name in matching}
    name = _LONG_NUMBER.sub(_rounded, " ".join((swept_words | words).values()))
    return brief(redact(name), _MAX_NAME_LENGTH)


def _rounded(number: re.Match[str]) -> str:
    """Return a number with four digits if it has so many that it must have been computed."""
    digits = number[1].replace(".", "").lstrip("0")
    return f"{float(number[0]):.4g}" if len(digits) > _MAX_TYPED_DIGITS else number[0]


def job_name(sweep: Mapping[str, Any], hydra: Any) -> str:
    """Return the swept arguments of a job, for messages. `sweep` is what `sweep.json` holds."""
    arguments = (override.lstrip("+") for override in hydra.overrides.task)
    return redact(" ".join(a for a in arguments if a.partition("=")[0] in sweep["swept"]))


def sweep_name(sweep: Mapping[str, Any]) -> str:
    """Return the name of a sweep's parent run in MLflow."""
    return brief(f"sweep {' '.join(sweep['overrides'])}", 150)
