"""Adjusts overrides that Hydra would refuse, or whose credentials it would save."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import OmegaConf

from qctrl.config.composition import PROBLEM_KEYS, key_of
from qctrl.store.mlflow.store import redact

_GROUP_KEY = re.compile(rf"({'|'.join([*PROBLEM_KEYS, 'algo'])})\.[\w.]+")


def force_add(overrides: Sequence[str], keys: Sequence[str]) -> list[str]:
    """Return the overrides with `++` before those that set one of `keys`.

    Hydra then accepts these keys even if the default config lacks them. The schemas check them.
    """
    return [
        f"++{override}" if key_of(override) in keys and override[0] not in "+~" else override
        for override in overrides
    ]


def inherited_keys(overrides: Sequence[str]) -> list[str]:
    """Return the overridden keys that change a config taken from an earlier run."""
    keys = list(map(key_of, overrides))
    return list(filter(_GROUP_KEY.fullmatch, keys)) if {"resume", "task.run"} & set(keys) else []


def option_specific_keys(loader: ConfigLoaderImpl, overrides: Sequence[str]) -> list[str]:
    """Return the overridden keys that belong to at least one option of a swept group.

    An example is `algo.epochs` in `algo=grape,a3c algo.epochs=100`. Such a key applies only to the
    jobs that have it.
    """
    keys = list(filter(_GROUP_KEY.fullmatch, map(key_of, overrides)))
    if not keys:
        return []
    found = set()
    for override in OverridesParser.create(loader).parse_overrides(list(overrides)):
        group = override.key_or_group
        if override.is_discrete_sweep() and loader.get_group_options(group):
            for option in override.sweep_string_iterator():
                config = loader.load_configuration("config", [f"{group}={option}"], RunMode.RUN)
                affected = (key for key in keys if group in ("experiment", key.partition(".")[0]))
                found |= {key for key in affected if _has_key(config, key)}
    return sorted(found)


def _has_key(config: Any, key: str) -> bool:
    """Return whether the config has the dotted key, even if its value is missing."""
    parent, _, name = key.rpartition(".")
    return name in list(OmegaConf.select(config, parent) or ())


def without_credentials(overrides: Sequence[str], config: Any) -> list[str]:
    """Return the overrides without any credentials in the tracking URI.

    The credentials are moved into environment variables, which Hydra does not save.
    """
    uri = config.get("tracking", {}).get("uri")
    if not isinstance(uri, str) or redact(uri) == uri:
        return list(overrides)
    others = [override for override in overrides if key_of(override) != "tracking.uri"]
    server = re.fullmatch(r"(https?://)([^:]*):?(.*)@([\w.:/\[\]-]+)", uri)
    if server is None:
        os.environ["MLFLOW_TRACKING_URI"] = uri
        return [*others, "tracking.uri=null"]
    os.environ["MLFLOW_TRACKING_USERNAME"] = unquote(server[2])
    os.environ["MLFLOW_TRACKING_PASSWORD"] = unquote(server[3])
    return [*others, f"tracking.uri='{server[1]}{server[4]}'"]
