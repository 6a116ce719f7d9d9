"""Builds short labels for problems, and tells whether two runs solved the same problem.

These functions take `params`: settings as MLflow stores them, as text by dotted key. A job, a run
folder and a stored run of any version therefore get the same label.
"""

from __future__ import annotations

import hashlib
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

from pydantic_core import to_jsonable_python

from qctrl.core.errors import InputError, brief
from qctrl.core.registry import REGISTRIES, spec_of
from qctrl.model.grids import Window
from qctrl.model.readout import Readout
from qctrl.problem.problem import Problem
from qctrl.store.formats.config_file import by_dotted_key

# `tracking.names.<group>` holds the name of the YAML file that a job used for that group.
CONFIG_NAMES_KEY = "tracking.names"

# The config groups that define a problem. The others do not change the score.
_PROBLEM_GROUPS = [key for key in Problem.model_fields if key not in ("sampling", "units", "fit")]
_MAX_PARAM_CHARACTERS = 500  # This is the limit in older MLflow stores.
_MAX_LABEL_VALUE_CHARACTERS = 24  # A label must fit in a column of a table.
_IMPLIED_OPTIONS = {"system": "qubit", "pulse": "square", "objective": "qfi"}
# Settings of these groups are no columns of a table of runs. The others come in the order below.
_IGNORED_GROUPS = ("tracking", "checkpoint_seconds", "target", "experiment", "fit")
_GROUP_ORDER = ("algo", "task", "system", "noise", "pulse", "objective", "time")
_SYMBOLS = {"time.total": "T", "window.points": "window.points"}
_OPTION_WORDS = {("noise", "none"): "noiseless", ("noise", "custom"): "jumps"}


def as_params(settings: Mapping[str, Any]) -> dict[str, str]:
    """Return nested settings as MLflow parameters: text by dotted key.

    A value that has to be truncated ends in a digest, so that different values stay different.
    """
    params = {}
    for key, value in by_dotted_key(settings).items():
        text = brief(value, _MAX_PARAM_CHARACTERS)
        params[key] = f"{text[:-10]}… #{_digest(value)}" if text.endswith("…") else text
    return params


def changed_settings(params: Mapping[str, str], groups: Iterable[str]) -> dict[str, str]:
    """Return the settings in `groups` that differ from the defaults of the chosen options."""
    changed: dict[str, str] = {}
    for group in groups:
        defaults = as_params({group: _defaults(group, params.get(group, ""))})
        keys = sorted(key for key in params if key.partition(".")[0] == group)
        changed |= {key: params[key] for key in keys if params[key] != defaults.get(key)}
    return changed


def differing_keys(all_params: Sequence[Mapping[str, str]]) -> list[str]:
    """Return the keys whose values differ between runs, in the order of their columns.

    A key is compared only among runs that chose the same option of its group. So `algo.epochs` does
    not count merely because A3C has it and GRAPE does not.
    """
    values: dict[tuple[str, str | None], set[str]] = defaultdict(set)
    for params in all_params:
        for key, value in params.items():
            group, dot, _ = key.partition(".")
            if group not in _IGNORED_GROUPS:
                values[key, params.get(group) if dot else None].add(value)

    def sort_key(key: str) -> tuple[bool, int, str]:
        group = key.partition(".")[0]
        return "." in key, (*_GROUP_ORDER, group).index(group), key

    return sorted({key for (key, _), seen in values.items() if len(seen) > 1}, key=sort_key)


def problem_key(params: Mapping[str, str]) -> str:
    """Return a digest that is equal for runs whose scores can be ranked against each other.

    Defaults are left out, so a key that a later version adds does not separate old runs from new.
    """
    options = [params.get(group) for group in ("system", "noise", "pulse", "objective")]
    kind = "fit" if _is_fit(params) else _is_estimation(params)
    return _digest([options, changed_settings(params, _PROBLEM_GROUPS), kind])


