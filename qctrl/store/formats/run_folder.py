"""The files of a run. `result.json` is written last, so a folder that has it has the rest."""

from __future__ import annotations

import os
from collections.abc import Mapping
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from platform import python_version
from typing import Any

import numpy as np

from qctrl.core.arguments import checks_types
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.reading import MEGABYTE, decode, naming, parsing, read_bytes
from qctrl.core.registry import name_of
from qctrl.core.version import VERSION
from qctrl.parsing.operators import plain
from qctrl.parsing.packing import packed
from qctrl.parsing.tables import read_numbers, split_rows, width_of
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.quantum.matrices import MAX_LEVELS_WITH_JUMPS
from qctrl.quantum.measurement import Measurement
from qctrl.store.formats.files import read_json, write_csv, write_json
from qctrl.store.formats.matrices_file import MATRICES_FILE, with_matrices, without_matrices
from qctrl.store.formats.old_spellings import respelt
from qctrl.store.formats.policy_file import POLICY_FILE, load_policy, save_policy
from qctrl.store.formats.pulse_file import PULSE_FILE, load_pulse, save_pulse

FORMAT_VERSION = 1
RESULT_FILE = "result.json"
CONFIG_FILE = "config.yaml"
HISTORY_FILE = "history.csv"
GUESS_FILE = "guess.csv"
CHECKPOINT_FILE = "checkpoint.safetensors"
FIGURE_FILE = "summary.png"
VECTOR_FILE = "summary.pdf"
ESTIMATES_FILE = "estimates.csv"
# A learning curve is thinned to about 500 rows, which take less than a hundredth of this.
MAX_HISTORY_BYTES = 16 * MEGABYTE
RUN_FILES = (
    RESULT_FILE,
    PULSE_FILE,
    POLICY_FILE,
    CHECKPOINT_FILE,
    HISTORY_FILE,
    GUESS_FILE,
    ESTIMATES_FILE,
    FIGURE_FILE,
    VECTOR_FILE,
    MATRICES_FILE,
    CONFIG_FILE,
)


@checks_types("folder", "result")
def save_result(folder: str | os.PathLike[str], result: Result) -> None:
    """Write a result as a run folder: its figures as JSON, its pulse as CSV, and any network.

    Args:
        folder: is made if need be, and must not hold a result already.
        result: what to write.
    """
    for name in RUN_FILES:
        if (Path(folder) / name).exists():
            raise InputError(f"{folder} already holds a result ({name}); choose another folder")
    write_result(Path(folder), result, "FINISHED", None)


def write_result(folder: Path, result: Result, status: str, run_id: str | None) -> None:
    save_pulse(folder / PULSE_FILE, result.problem, result.pulse)
    if result.policy is not None:
        save_policy(folder / POLICY_FILE, result.policy)
    if result.guess is not None and not np.array_equal(result.guess, result.problem.no_control()):
        save_pulse(folder / GUESS_FILE, result.problem, result.guess)
    if result.history:
        write_csv(folder / HISTORY_FILE, result.history)
    write_summary(folder, _figures(result), status, run_id)


def write_summary(folder: Path, figures: dict[str, Any], status: str, run_id: str | None) -> None:
    header = {"format_version": FORMAT_VERSION, "status": status, "mlflow_run_id": run_id}
    file, content = folder / RESULT_FILE, header | {"versions": versions()} | figures | header
    write_json(file, without_matrices(file, content))


def read_summary(folder: Path) -> dict[str, Any]:
    file = folder / RESULT_FILE
    return respelt(file, with_matrices(file, read_json(file, FORMAT_VERSION)))


def qfi_baseline(summary: Mapping[str, Any]) -> float:
    """What a gain is measured from: the best standard sequence, or else no control."""
    return float(max(summary["qfi_no_control"], summary.get("qfi_sequence", 0.0)))


def read_history(folder: Path) -> dict[str, Array]:
    file = folder / HISTORY_FILE
    if not file.exists():
        return {}
    text = decode(read_bytes(file, MAX_HISTORY_BYTES))
    with naming(f"{file} is truncated or damaged"):
        rows = split_rows(text, MAX_HISTORY_BYTES)
        if len(rows) < 2:
            raise InputError("it holds no rows of numbers")
        width_of(rows)
        columns = {name: index for index, name in enumerate(rows[0].cells)}
        table = read_numbers(rows[1:], columns, finite=False).real
    return dict(zip(columns, table.T, strict=True))


@checks_types("folder")
def load_result(folder: str | os.PathLike[str]) -> Result:
    """The result of a run, with its problem, pulse, learning curve and any policy.

    Args:
        folder: from the command line or from `save_result`, of this or any earlier version.
    """
    folder = Path(folder)
    summary = read_summary(folder)
    if (
        not {"problem", "stop_reason", "seconds", "seed"} <= set(summary)
        or not (folder / PULSE_FILE).exists()
    ):
        raise InputError(f"{folder} does not hold a pulse with its problem")
    with naming(folder / RESULT_FILE), parsing("its problem is damaged"):
        problem = Problem(**summary["problem"])
        given = Problem(**summary["given_problem"]) if "given_problem" in summary else None
    return Result(
        problem,
        load_pulse(folder, problem),
        summary["stop_reason"],
        policy=load_policy(folder) if (folder / POLICY_FILE).exists() else None,
        guess=load_pulse(folder / GUESS_FILE, problem) if (folder / GUESS_FILE).exists() else None,
        history=read_history(folder),
        seconds=summary["seconds"],
        seed=summary["seed"],
        given=given,
        tuning={
            name: np.inf if value is None else value
            for name, value in summary.get("tuning", {}).items()
        },
    )


