"""Converts Hydra's composed config to plain data, and its errors to one-line messages."""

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

from qctrl.config.loader import Loader, check_arguments
from qctrl.config.sources import search_path
from qctrl.core.errors import InputError, brief, cause_of
from qctrl.core.plugins import add_plugin_folder, broken_plugins_note
from qctrl.core.registry import REGISTRIES
from qctrl.problem.problem import Problem
from qctrl.store.formats.config_file import by_dotted_key
from qctrl.store.mlflow.store import redact

PROBLEM_KEYS = tuple(Problem.model_fields)
# Users may type a symbol of the equations for a key. This maps each symbol to the key's name.
_SYMBOLS = {"T": "total", "dT": "dt", "w": "omega"}


def config_loader(config_dir: str | os.PathLike[str] | None) -> ConfigLoaderImpl:
    """Return a loader for the built-in configs and any in `config_dir`, with its plugins."""
    folder = None if config_dir is None else Path(config_dir).expanduser().resolve()
    if folder is not None:
        if not folder.is_dir():
            raise InputError(f"--config-dir {config_dir} must be a folder")
        add_plugin_folder(folder / "plugins")
    setbase("1.3")
    setup_globals()
    return Loader(search_path(folder))


def compose_problem(overrides: Sequence[str], config_dir: str | os.PathLike[str] | None) -> Problem:
    """Return the problem that these command-line overrides describe."""
    loader = config_loader(config_dir)
    with translate_hydra_errors(loader, overrides):
        config = loader.load_configuration("config", list(overrides), RunMode.RUN, from_shell=False)
        return Problem(**resolve_config(OmegaConf.masked_copy(config, list(PROBLEM_KEYS))))


def resolve_config(config: DictConfig) -> dict[str, Any]:
    """Return a config as nested dicts and lists, with all its interpolations resolved."""
    try:
        content = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} is required, but was not given") from None
    except OmegaConfBaseException as error:
        raise InputError(
            f"{error.full_key}: {brief(cause_of(error).splitlines()[0], 300)}"
        ) from None
    assert isinstance(content, dict)
    return {str(key): value for key, value in content.items()}


def key_of(override: str) -> str:
    """Return the key of an override, such as `algo.epochs` for `++algo.epochs=100`."""
    return override.partition("=")[0].lstrip("+~")


def inherit_settings(
    saved: Mapping[str, Any], composed: Mapping[str, Any], overrides: Sequence[str]
) -> dict[str, Any]:
    """Return the `saved` settings of an earlier run, changed only where `overrides` say so.

    The new values come from the `composed` config, as do any groups that `saved` lacks.
    """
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
                source = source[part]
                target = target.setdefault(part, {})
            target[last] = source[last]
    return config


@contextlib.contextmanager
def translate_hydra_errors(loader: ConfigLoaderImpl, overrides: Sequence[str]) -> Iterator[None]:
    """Check the overrides' sizes, and turn Hydra's errors within the block into InputError."""
    check_arguments(overrides)
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(redact(_error_message(error, loader, overrides))) from None


def _error_message(error: Exception, loader: ConfigLoaderImpl, overrides: Sequence[str]) -> str:
    """Return a one-line message for an error of Hydra or OmegaConf, with a hint if possible."""
    text = redact(cause_of(error))
    if isinstance(error, MissingConfigException) and error.options:
        group, _, option = (error.missing_cfg_file or "").rpartition("/")
        choices = ", ".join(error.options)
        return (
            f"{group}={option} is not a known option; choose from {choices}"
            f"{_user_file_hint(group, option, loader)}{broken_plugins_note()}"
        )
    if match := re.match(r"Could not override '([^']+)'", text):
        given = next((override for override in overrides if key_of(override) == match[1]), match[1])
        return f"{given} is not a known key{_known_keys_hint(match[1], loader, overrides)}"
    if "Ambiguous value" in text and (match := re.search(r"argument '(.*)'", text)):
        return (
            f"{match[1]} gives several values: add -m to sweep over them, or use [a,b] for a list"
        )
    if override := getattr(error, "override", None):
        rule = "it must be key=value, with special characters in quotes"
        key, _, value = redact(override).partition("=")
        if value and len(value) < 70 and not re.search(r"""['"{\[]""", value):
            rule += f""", as in "{key}='{value}'\""""
        elif value:
            rule += """, as in "system.controls={x:'kron(X,I)'}\""""
        return f"cannot read the argument {brief(redact(override))}: {rule}"
    cause = f": {cause_of(error.__cause__).splitlines()[0]}" if error.__cause__ else ""
    return brief(text.partition("Config search path")[0] + cause, 400)


def _user_file_hint(group: str, option: str, loader: ConfigLoaderImpl) -> str:
    """Return a hint on how to make Hydra find a user's own YAML file, which may lie nearby."""
    if group.startswith("hydra"):
        return ""
    name = Path(option).stem if option.endswith((".yaml", ".yml")) else option
    given = [Path(s.path) for s in loader.get_sources() if s.provider == "command-line"]
    if given:
        return f". A file of your own must be {given[0] / group / name}.yaml"
    with contextlib.suppress(OSError):
        for folder in (Path(), *sorted(Path().iterdir())):
            if (file := folder / group / f"{name}.yaml").is_file():
                return f". To use {file}, add --config-dir {folder}"
    return f". For a file of your own, my_conf/{group}/{name}.yaml, add --config-dir my_conf"


def _known_keys_hint(key: str, loader: ConfigLoaderImpl, overrides: Sequence[str]) -> str:
    """Return a hint for an unknown key: the keys of its group, or a similar key."""
    # Of each swept group, only the first option is composed.
    choices = [
        override.partition(",")[0]
        for override in overrides
        if loader.get_group_options(key_of(override))
    ]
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
    keys = [*by_dotted_key(content), "experiment"]
    if group in keys and (registry := REGISTRIES.get(group.rpartition(".")[2])):
        # A part such as `algo.network` is a single value, which holds its name and its settings.
        setting = key.rpartition(".")[2]
        for option, schema in registry.classes.items():
            if setting in schema.model_fields:
                return f"; give it with the name, as in '{group}={{name:{option},{setting}:...}}'"
    name = _SYMBOLS.get(key, key)
    close = [known for known in keys if known.endswith(f".{name}")]
    close = close or _keys_of_other_options(name) or difflib.get_close_matches(key, keys, n=1)
    return f"; did you mean {' or '.join(close)}?" if close else "; see --help"


def _keys_of_other_options(name: str) -> list[str]:
    """Return a hint for the first option in each group that has a key called `name`.

    An example is `noise.gamma_plus, with noise=emission`.
    """
    found: dict[str, str] = {}
    for group, registry in REGISTRIES.items():
        for option, schema in registry.classes.items():
            if name in schema.model_fields:
                found.setdefault(group, f"{group}.{name}, with {group}={option}")
    return list(found.values())
