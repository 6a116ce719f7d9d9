"""Plugin loading. Built-in parts are registered first, so no plugin can take their names."""

from __future__ import annotations

import importlib.util
import os
import sys
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path

from qctrl.core.errors import cause_with_type

# The folders of plugin files are kept in the environment, so that the jobs of a sweep inherit them.
FOLDERS_VARIABLE = "QCTRL_PLUGIN_PATH"

_broken: dict[str, str] = {}
_loaded = False


class PluginWarning(UserWarning):
    """A plugin failed to load and was skipped."""


def load_plugins() -> None:
    """Import the `qctrl.plugins` entry points and local plugin files, once."""
    global _loaded
    if _loaded:
        return
    _loaded = True
    for entry in installed_plugins():
        _load(f"{entry.name} ({entry.value})", entry.load)
    for folder in plugin_folders():
        _load_folder(folder)


def installed_plugins() -> list[EntryPoint]:
    """Return the `qctrl.plugins` entry points of the installed packages.

    An editable install of version 0.1.0 lists qctrl itself too, which is left out.
    """
    entries = entry_points(group="qctrl.plugins")
    return [entry for entry in entries if not entry.module.startswith("qctrl.")]


def add_plugin_folder(folder: Path) -> None:
    """Load the files in `folder`, here and in every process started from here."""
    load_plugins()
    if folder.is_dir() and folder not in plugin_folders():
        os.environ[FOLDERS_VARIABLE] = os.pathsep.join(map(str, [*plugin_folders(), folder]))
        _load_folder(folder)


def broken_plugins_note() -> str:
    """Return a clause that lists the broken plugins, for a message about an unknown option."""
    return f" (plugins that failed to load: {', '.join(_broken)})" if _broken else ""


def plugin_folders() -> list[Path]:
    """Return the folders of plugin files that `QCTRL_PLUGIN_PATH` lists."""
    return [Path(name) for name in os.environ.get(FOLDERS_VARIABLE, "").split(os.pathsep) if name]


def _load_folder(folder: Path) -> None:
    for file in sorted(folder.glob("*.py")):
        _load(str(file), partial(_import_file, file))


def _load(label: str, load: Callable[[], object]) -> None:
    """Call `load`. If it fails, record the plugin as broken, and warn."""
    try:
        load()
    except (Exception, SystemExit) as error:
        _broken[label] = cause_with_type(error)
        warnings.warn(f"plugin {label} was skipped: {_broken[label]}", PluginWarning, stacklevel=2)


def _import_file(file: Path) -> None:
    """Import a plugin from a Python file."""
    spec = importlib.util.spec_from_file_location(f"qctrl_plugin_{file.stem}", file)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    spec.loader.exec_module(module)
