"""From Hydra's composed config to plain data, and from Hydra's errors to one-line messages."""

from __future__ import annotations

import contextlib
import copy
import difflib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.utils import setup_globals
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from hydra.version import setbase
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from qctrl.app.sources import search_path
from qctrl.errors import InputError, brief
from qctrl.physics.problem import Problem
from qctrl.plugins import add_plugin_folder, broken_plugins_note
from qctrl.store.config_file import flatten
from qctrl.store.mlflow_store import redact

PROBLEM_KEYS = tuple(Problem.model_fields)


def config_loader(config_dir: str | os.PathLike[str] | None) -> ConfigLoaderImpl:
    folder = None if config_dir is None else Path(config_dir).expanduser().resolve()
    if folder is not None:
        if not folder.is_dir():
            raise InputError(f"--config-dir {config_dir} must be a folder")
        add_plugin_folder(folder / "plugins")
    setbase("1.3")
    setup_globals()
    return ConfigLoaderImpl(search_path(folder))


def compose_problem(overrides: Sequence[str], config_dir: str | os.PathLike[str] | None) -> Problem:
    loader = config_loader(config_dir)
    with explained(loader, overrides):
        config = loader.load_configuration("config", list(overrides), RunMode.RUN, from_shell=False)
        return Problem(**plain(OmegaConf.masked_copy(config, list(PROBLEM_KEYS))))


def plain(config: DictConfig) -> dict[str, Any]:
    try:
        content = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} is required, but was not given") from None
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    assert isinstance(content, dict)
    return {str(key): value for key, value in content.items()}


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def inherit(
    saved: Mapping[str, Any], composed: Mapping[str, Any], overrides: Sequence[str]
) -> dict[str, Any]:
    """The settings of an earlier run, changed only by what the command line names."""
    config = copy.deepcopy({**composed, **saved})
    keys = [key_of(override) for override in overrides]
    if "experiment" in keys:
        keys = [*PROBLEM_KEYS, *keys]
    for key in sorted(keys, key=lambda key: key.count(".")):
        *path, last = key.split(".")
        source: Any = composed
        target: Any = config
        with contextlib.suppress(KeyError, TypeError, AttributeError):
            for part in path:
                source, target = source[part], target.setdefault(part, {})
            target[last] = source[last]
    return config


@contextlib.contextmanager
def explained(loader: ConfigLoaderImpl, overrides: Sequence[str]) -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(redact(_explain(error, loader, overrides))) from None


def _explain(error: Exception, loader: ConfigLoaderImpl, overrides: Sequence[str]) -> str:
    text = redact(str(error))
    if isinstance(error, MissingConfigException) and error.options:
        group, _, option = (error.missing_cfg_file or "").rpartition("/")
        choices = ", ".join(error.options)
        return (
            f"{group}={option} is not a known option; choose from {choices}{broken_plugins_note()}"
        )
    if match := re.match(r"Could not override '([^']+)'", text):
        given = next((override for override in overrides if key_of(override) == match[1]), match[1])
        return f"{given} is not a known key{_known_keys(match[1], loader, overrides)}"
    if "Ambiguous value" in text and (match := re.search(r"argument '(.*)'", text)):
        return (
            f"{match[1]} gives several values: add -m to sweep over them, or use [a,b] for a list"
        )
    if override := getattr(error, "override", None):
        rule = "it must be key=value, with special characters in quotes"
        return f"cannot read the argument {brief(redact(override))}: {rule}"
    cause = f": {str(error.__cause__).splitlines()[0]}" if error.__cause__ else ""
    return brief(text.partition("Config search path")[0] + cause, 400)


def _known_keys(key: str, loader: ConfigLoaderImpl, overrides: Sequence[str]) -> str:
    choices = [o.partition(",")[0] for o in overrides if loader.get_group_options(key_of(o))]
    try:
        config = loader.load_configuration("config", choices, RunMode.RUN)
    except HydraException:
        return ""
    content: Any = OmegaConf.to_container(config)
    content.pop("hydra")
    group = key.rpartition(".")[0]
    if isinstance(fields := content.get(group), dict):
        option = f"{group}={fields['name']}" if "name" in fields else group
        return f"; {option} has {', '.join(name for name in fields if name != 'name') or 'none'}"
    close = difflib.get_close_matches(key, [*flatten(content), "experiment"], n=1)
    return f"; did you mean {close[0]}?" if close else "; see --help"
