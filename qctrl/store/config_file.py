"""`config.yaml`: every setting of a run, and the comparison of two sets of settings."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from qctrl.errors import InputError, brief
from qctrl.store.files import check_version, decode, read_bytes, write_atomically

FORMAT_VERSION = 1


def save_config(path: Path, config: Mapping[str, Any]) -> None:
    content = {"format_version": FORMAT_VERSION, **config}
    write_atomically(path, yaml.safe_dump(content, sort_keys=False, default_flow_style=None))


def load_config(path: Path) -> dict[str, Any]:
    try:
        content = yaml.safe_load(decode(read_bytes(path)))
    except yaml.YAMLError as error:
        raise InputError(f"{path} is truncated or damaged: {brief(error, 200)}") from None
    check_version(path, content, FORMAT_VERSION)
    return {key: value for key, value in content.items() if key != "format_version"}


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
    """A sentence on the first saved setting that has changed. Newer keys do not count."""
    flat = _comparable(now)
    for key, value in _comparable(saved).items():
        if flat.get(key) != value:
            return f"it was run with {key}={brief(value)}, not {key}={brief(flat.get(key))}"
    return None
