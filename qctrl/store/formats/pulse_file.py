"""Writes `pulse.csv`, and reads a pulse from a file of any supported format."""

from __future__ import annotations

import contextlib
import os
import sys
import warnings
from pathlib import Path

import numpy as np

from qctrl.core.arguments import checks_types
from qctrl.core.arrays import Array
from qctrl.core.errors import brief
from qctrl.core.reading import prefixing_errors, read_bytes
from qctrl.core.registry import name_of
from qctrl.parsing.operators import density_matrix
from qctrl.parsing.tables import MAX_BYTES, read_table
from qctrl.problem.problem import Problem
from qctrl.store.formats.files import read_json, write_csv
from qctrl.store.formats.pulse_layouts import pulse_in
from qctrl.store.formats.pulse_names import TIMES, is_known, role_of

PULSE_FILE = "pulse.csv"
# The limit is raised for a long pulse, so that each number fits at full precision in UTF-16.
_BYTES_PER_NUMBER = 64


def pulse_columns(problem: Problem, pulse: Array) -> dict[str, Array]:
    """Return the columns of `pulse.csv` by name: each step's start and end, then the controls."""
    edges = problem.time.edges
    return {
        "t_start": edges[:-1],
        "t_end": edges[1:],
        **dict(zip(problem.columns, pulse.T, strict=True)),
    }


def save_pulse(path: Path, problem: Problem, pulse: Array) -> None:
    """Write a pulse of shape (steps, columns) as CSV, with the times of its steps."""
    write_csv(path, pulse_columns(problem, pulse))


@checks_types("path", "problem")
def load_pulse(path: str | os.PathLike[str], problem: Problem) -> Array:
    """Return the pulse in a file, of shape (steps, columns). An ambiguous file is refused.

    Units in its header are converted to the problem's `units.time`.

    Args:
        path: a text table, a .npy, .npz or .mat file, or a run folder.
        problem: the problem whose steps and columns the file must have.
    """
    # Unlike Path.is_dir, this does not raise for a name that is too long.
    file = Path(path) / PULSE_FILE if os.path.isdir(path) else Path(path)  # noqa: PTH112
    numbers = problem.time.steps * (len(problem.columns) + 2)
    limit = max(MAX_BYTES, _BYTES_PER_NUMBER * numbers)
    content = read_bytes(file, limit)
    if file.name == PULSE_FILE:
        _warn_if_made_for_another_problem(file, problem)
    with prefixing_errors(file), np.errstate(all="ignore"):
        table = read_table(
            content,
            is_axis=lambda column: role_of(column, problem) in TIMES,
            is_known=lambda label: is_known(label, problem),
            lengths=(problem.time.steps, problem.time.steps + 1),
            limit=limit,
        )
        pulse = pulse_in(table, problem)
        return problem.checked_pulse(pulse, "the pulse")


def _warn_if_made_for_another_problem(file: Path, problem: Problem) -> None:
    """Warn if the pulse was designed for another pulse shape or probe state.

    The table records neither, so they are read from the `result.json` beside it, if there is one.
    """
    with contextlib.suppress(ValueError, KeyError, TypeError):
        made_for = read_json(file.with_name("result.json"), sys.maxsize)["problem"]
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
