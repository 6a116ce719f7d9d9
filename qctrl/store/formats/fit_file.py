"""`fit.json`: a fit with its problem and its scans. An infinite error is written as null."""

from __future__ import annotations

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from qctrl.core.arguments import checks_types, wrong_type
from qctrl.core.errors import InputError
from qctrl.core.reading import prefixing_errors, translating_parser_errors
from qctrl.lab.fitting.dimensions import dimensions_of
from qctrl.lab.fitting.result import Fit
from qctrl.lab.fitting.scan import Scan
from qctrl.problem.problem import Problem
from qctrl.store.formats.files import read_json, write_json
from qctrl.store.formats.stored_gains import finite_or_none

FORMAT_VERSION = 1
FIT_FILE = "fit.json"


def summarize_fit(fit: Fit) -> dict[str, Any]:
    """Return the fitted numbers, their units, χ² and the warnings as plain data."""
    time = fit.problem.units.time
    units = {name: dimension.unit_name(time) for name, dimension in dimensions_of(fit).items()}
    return {
        "values": fit.values,
        "errors": {name: finite_or_none(error) for name, error in fit.errors.items()},
        "units": {name: units.get(name) for name in fit.values},
        "reduced_chi2": fit.reduced_chi2,
        "chi2": fit.chi2,
        "degrees_of_freedom": fit.degrees_of_freedom,
        "warnings": list(fit.warnings),
    }


@checks_types("path")
def save_fit(path: str | os.PathLike[str], fit: Fit) -> None:
    """Write a fit as JSON, with its problem and its scans.

    Args:
        path: the file, which must not exist yet.
        fit: the fit to write.
    """
    if not isinstance(fit, Fit):
        raise wrong_type("fit", fit, Fit)
    if Path(path).exists():
        raise InputError(f"{path} exists already; choose another file")
    write_fit(Path(path), fit)


def write_fit(path: Path, fit: Fit) -> None:
    """Write `fit.json`, replacing any that exists."""
    content = {
        "format_version": FORMAT_VERSION,
        **summarize_fit(fit),
        "covariance": [list(map(finite_or_none, row)) for row in fit.covariance.tolist()],
        "probed_bands": fit.probed_bands,
        "pi_time": fit.pi_time,
        "settings": fit._settings,
        "levels": fit._levels,
        "problem": fit.problem.spec(),
        "scans": [_plain_scan(scan) for scan in fit.scans],
        "fitted": [values.tolist() for values in fit._fitted],
    }
    write_json(path, content)


@checks_types("path")
def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Return a fit that `task=fit` or `save_fit` wrote.

    Args:
        path: the file, or the run folder that holds it.
    """
    file = Path(path) / FIT_FILE if Path(path).is_dir() else Path(path)
    content = read_json(file, FORMAT_VERSION)
    with prefixing_errors(file), translating_parser_errors("it is not a fit, or is damaged"):
        values = {name: float(value) for name, value in content["values"].items()}
        scans = tuple(Scan(**keys) for keys in content["scans"])
        covariance = [list(map(_infinite_if_none, row)) for row in content["covariance"]]
        return Fit(
            problem=Problem(**content["problem"]),
            values=values,
            errors={name: _infinite_if_none(content["errors"][name]) for name in values},
            covariance=np.reshape(covariance, (len(values), len(values))),
            chi2=float(content["chi2"]),
            degrees_of_freedom=int(content["degrees_of_freedom"]),
            scans=scans,
            warnings=tuple(map(str, content["warnings"])),
            probed_bands=tuple((float(low), float(high)) for low, high in content["probed_bands"]),
            pi_time=float(content["pi_time"]),
            _settings={name: float(value) for name, value in content["settings"].items()},
            _fitted=tuple(
                np.array(fitted, float).reshape(scan.times.shape)
                for fitted, scan in zip(content["fitted"], scans, strict=True)
            ),
            _levels={name: (float(a), float(b)) for name, (a, b) in content["levels"].items()},
        )


def _plain_scan(scan: Scan) -> dict[str, Any]:
    """Return the arguments of a scan as plain data."""
    keys = {field.name: getattr(scan, field.name) for field in dataclasses.fields(scan)}
    return {key: v.tolist() if isinstance(v, np.ndarray) else v for key, v in keys.items()}


def _infinite_if_none(value: Any) -> float:
    return math.inf if value is None else float(value)
