"""`config.yaml`: every setting of a run, and the comparison of two sets of settings."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from qctrl.core.errors import brief
from qctrl.core.reading import MEGABYTE, decode, naming, parsing, read_bytes
from qctrl.model.grids import Time
from qctrl.model.pulses import PulseShape
from qctrl.parsing.yaml_text import LOADER, check_yaml
from qctrl.problem.problem import Problem
from qctrl.store.formats.files import check_version, write_atomically
from qctrl.store.formats.matrices_file import load_large_matrices, save_large_matrices
from qctrl.store.formats.old_spellings import respelt

FORMAT_VERSION = 1

_OMITTED_IF_DEFAULT = (
    *Problem.omit_if_default,
    "objective.weights",
    *(f"{part.group}.{name}" for part in (PulseShape, Time) for name in part.omit_if_default),
)
# Keys that earlier versions did not have, with the values that their runs amount to.
_ADDED_KEYS = {"algo.network": "mlp", "algo.init_policy": None}
# Room for a thousand dense operators of 16 levels. YAML takes far longer to read than JSON.
MAX_BYTES = 16 * MEGABYTE
MAX_VALUES = 300_000


def save_config(path: Path, config: Mapping[str, Any]) -> None:
    content = save_large_matrices(path, {"format_version": FORMAT_VERSION, **config})
    write_atomically(path, yaml.safe_dump(content, sort_keys=False, default_flow_style=None))


def load_config(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, MAX_BYTES))
    with naming(path), parsing("it is truncated or damaged"):
        check_yaml(text, MAX_VALUES)
        content = yaml.load(text, LOADER)
    check_version(path, content, FORMAT_VERSION)
    content = load_large_matrices(path, content)
    return respelt(path, {str(key): v for key, v in content.items() if key != "format_version"})


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Dotted keys as on the command line, where the choice of a group is `noise=emission`."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, Mapping) and value:
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix[:-1] if key == "name" and prefix else f"{prefix}{key}"] = value
    return flat


def _comparable(config: Mapping[str, Any]) -> dict[str, Any]:
    """The keys under these two are the user's own, so an added or a moved one is a change."""
    named = {key: config["system"].get(key) for key in ("controls", "parameters")}
    return flatten(config) | {
        f"system.{key}": list(names) for key, names in named.items() if names is not None
    }


def first_difference(saved: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """A sentence on the first saved setting that has changed. Newer keys do not count,
    but for those that are stored only once they are set."""
    flat, before = _comparable(now), _comparable(saved)
    newly_set = {
        key: None for key in flat if key.startswith(_OMITTED_IF_DEFAULT) and key not in before
    }
    added = {key: value for key, value in _ADDED_KEYS.items() if key in flat and key not in before}
    for key, value in (before | newly_set | added).items():
        if flat.get(key) != value:
            return f"it was run with {key}={brief(value)}, not {key}={brief(flat.get(key))}"
    return None
