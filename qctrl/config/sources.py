"""Where Hydra finds configs: the user's folder, the built-ins, plugins, and the registries."""

from __future__ import annotations

import importlib.util
import io
import re
from pathlib import Path
from typing import Any

from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import MISSING, OmegaConf
from pydantic_core import to_jsonable_python

from qctrl.core.errors import InputError
from qctrl.core.plugins import installed_plugins
from qctrl.core.reading import (
    MEGABYTE,
    decode,
    prefixing_errors,
    read_bytes,
    translating_parser_errors,
)
from qctrl.core.registry import REGISTRIES
from qctrl.core.settings import Settings
from qctrl.parsing.operator_files import split_file_name
from qctrl.parsing.yaml_text import check_yaml

# The limits on a user's YAML file. Hydra copies a config many times, and takes seconds for this
# many values.
MAX_BYTES = 2 * MEGABYTE
MAX_VALUES = 20_000

_PACKAGE = Path(__file__).parents[1]


def search_path(config_dir: Path | None) -> ConfigSearchPathImpl:
    """Return the places where Hydra looks for configs, in order of priority.

    The first place that has a config wins, so a user's file replaces a built-in of the same name.
    """
    Plugins.instance().register(UserFolderSource)
    Plugins.instance().register(RegistrySource)
    path = ConfigSearchPathImpl()
    path.append("hydra", "pkg://hydra.conf")
    if config_dir is not None:
        path.append("command-line", f"user://{config_dir}")
    path.append("main", f"file://{_bundled_folder('conf')}")
    path.append("launchers", f"file://{_bundled_folder('launchers')}")
    for folder in _plugin_folders():
        path.append("plugin", f"user://{folder}")
    path.append("registries", "registry://")
    path.append("schema", "structured://")
    return path


def _bundled_folder(name: str) -> Path:
    """Return a folder that ships with qctrl: in the installed package, or in a checkout's root."""
    return _PACKAGE / name if (_PACKAGE / name).is_dir() else _PACKAGE.parent / name


def _plugin_folders() -> list[Path]:
    """Return the `conf` folder of each package that has a `qctrl.plugins` entry point."""
    packages = {entry.module.partition(".")[0] for entry in installed_plugins()}
    specs = (importlib.util.find_spec(package) for package in sorted(packages))
    folders = (
        Path(root) / "conf"
        for spec in specs
        if spec
        for root in spec.submodule_search_locations or ()
    )
    return [folder for folder in folders if folder.is_dir()]


class UserFolderSource(FileConfigSource):
    """A folder of a user's YAML files, in any encoding and with any editor's whitespace.

    Operator and pulse files that the YAML files name may lie beside them.
    """

    @staticmethod
    def scheme() -> str:
        return "user"

    def is_config(self, config_path: str) -> bool:
        if config_path in ("config", "config.yaml") and super().is_config(config_path):
            raise InputError(
                f"{Path(self.path, 'config.yaml')} would replace qctrl's main config; "
                "put its settings in experiment/<name>.yaml instead"
            )
        return super().is_config(config_path)

    def load_config(self, config_path: str) -> ConfigResult:
        file = Path(self.path, self._normalize_file_name(config_path))
        text = decode(read_bytes(file, MAX_BYTES)).replace("\u00a0", " ").replace("\u2212", "-")
        # YAML forbids tabs as indentation and after a value; an editor shows them as spaces.
        text = text.expandtabs(4)
        with prefixing_errors(file), translating_parser_errors("it is not valid YAML"):
            check_yaml(text, MAX_VALUES, typed=True)
            config = OmegaConf.load(io.StringIO(text))
            content = OmegaConf.to_container(config)
            # OmegaConf reads a file of plain text as a single key without a value.
            if not isinstance(content, dict) or (
                list(content.values()) == [None] and ":" not in text
            ):
                raise InputError("it must hold `key: value` lines")
            config = OmegaConf.create(self._with_full_paths("", content, file.parent))
            # Hydra would stop looking for `# @package` at the first other comment.
            header = self._get_header_dict(re.sub(r"(?m)^ *#(?! *@package).*", "", text))
        return ConfigResult(self.provider, self.full_path(), config, header)

    def _with_full_paths(self, key: str, node: Any, folder: Path) -> Any:
        """Return `node` with each file name replaced by the path at which that file exists.

        A name is looked up in the YAML file's `folder`, the config folder and the working
        directory.
        """
        if isinstance(node, dict):
            return {k: self._with_full_paths(str(k), value, folder) for k, value in node.items()}
        if isinstance(node, list):
            return [self._with_full_paths(key, value, folder) for value in node]
        if not isinstance(node, str) or not (parts := split_file_name(node)):
            return node
        name, array = parts
        bases = [folder, Path(self.path), Path()]
        if key.endswith("_file") and not name.lower().endswith(".npy"):
            # As on the command line, a pulse table is looked up in the working directory first.
            bases.reverse()
        candidates = (base / name.replace("\\", "/") for base in bases)
        suffix = f":{array}" if array else ""
        return next((f"{path}{suffix}" for path in candidates if path.is_file()), node)


class RegistrySource(ConfigSource):
    """Offers each registered class to Hydra as a config of its default fields.

    `<group>/base_<name>` is for YAML files to build on, and is not listed as an option.
    `<group>/<name>` makes a class an option even without a YAML file.
    """

    @staticmethod
    def scheme() -> str:
        return "registry"

    def available(self) -> bool:
        return True

    def is_group(self, config_path: str) -> bool:
        return config_path in REGISTRIES

    def is_config(self, config_path: str) -> bool:
        group, name = self._split(config_path)
        return group in REGISTRIES and self._schema(group, name) is not None

    def load_config(self, config_path: str) -> ConfigResult:
        group, name = self._split(config_path)
        fields = {
            key: MISSING
            if field.is_required()
            else to_jsonable_python(field.get_default(call_default_factory=True))
            for key, field in self._schema(group, name).model_fields.items()
        }
        config = OmegaConf.create({"name": name, **fields})
        return ConfigResult(self.provider, self.full_path(), config, {"package": None})

    @staticmethod
    def _schema(group: str, name: str) -> Any:
        """Return the class that is registered as `name` in `group`, or None if there is none.

        Only the command line registers tasks. `load_problem` needs none, so every option of an
        empty registry is a class without fields.
        """
        classes = REGISTRIES[group].classes
        return classes.get(name) if classes else Settings

    @staticmethod
    def _split(config_path: str) -> tuple[str, str]:
        """Return the group and the option of a config path such as `noise/base_emission`."""
        group, _, name = config_path.removesuffix(".yaml").partition("/")
        return group, name.removeprefix("base_")

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        return [] if results_filter == ObjectType.GROUP else sorted(REGISTRIES[config_path].classes)
