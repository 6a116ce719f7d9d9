"""The part of `--help` that gives each key with its value and its meaning."""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from qctrl.app.job import Options
from qctrl.core.errors import brief
from qctrl.core.meanings import meanings
from qctrl.core.registry import REGISTRIES
from qctrl.core.settings import Settings
from qctrl.problem.problem import Problem

_WIDTH = 100
_KEY_WIDTH = 36


def explained_keys(config: Mapping[str, Any]) -> str:
    """Return the help text for the keys of `config`, with a section for each group."""
    fields = Problem.model_fields | Options.model_fields
    general = meanings(Problem) | meanings(Options)
    sections = []
    ungrouped = []
    for group, content in config.items():
        schema = fields[group].annotation if group in fields else None
        title = group
        if group in REGISTRIES and isinstance(content, dict):
            name = content.get("name", "")
            schema = REGISTRIES[group].classes.get(name)
            title = f"{group}={name}"
        if isinstance(content, dict) and isinstance(schema, type) and issubclass(schema, Settings):
            sections.append("\n".join([title, *_lines(group, content, meanings(schema))]))
        elif group != "hydra":
            ungrouped.append(_line(group, content, general.get(group, "")))
    chosen_first = sorted(sections, key=lambda section: "=" not in section.partition("\n")[0])
    return "\n\n".join([*chosen_first, "\n".join(["the rest", *ungrouped])])


def _lines(group: str, content: Mapping[str, Any], texts: Mapping[str, str]) -> Iterator[str]:
    """Return the help entry of each key of a group, given the meanings in `texts`."""
    return (
        _line(f"{group}.{key}", value, texts.get(key, ""))
        for key, value in content.items()
        if key != "name"
    )


def _line(key: str, value: Any, meaning: str) -> str:
    """Return `key=value` with its meaning wrapped in a column beside it."""
    shown = (
        value
        if isinstance(value, str | float)
        else json.dumps(value, separators=(",", ":")).replace('"', "")
    )
    setting = f"  {key}={brief(shown, 40)}"
    indent = " " * _KEY_WIDTH
    # A first word is capitalised, but a symbol is not, since its case matters.
    is_word = re.match(r"[a-z]+ ", meaning)
    lines = textwrap.wrap(
        meaning[0].upper() + meaning[1:] if is_word else meaning, _WIDTH - _KEY_WIDTH
    )
    gap = " " * (_KEY_WIDTH - len(setting)) if len(setting) < _KEY_WIDTH - 1 else f"\n{indent}"
    return (setting + gap + f"\n{indent}".join(lines)).rstrip()
