"""A program written against a release keeps working in every later one."""

import json
from pathlib import Path

import pytest

from tests.interface import interface

RELEASES = sorted((Path(__file__).parent / "samples").glob("interface_*.json"))


def breaks(released, now, path="qctrl"):
    """Return a sentence for each thing that has gone, has changed, or is newly required."""
    if released == "required":
        return []  # Every program gives this key, so a default for it changes nothing.
    if not isinstance(released, dict) or not isinstance(now, dict):
        return [] if released == now else [f"{path} was {released}, and is {now}"]
    found = [f"{path}.{key} has gone" for key in released.keys() - now.keys()]
    for key, value in now.items():
        if key in released:
            found += breaks(released[key], value, f"{path}.{key}")
        elif value == "required" or (isinstance(value, list) and value[-1:] == ["required"]):
            found.append(f"{path}.{key} is new, and required")
    return found


@pytest.mark.parametrize("release", RELEASES, ids=lambda file: file.stem)
def test_every_released_name_argument_key_and_default_stands(release):
    assert not breaks(json.loads(release.read_text()), interface())


def test_a_break_would_be_noticed():
    released = {"f": {"a": [0, "required"], "b": [1, "2"]}, "g": {}}
    now = {"f": {"a": [0, "required"], "b": [1, "3"], "c": [2, "required"], "d": [3, "4"]}}
    assert [text.split()[0] for text in breaks(released, now)] == [
        "qctrl.g",
        "qctrl.f.b",
        "qctrl.f.c",
    ]
