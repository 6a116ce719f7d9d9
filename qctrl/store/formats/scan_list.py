"""`scans.yaml`: a list of files, each with the keywords of `load_scan`."""

from __future__ import annotations

import contextlib
import inspect
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from qctrl.core.errors import InputError, brief
from qctrl.core.reading import (
    MEGABYTE,
    decode,
    plain_characters,
    prefixing_errors,
    read_bytes,
    translating_parser_errors,
)
from qctrl.lab.fitting.scan import MAX_POINTS, Scan
from qctrl.lab.fitting.scan_file import load_scan
from qctrl.parsing.yaml_text import LOADER, check_yaml

MAX_BYTES = 2 * MEGABYTE
MAX_VALUES = 20_000

_KEYS = tuple(inspect.signature(load_scan).parameters)
_EXAMPLE = "as in `- {file: echo.dat, sequence: hahn, axis: tau}`"


def load_scan_list(path: Path) -> list[Scan]:
    """Return the scans that a YAML file lists. Their paths are relative to that file.

    It holds a list, or else `scans:` with the list, beside keys that hold for every scan.
    """
    # YAML forbids tabs as indentation, which an editor shows as spaces.
    text = decode(read_bytes(path, MAX_BYTES)).replace("\u00a0", " ").expandtabs(4)
    with prefixing_errors(path):
        with translating_parser_errors("it is not valid YAML"):
            check_yaml(text, MAX_VALUES, typed=True)
            _check_unique_keys(yaml.compose(text, LOADER))
            content = yaml.load(text, LOADER)
        shared = dict(content) if isinstance(content, dict) else {"scans": content}
        return load_scans(shared.pop("scans", None), path.parent, shared)


def load_scans(entries: Any, folder: Path, shared: Mapping[str, Any]) -> list[Scan]:
    """Return the scan of each entry, whose file lies in `folder`. `shared` holds default keys."""
    if not isinstance(entries, list | tuple) or not entries:
        raise InputError(f"it must list at least one scan, {_EXAMPLE}")
    scans: list[Scan] = []
    for number, entry in enumerate(entries, 1):
        with prefixing_errors(f"scan {number}"):
            scans.append(_load_entry(entry, folder, shared))
        if sum(len(scan.times) for scan in scans) > MAX_POINTS:
            raise InputError(f"its first {number} scans have over {MAX_POINTS:,} points, the limit")
    return scans


def _load_entry(entry: Any, folder: Path, shared: Mapping[str, Any]) -> Scan:
    if not isinstance(entry, Mapping):
        raise InputError(f"{brief(entry)} must be a file with its keys, {_EXAMPLE}")
    keys = {**shared, **entry}
    if "path" in keys and "file" not in keys:
        keys["file"] = keys.pop("path")
    for key in keys:
        if key not in _KEYS:
            raise InputError(f"{brief(key)} is not a known key; known: {', '.join(_KEYS)}")
    for key in ("file", "sequence"):
        if not isinstance(keys.get(key), str):
            raise InputError(f"{key}={brief(keys.get(key))} must be a name, {_EXAMPLE}")
    for key in ("pi_time", "errors"):
        if isinstance(keys.get(key), str):
            # YAML reads 3e-8 as text, for want of a decimal point.
            with contextlib.suppress(ValueError):
                keys[key] = float(plain_characters(keys[key]))
    if isinstance(count := keys.get("pulses"), str) and re.fullmatch(r"[0-9]{1,9}", count):
        keys["pulses"] = int(count)
    if keys.get("label") is not None:
        keys["label"] = str(keys["label"])
    file = folder / Path(keys.pop("file").replace("\\", "/")).expanduser()
    return load_scan(file, **keys)


def _check_unique_keys(node: yaml.Node | None) -> None:
    """Raise InputError if a mapping has a key twice. A lost dash would else drop a whole scan."""
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _check_unique_keys(item)
    elif isinstance(node, yaml.MappingNode):
        seen = set()
        for key, value in node.value:
            if (name := str(key.value)) in seen:
                raise InputError(
                    f"line {key.start_mark.line + 1}: {brief(name)} is given twice; start each "
                    "scan with a dash"
                )
            seen.add(name)
            _check_unique_keys(value)
