"""Words for a problem, and whether two runs solved the same one.

It all works on settings as MLflow keeps them, as text by dotted key, so that a job, a run folder
and a run of any version in the store get the same words.
"""

from __future__ import annotations

import hashlib
import math
import re
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

from pydantic_core import to_jsonable_python

from qctrl.core.errors import InputError, brief
from qctrl.core.registry import REGISTRIES, spec_of
from qctrl.model.grids import Window
from qctrl.model.readout import Readout
from qctrl.problem.problem import Problem
from qctrl.store.formats.config_file import flatten

# Below this key are the names of the YAML files that a job's parts came from, by group.
NAMES = "tracking.names"

# Units and sampling change no score.
_PROBLEM_GROUPS = [group for group in Problem.model_fields if group not in ("sampling", "units")]
_MAX_PARAM_CHARACTERS = 500  # MLflow's limit, in its older stores.
_MAX_LABEL_VALUE_CHARACTERS = 24  # In a name, which must fit a column.
_IMPLIED_OPTIONS = {"system": "qubit", "pulse": "square", "objective": "qfi"}
_SYMBOLS = {"time.total": "T", "window.points": "window.points"}
_OPTION_WORDS = {("noise", "none"): "noiseless", ("noise", "custom"): "jumps"}


def as_params(settings: Mapping[str, Any]) -> dict[str, str]:
    """A value that has to be cut ends in a digest, so that different values stay different."""
    params = {}
    for key, value in flatten(settings).items():
        text = brief(value, _MAX_PARAM_CHARACTERS)
        params[key] = f"{text[:-10]}… #{_digest(value)}" if text.endswith("…") else text
    return params


def changes(params: Mapping[str, str], groups: Iterable[str]) -> dict[str, str]:
    """The settings in `groups` that are not the defaults of the options chosen there."""
    changed: dict[str, str] = {}
    for group in groups:
        defaults = as_params({group: _defaults(group, params.get(group, ""))})
        keys = sorted(key for key in params if key.partition(".")[0] == group)
        changed |= {key: params[key] for key in keys if params[key] != defaults.get(key)}
    return changed


def problem_key(params: Mapping[str, str]) -> str:
    """Equal for the runs whose scores can be ranked against each other.

    Defaults are left out, so a key that a later version adds does not part old runs from new.
    """
    options = [params.get(group) for group in ("system", "noise", "pulse", "objective")]
    return _digest([options, changes(params, _PROBLEM_GROUPS), _is_estimation(params)])


def problem_words(params: Mapping[str, str]) -> dict[str, str]:
    """What was simulated, as a word for each key that has something short to say."""
    changed = changes(params, _PROBLEM_GROUPS)
    words: dict[str, str] = {}
    for group in ("system", "noise", "pulse", "objective", "readout", "window", "unknowns", "time"):
        if group in REGISTRIES and group in params:
            words[group] = word(params, group)
        if params.get(group) != "custom":  # Its keys are its definition, not changes to one.
            keys = (key for key in changed if key.partition(".")[0] == group)
            words |= {
                key: word(params, key)
                for key in keys
                if len(changed[key]) <= _MAX_LABEL_VALUE_CHARACTERS
            }
    return {key: text for key, text in words.items() if text != _IMPLIED_OPTIONS.get(key)}


def problem_label(params: Mapping[str, str]) -> str:
    """A different text for each problem: a digest stands for whatever the words leave out."""
    words = problem_words(params)
    renamed = any(f"{NAMES}.{group}" in params for group in REGISTRIES if group != "algo")
    complete = not renamed and changes(params, _PROBLEM_GROUPS).keys() <= words.keys()
    parts = ["estimation:"] * _is_estimation(params) + list(words.values())
    return " ".join(parts if complete else [*parts, f"#{problem_key(params)}"])


def word(params: Mapping[str, str], key: str) -> str:
    """The option of a group by its name alone, and any other setting as `gamma=0.1`."""
    value = params[key]
    if key not in REGISTRIES:
        name = _SYMBOLS.get(key) or key.removesuffix(".value").rpartition(".")[2]
        return f"{name}={_as_multiple_of_pi(value)}"
    if f"{NAMES}.{key}" in params:
        return params[f"{NAMES}.{key}"]
    if (key, value) == ("system", "custom"):
        found = (re.fullmatch(r"system\.parameters\.(\w+)\.value", name) for name in params)
        return f"sensor({','.join(sorted(match[1] for match in found if match))})"
    return _OPTION_WORDS.get((key, value), value)


def _defaults(group: str, option: str) -> Any:
    if group not in REGISTRIES:
        parts = {"window": Window(), "readout": Readout()}
        return parts[group].model_dump() if group in parts else None if group == "unknowns" else {}
    if (schema := REGISTRIES[group].classes.get(option)) is None:
        return {"name": option}  # That of a plugin which is not installed here.
    try:
        return spec_of(schema())
    except InputError:
        optional = {
            key: field for key, field in schema.model_fields.items() if not field.is_required()
        }
        return {"name": option} | {
            key: to_jsonable_python(field.get_default(call_default_factory=True))
            for key, field in optional.items()
        }


def _is_estimation(params: Mapping[str, str]) -> bool:
    """Its score is the information in simulated counts, and not that of a pulse."""
    return params.get("task") == "estimate"


def _as_multiple_of_pi(value: str) -> str:
    """`pi/4` for 0.785398163397."""
    if not re.fullmatch(r"\d\.\d{9,}", value):
        return value
    multiple = Fraction(float(value) / math.pi).limit_denominator(12)
    if brief(multiple.numerator * math.pi / multiple.denominator) != value:
        return value
    return f"{multiple.numerator}*pi/{multiple.denominator}".removeprefix("1*").removesuffix("/1")


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:6]