def problem_label_parts(params: Mapping[str, str]) -> dict[str, str]:
    """Return the parts of a problem's label by key, such as `{"noise.gamma": "gamma=0.2"}`.

    They name the chosen options and the changed settings. Long values and implied options, such as
    `qubit`, are left out, and so are the numbers that a fit has set.
    """
    changed = changed_settings(params, _PROBLEM_GROUPS)
    is_fitted = "fit.names" in params
    if is_fitted:
        changed = {k: v for k, v in changed.items() if not k.startswith(("noise.", "pulse.max_"))}
    words: dict[str, str] = {}
    for group in ("system", "noise", "pulse", "objective", "readout", "window", "unknowns", "time"):
        if group in REGISTRIES and group in params:
            words[group] = setting_label(params, group)
        # The keys of a custom option define it, so they are not changes worth listing.
        if params.get(group) != "custom":
            keys = (key for key in changed if key.partition(".")[0] == group)
            words |= {
                key: setting_label(params, key)
                for key in keys
                if len(changed[key]) <= _MAX_LABEL_VALUE_CHARACTERS
            }
    if is_fitted:
        words["noise"] = f"fitted {words['noise']}"
    return {key: text for key, text in words.items() if text != _IMPLIED_OPTIONS.get(key)}


def problem_label(params: Mapping[str, str]) -> str:
    """Return a label that is unique to the problem.

    It ends in a digest if its words alone do not identify the problem.
    """
    words = problem_label_parts(params)
    renamed = any(
        f"{CONFIG_NAMES_KEY}.{group}" in params for group in REGISTRIES if group != "algo"
    )
    complete = not renamed and changed_settings(params, _PROBLEM_GROUPS).keys() <= words.keys()
    prefix = ["estimation:"] * _is_estimation(params) + ["fit:"] * _is_fit(params)
    parts = [*prefix, *words.values()]
    return " ".join(parts if complete else [*parts, f"#{problem_key(params)}"])


def setting_label(params: Mapping[str, str], key: str) -> str:
    """Return the label of one setting: a group's option by name, and any other as `gamma=0.1`."""
    value = params[key]
    if key not in REGISTRIES:
        name = _SYMBOLS.get(key) or key.removesuffix(".value").rpartition(".")[2]
        return f"{name}={_as_multiple_of_pi(value)}"
    if f"{CONFIG_NAMES_KEY}.{key}" in params:
        return params[f"{CONFIG_NAMES_KEY}.{key}"]
    if (key, value) == ("system", "custom"):
        found = (re.fullmatch(r"system\.parameters\.(\w+)\.value", name) for name in params)
        return f"sensor({','.join(sorted(match[1] for match in found if match))})"
    return _OPTION_WORDS.get((key, value), value)


def _defaults(group: str, option: str) -> Any:
    """Return the default settings of a config group in which `option` is chosen."""
    if group not in REGISTRIES:
        parts = {"window": Window(), "readout": Readout()}
        if group in parts:
            return parts[group].model_dump()
        return None if group == "unknowns" else {}
    if (schema := REGISTRIES[group].classes.get(option)) is None:
        return {"name": option}  # The option comes from a plugin that is not installed here.
    try:
        return spec_of(schema())
    except InputError:  # The option has required keys, so only the others have defaults.
        optional = {
            key: field for key, field in schema.model_fields.items() if not field.is_required()
        }
        return {"name": option} | {
            key: to_jsonable_python(field.get_default(call_default_factory=True))
            for key, field in optional.items()
        }


def _is_estimation(params: Mapping[str, str]) -> bool:
    """Return whether the run is an estimation, which scores simulated counts and not a pulse."""
    return params.get("task") == "estimate"


def _is_fit(params: Mapping[str, str]) -> bool:
    """Return whether the run is a fit, which has no score at all."""
    return params.get("task") == "fit"


def _as_multiple_of_pi(value: str) -> str:
    """Return a number as a fraction of π if it is one, such as `pi/4` for 0.785398163397."""
    if not re.fullmatch(r"\d\.\d{9,}", value):
        return value
    multiple = Fraction(float(value) / math.pi).limit_denominator(12)
    if brief(multiple.numerator * math.pi / multiple.denominator) != value:
        return value
    return f"{multiple.numerator}*pi/{multiple.denominator}".removeprefix("1*").removesuffix("/1")


def _digest(value: Any) -> str:
    """Return six hexadecimal digits that identify the value."""
    return hashlib.sha256(repr(value).encode()).hexdigest()[:6]
