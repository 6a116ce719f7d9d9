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

_WIDTH, _KEY_WIDTH = 100, 36


def explained_keys(config: Mapping[str, Any]) -> str:
    fields = Problem.model_fields | Options.model_fields
    general = meanings(Problem) | meanings(Options)
    sections, loose = [], []
    for group, content in config.items():
        schema, title = fields[group].annotation if group in fields else None, group
        if group in REGISTRIES and isinstance(content, dict):
            name = content.get("name", "")
            schema, title = REGISTRIES[group].classes.get(name), f"{group}={name}"
        if isinstance(content, dict) and isinstance(schema, type) and issubclass(schema, Settings):
            sections.append("\n".join([title, *_lines(group, content, meanings(schema))]))
        elif group != "hydra":
            loose.append(_line(group, content, general.get(group, "")))
    chosen_first = sorted(sections, key=lambda section: "=" not in section.partition("\n")[0])
    return "\n\n".join([*chosen_first, "\n".join(["the rest", *loose])])


def _lines(group: str, content: Mapping[str, Any], texts: Mapping[str, str]) -> Iterator[str]:
    return (
        _line(f"{group}.{key}", value, texts.get(key, ""))
        for key, value in content.items()
        if key != "name"
    )


def _line(key: str, value: Any, meaning: str) -> str:
    shown = (
        value
        if isinstance(value, str | float)
        else json.dumps(value, separators=(",", ":")).replace('"', "")
    )
    setting, indent = f"  {key}={brief(shown, 40)}", " " * _KEY_WIDTH
    is_word = re.match(r"[a-z]+ ", meaning)  # And not a symbol, whose case matters.
    lines = textwrap.wrap(
        meaning[0].upper() + meaning[1:] if is_word else meaning, _WIDTH - _KEY_WIDTH
    )
    gap = " " * (_KEY_WIDTH - len(setting)) if len(setting) < _KEY_WIDTH - 1 else f"\n{indent}"
    return (setting + gap + f"\n{indent}".join(lines)).rstrip()
