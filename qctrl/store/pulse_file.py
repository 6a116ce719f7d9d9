"""Writing `pulse.csv`, and reading any pulse file."""

from __future__ import annotations

import contextlib
import csv
import json
import os
import warnings
from pathlib import Path

import numpy as np

from qctrl.arrays import Array
from qctrl.errors import InputError, brief
from qctrl.physics.operators import density_matrix
from qctrl.physics.problem import Problem
from qctrl.registry import name_of
from qctrl.store.files import decode, read_bytes, write_csv
from qctrl.store.pulse_layouts import from_npy, from_text

PULSE_FILE = "pulse.csv"


def pulse_columns(problem: Problem, pulse: Array) -> dict[str, Array]:
    edges = problem.time.edges
    return {
        "t_start": edges[:-1],
        "t_end": edges[1:],
        **dict(zip(problem.columns, pulse.T, strict=True)),
    }


def save_pulse(path: Path, problem: Problem, pulse: Array) -> None:
    write_csv(path, pulse_columns(problem, pulse))


def load_pulse(path: str | os.PathLike[str], problem: Problem) -> Array:
    """The pulse for `problem` in a text table, a .npy array or a run folder."""
    file = Path(path) / PULSE_FILE if Path(path).is_dir() else Path(path)
    content = read_bytes(file)
    if file.name == PULSE_FILE:
        _warn_if_made_for_another(file, problem)
    try:
        if content.startswith(b"\x93NUMPY"):
            pulse = from_npy(content, problem)
        elif content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x80", b"\x1f\x8b")):
            raise InputError("it is a workbook, an archive or a pickle; save it as CSV or .npy")
        else:
            pulse = from_text(decode(content), problem)
        return problem.checked_pulse(pulse, "the pulse")
    except (InputError, csv.Error) as error:
        raise InputError(f"{file}: {error}") from None


def _warn_if_made_for_another(file: Path, problem: Problem) -> None:
    """The table shows neither the shape of the steps nor the probe, but the run beside it does."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        made_for = json.loads(file.with_name("result.json").read_bytes())["problem"]
        if (shape := made_for["pulse"]["name"]) != name_of(problem.pulse):
            warnings.warn(
                f"{file} was made for pulse={shape}, but is read as pulse={name_of(problem.pulse)}",
                stacklevel=3,
            )
        if not np.allclose(density_matrix(made_for["system"]["probe"]), problem.dynamics.probe):
            warnings.warn(
                f"{file} was made for system.probe={brief(made_for['system']['probe'])}",
                stacklevel=3,
            )
