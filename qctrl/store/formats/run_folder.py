"""Reads and writes the files of a run folder.

`result.json` is written last, so a folder that has it is complete. `result_summary` builds its
contents.
"""

from __future__ import annotations

import dataclasses
import os
import warnings
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from platform import python_version
from typing import Any

import numpy as np

from qctrl.core.arguments import checks_types
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.reading import (
    MEGABYTE,
    decode,
    prefixing_errors,
    read_bytes,
    translating_parser_errors,
)
from qctrl.core.version import VERSION
from qctrl.parsing.cells import column_count, read_numbers, split_rows
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.sequence_result import SequenceResult
from qctrl.problem.sequences.sequence import pulse_of
from qctrl.store.formats.files import read_json, write_csv, write_json
from qctrl.store.formats.fit_file import FIT_FILE
from qctrl.store.formats.matrices_file import (
    MATRICES_FILE,
    load_large_matrices,
    save_large_matrices,
)
from qctrl.store.formats.old_spellings import migrate_spellings
from qctrl.store.formats.policy_file import POLICY_FILE, load_policy, save_policy
from qctrl.store.formats.pulse_file import PULSE_FILE, load_pulse, save_pulse
from qctrl.store.formats.result_summary import summarize_result
from qctrl.store.formats.sequence_file import SEQUENCE_FILE, load_sequence, save_sequence

FORMAT_VERSION = 1
RESULT_FILE = "result.json"
CONFIG_FILE = "config.yaml"
HISTORY_FILE = "history.csv"
GUESS_FILE = "guess.csv"
CHECKPOINT_FILE = "checkpoint.safetensors"
FIGURE_FILE = "summary.png"
VECTOR_FIGURE_FILE = "summary.pdf"
ESTIMATES_FILE = "estimates.csv"
# A learning curve is thinned to about 500 rows, which take less than a hundredth of this.
MAX_HISTORY_BYTES = 16 * MEGABYTE
RUN_FILES = (
    RESULT_FILE,
    PULSE_FILE,
    SEQUENCE_FILE,
    POLICY_FILE,
    CHECKPOINT_FILE,
    HISTORY_FILE,
    GUESS_FILE,
    ESTIMATES_FILE,
    FIT_FILE,
    FIGURE_FILE,
    VECTOR_FIGURE_FILE,
    MATRICES_FILE,
    CONFIG_FILE,
)


@checks_types("folder", "result")
def save_result(folder: str | os.PathLike[str], result: Result) -> None:
    """Write a result as a run folder: its values as JSON, its pulse as CSV, and any network.

    Args:
        folder: where to write. It is created if necessary, and must not hold a result already.
        result: the result to write.
    """
    for name in RUN_FILES:
        if (Path(folder) / name).exists():
            raise InputError(f"{folder} already holds a result ({name}); choose another folder")
    write_result(Path(folder), result, "FINISHED", None)


def write_result(folder: Path, result: Result, status: str, run_id: str | None) -> None:
    """Write the files of a result, replacing any that exist. `run_id` names its MLflow run."""
    save_pulse(folder / PULSE_FILE, result.problem, result.pulse)
    if isinstance(result, SequenceResult):
        save_sequence(folder / SEQUENCE_FILE, result.problem, result.table)
    if result.policy is not None:
        save_policy(folder / POLICY_FILE, result.policy)
    if result.guess is not None and not np.array_equal(result.guess, result.problem.no_control()):
        save_pulse(folder / GUESS_FILE, result.problem, result.guess)
    if result.history:
        write_csv(folder / HISTORY_FILE, result.history)
    write_summary(folder, summarize_result(result), status, run_id)


def write_summary(folder: Path, summary: dict[str, Any], status: str, run_id: str | None) -> None:
    """Write `result.json`: a header, the package versions, and then `summary`.

    A summary that was read from a file keeps its package versions, but gets the new header.
    """
    header = {"format_version": FORMAT_VERSION, "status": status, "mlflow_run_id": run_id}
    # The first `header` puts its keys at the top, and the second overrides any older values.
    content = header | {"versions": package_versions()} | summary | header
    file = folder / RESULT_FILE
    write_json(file, save_large_matrices(file, content))


def read_summary(folder: Path) -> dict[str, Any]:
    """Return the contents of the folder's `result.json`, with any large matrices restored."""
    file = folder / RESULT_FILE
    return migrate_spellings(file, load_large_matrices(file, read_json(file, FORMAT_VERSION)))


def read_history(folder: Path) -> dict[str, Array]:
    """Return the columns of the folder's learning curve by name, or {} if it has none."""
    file = folder / HISTORY_FILE
    if not file.exists():
        return {}
    text = decode(read_bytes(file, MAX_HISTORY_BYTES))
    with prefixing_errors(f"{file} is truncated or damaged"):
        rows = split_rows(text, MAX_HISTORY_BYTES)
        if len(rows) < 2:
            raise InputError("it holds no rows of numbers")
        column_count(rows)
        columns = {name: index for index, name in enumerate(rows[0].cells)}
        table = read_numbers(rows[1:], columns.items(), finite=False).real
    return dict(zip(columns, table.T, strict=True))


@checks_types("folder")
def load_result(folder: str | os.PathLike[str]) -> Result:
    """Return the result of a run, with its problem, pulse, learning curve and any policy.

    Args:
        folder: a run folder from the command line or from `save_result`, of any version so far.
    """
    folder = Path(folder)
    summary = read_summary(folder)
    if "fit" in summary:
        raise InputError(f"{folder} holds a fit and no pulse; open it with qctrl.load_fit")
    has_required_keys = {"problem", "stop_reason", "seconds", "seed"} <= set(summary)
    if not has_required_keys or not (folder / PULSE_FILE).exists():
        raise InputError(f"{folder} does not hold a pulse with its problem")
    with (
        prefixing_errors(folder / RESULT_FILE),
        translating_parser_errors("its problem is damaged"),
    ):
        problem = Problem(**summary["problem"])
        given = Problem(**summary["given_problem"]) if "given_problem" in summary else None
    result = Result(
        problem,
        load_pulse(folder, problem),
        summary["stop_reason"],
        policy=load_policy(folder) if (folder / POLICY_FILE).exists() else None,
        guess=load_pulse(folder / GUESS_FILE, problem) if (folder / GUESS_FILE).exists() else None,
        history=read_history(folder),
        seconds=summary["seconds"],
        seed=summary["seed"],
        given=given,
        shots=summary.get("shots", 1),
        tuning={
            name: np.inf if value is None else value
            for name, value in summary.get("tuning", {}).items()
        },
    )
    return _with_table(result, folder / SEQUENCE_FILE)


def _with_table(result: Result, file: Path) -> Result:
    """Return `result` with the table of pulses in `file`, if it exists and holds the same pulse."""
    if not file.exists():
        return result
    table = load_sequence(file, result.problem)
    tolerance = 1e-4 * np.abs(table.axes).max()
    if not np.allclose(pulse_of(result.problem, table), result.pulse, rtol=0, atol=tolerance):
        warnings.warn(f"{file} is left out, since it differs from {PULSE_FILE}", stacklevel=4)
        return result
    arguments = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    return SequenceResult(**arguments, table=table)


def package_versions() -> dict[str, str]:
    """Return the versions of qctrl, Python and the main dependencies, by package name."""
    found = {"qctrl": VERSION, "python": python_version()}
    for package in ("numpy", "scipy", "numba", "torch", "hydra-core", "mlflow"):
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "absent"
    return found