def versions() -> dict[str, str]:
    found = {"qctrl": VERSION, "python": python_version()}
    for package in ("numpy", "scipy", "numba", "torch", "hydra-core", "mlflow"):
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "absent"
    return found


def _figures(result: Result) -> dict[str, Any]:
    problem = result.problem
    single = len(problem.dynamics.unknowns) == 1
    is_sampled = bool(problem.dynamics.sources)
    figures: dict[str, Any] = {"qfim": result.qfim.tolist()} | _present(
        qfim_error=result.estimates.qfim.error.tolist() if is_sampled else None,
        holevo_bound=result.holevo_bound,
        nagaoka_hayashi_bound=result.nagaoka_hayashi_bound,
        bounds_left_out=result.joint_bounds.left_out,
        measurement=_measurement(result.measurement)
        if not single and problem.fixed_measurement
        else None,
    )
    if single:
        figures = {
            "qfi": result.qfi,
            "qfi_per_time": result.qfi_per_time,
            "qfi_no_control": result.qfi_no_control,
            **_present(qfi_bound=result.qfi_bound, qfi_bound_left_out=result.bound_left_out),
            **_present(qfi_sequence=result.sequence and result.sequence.qfi),
            **_present(gain=result.gain),
            "measurement": _measurement(result.measurement),
        }
    in_units = problem.units.sensitivity(result.sensitivity)
    figures |= {
        "qfi_error": result.qfi_error,
        "sensitivity": _finite(result.sensitivity),
        **_present(
            sensitivity_in_units=in_units and _finite(in_units[0]),
            sensitivity_unit=in_units and in_units[1],
            sequence=result.sequence and result.sequence.stop_reason,
        ),
        "objective": {
            "name": name_of(problem.objective),
            "value": _finite(result.objective_value),
            "no_control": _finite(result.objective_no_control),
            "information": float(result.estimates.objective_information.value),
            **_present(blind_spot=result.blind_spot),
        },
        "score": result.score,
        "unknowns": problem.unknown_values,
        "stop_reason": result.stop_reason,
        "seconds": result.seconds,
        "seed": result.seed,
    }
    if single:
        half_widths, means = result.window.mean_by_half_width()
        figures["window"] = {
            "mean": result.window.mean,
            "omega": result.window.omega.tolist(),
            "qfi_per_time": result.window.qfi_per_time.tolist(),
            "delta_omega": half_widths.tolist(),
            "mean_by_delta_omega": means.tolist(),
        }
        if (single_rollout := result.window.single_rollout) is not None:
            figures["window"] |= {
                "mean_fixed_pulse": result.fixed_pulse_window.mean,
                "mean_single_rollout": single_rollout.mean,
                "qfi_per_time_single_rollout": single_rollout.qfi_per_time.tolist(),
            }
        figures["trajectory"] = {
            "t": problem.time.edges[1:].tolist(),
            "qfi": result.qfi_trajectory.tolist(),
            "qfi_no_control": result.no_control_trajectory.tolist(),
            **_present(qfi_bound=result.bound_trajectory),
        }
    if is_sampled:
        _add_errors(figures, result)
    return figures | _present(
        tuning={name: _finite(value) for name, value in result.tuning.items()} or None,
        problem=problem.spec(),
        given_problem=result.given and result.given.spec(),
    )


def _add_errors(figures: dict[str, Any], result: Result) -> None:
    """Add the standard error of each sampled figure, under its key with `_error` appended."""
    problem = result.problem
    errors = {"sensitivity": result.sensitivity_error}
    errors["score"] = float(result.estimates.objective_information.error)
    if in_units := problem.units.sensitivity(result.sensitivity_error):
        errors["sensitivity_in_units"] = in_units[0]
    if "window" in figures:
        errors["qfi_per_time"] = result.qfi_error / problem.time.total
        errors["qfi_no_control"] = result.baseline.qfi_error
        errors["qfi_sequence"] = result.sequence.qfi_error if result.sequence else 0.0
        errors["gain"] = result.gain_error or 0.0
        single_rollout = result.window.single_rollout
        figures["window"] |= _present(
            mean_error=result.window.mean_error,
            qfi_per_time_error=result.window.qfi_per_time_error,
            mean_fixed_pulse_error=result.policy and result.fixed_pulse_window.mean_error,
            mean_single_rollout_error=single_rollout and single_rollout.mean_error,
        )
    else:
        _, errors["holevo_bound"], errors["nagaoka_hayashi_bound"] = (
            result.estimates.joint_bound_errors
        )
    figures |= {f"{key}_error": _finite(error) for key, error in errors.items() if key in figures}
    figures["objective"] |= {
        "value_error": _finite(result.objective_error),
        "no_control_error": _finite(result.baseline.objective_error),
        "information_error": _finite(errors["score"]),
    }


def _measurement(measurement: Measurement) -> dict[str, Any]:
    basis = measurement.basis
    if basis is not None and len(basis) > MAX_LEVELS_WITH_JUMPS:
        return {"basis": packed(basis)}
    if basis is None and measurement.levels <= MAX_LEVELS_WITH_JUMPS:
        return {"effects": plain((measurement.before_readout or measurement).effects)}
    return _present(axis=measurement.axis, basis=basis)


def _present(**figures: Any) -> dict[str, Any]:
    """The figures that apply, as plain data."""
    return {
        name: plain(v) if isinstance(v, np.ndarray) else v
        for name, v in figures.items()
        if v is not None
    }


def _finite(value: float) -> float | None:
    """JSON has no infinity."""
    return value if np.isfinite(value) else None
