"""`config.yaml`: every setting of a run, and the comparison of two sets of settings."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from qctrl.core.errors import brief
from qctrl.core.reading import (
    MEGABYTE,
    decode,
    prefixing_errors,
    read_bytes,
    translating_parser_errors,
)
from qctrl.model.grids import Time
from qctrl.model.pulses import PulseShape
from qctrl.parsing.yaml_text import LOADER, check_yaml
from qctrl.problem.problem import Problem
from qctrl.store.formats.files import check_version, write_atomically
from qctrl.store.formats.matrices_file import load_large_matrices, save_large_matrices
from qctrl.store.formats.old_spellings import migrate_spellings

FORMAT_VERSION = 1

_OMITTED_IF_DEFAULT = (
    *Problem.omit_if_default,
    "objective.weights",
    *(f"{part.group}.{name}" for part in (PulseShape, Time) for name in part.omit_if_default),
)
# Keys that earlier versions did not have, with the values that reproduce their behaviour.
_ADDED_KEYS = {"algo.network": "mlp", "algo.init_policy": None}
# These limits allow a thousand dense operators of 16 levels. They are lower than those for JSON,
# because YAML takes far longer to read.
MAX_BYTES = 16 * MEGABYTE
MAX_VALUES = 300_000


def save_config(path: Path, config: Mapping[str, Any]) -> None:
    """Write a run's settings as YAML, with a format version."""
    content = save_large_matrices(path, {"format_version": FORMAT_VERSION, **config})
    write_atomically(path, yaml.safe_dump(content, sort_keys=False, default_flow_style=None))


def load_config(path: Path) -> dict[str, Any]:
    """Return the settings in a `config.yaml`, without its format version."""
    text = decode(read_bytes(path, MAX_BYTES))
    with prefixing_errors(path), translating_parser_errors("it is truncated or damaged"):
        check_yaml(text, MAX_VALUES)
        content = yaml.load(text, LOADER)
    check_version(path, content, FORMAT_VERSION)
    content = load_large_matrices(path, content)
    settings = {str(key): value for key, value in content.items() if key != "format_version"}
    return migrate_spellings(path, settings)


def by_dotted_key(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested settings by dotted key, as they are written on the command line.

    The `name` of a group's option is listed under the group itself, as in `noise=emission`.
    """
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, Mapping) and value:
            flat |= by_dotted_key(value, f"{prefix}{key}.")
        else:
            flat[prefix[:-1] if key == "name" and prefix else f"{prefix}{key}"] = value
    return flat


def _comparable(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the flattened settings, plus the ordered names of the controls and parameters.

    Users choose those names, so adding or reordering one must count as a change.
    """
    named = {key: config["system"].get(key) for key in ("controls", "parameters")}
    return by_dotted_key(config) | {
        f"system.{key}": list(names) for key, names in named.items() if names is not None
    }


def first_difference(saved: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """Return a message about the first setting that differs, or None if none does.

    A key that `saved` lacks is ignored, since a later version may have added it. The exceptions are
    the keys in `_OMITTED_IF_DEFAULT` and `_ADDED_KEYS`, whose absence implies a value.
    """
    current = _comparable(now)
    before = _comparable(saved)
    new_keys = [key for key in current if key not in before]
    newly_set = {key: None for key in new_keys if key.startswith(_OMITTED_IF_DEFAULT)}
    added = {key: value for key, value in _ADDED_KEYS.items() if key in new_keys}
    for key, value in (before | newly_set | added).items():
        if current.get(key) != value:
            return f"it was run with {key}={brief(value)}, not {key}={brief(current.get(key))}"
    return None
