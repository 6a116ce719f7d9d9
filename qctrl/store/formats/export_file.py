"""Writes the files of an export, and `export.json`, which says what they will play."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from qctrl.core.errors import InputError
from qctrl.core.registry import spec_of
from qctrl.lab.export.calibration import iq_columns
from qctrl.lab.export.exporting import CONVENTION, Export
from qctrl.store.formats.files import write_atomically, write_json
from qctrl.store.formats.run_folder import package_versions

EXPORT_FILE = "export.json"
FORMAT_VERSION = 1


def check_is_free(folder: Path, names: tuple[str, ...] = ()) -> None:
    """Raise InputError if `folder` holds an export, or a file with one of these `names`."""
    for name in (EXPORT_FILE, *names):
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists already; choose another folder")


def save_export(folder: Path, export: Export) -> None:
    """Write the instrument's files, and then `export.json`. Nothing is ever overwritten."""
    check_is_free(folder, tuple(export.files))
    for name, content in export.files.items():
        write_atomically(folder / name, content)
    write_json(folder / EXPORT_FILE, _summary(export))


def _summary(export: Export) -> dict[str, Any]:
    problem = export.problem
    i, q = iq_columns(export.instrument, problem)
    numbers = {
        "objective_designed": export.objective_designed,
        "objective_designed_error": export.objective_designed_error,
        "objective_played": export.objective_played,
        "objective_played_error": export.objective_played_error,
        "loss": export.loss,
        "sensitivity_played": export.sensitivity_played,
        "full_scale": export.full_scale.value,
        "full_scale_error": export.full_scale.error,
        "sample_rate": export.sample_rate,
        "duration_designed": problem.time.total,
        "duration_played": len(export.controls) / export.sample_rate,
    }
    return {
        "format_version": FORMAT_VERSION,
        "versions": package_versions(),
        "instrument": spec_of(export.instrument),
        "files": list(export.files),
        "objective": spec_of(problem.objective)["name"],
        **{key: x if x is not None and math.isfinite(x) else None for key, x in numbers.items()},
        "full_scale_source": export.full_scale.source,
        "samples": len(export.controls),
        "time_unit": problem.units.time,
        "controls": problem.columns[: problem.control_count],
        "I": problem.columns[i],
        "Q": None if q is None else "-" * export.instrument.flip_q + problem.columns[q],
        "convention": CONVENTION,
        "warnings": export.warnings,
    }
