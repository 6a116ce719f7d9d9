"""`checkpoint.safetensors`: the state of an optimisation, and the settings that identify it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.reading import prefixing_errors, translating_parser_errors
from qctrl.store.formats.config_file import first_difference
from qctrl.store.formats.tensor_file import load_tensors, save_tensors, with_prefix, without_prefix

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    """An algorithm's state, its learning curve so far, and the initial guess if there was one."""

    state: Mapping[str, Array]
    history: Mapping[str, Array]
    guess: Array | None


def save_checkpoint(path: Path, checkpoint: Checkpoint, identity: Mapping[str, Any]) -> None:
    """Write a checkpoint. `identity` holds the run's problem, algorithm and seed."""
    tensors = with_prefix("state.", checkpoint.state) | with_prefix("history.", checkpoint.history)
    if checkpoint.guess is not None:
        tensors["guess"] = checkpoint.guess
    header = {"identity": identity, "history": list(checkpoint.history)}
    save_tensors(path, "checkpoint", FORMAT_VERSION, header, tensors)


def load_checkpoint(path: Path, identity: Mapping[str, Any]) -> Checkpoint:
    """Return the stored checkpoint, if its problem, algorithm and seed match `identity`."""
    header, tensors = load_tensors(path, "checkpoint", FORMAT_VERSION)
    with prefixing_errors(f"cannot resume from {path}"), translating_parser_errors("it is damaged"):
        if change := first_difference(header["identity"], json.loads(json.dumps(identity))):
            raise InputError(change)
        history = {name: tensors[f"history.{name}"] for name in header["history"]}
    return Checkpoint(without_prefix("state.", tensors), history, tensors.get("guess"))
