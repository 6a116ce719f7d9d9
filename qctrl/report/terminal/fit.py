"""The table of a fit: its values with their errors and units, and its χ²."""

from __future__ import annotations

import math

from qctrl.core.registry import name_of
from qctrl.lab.fitting.dimensions import dimensions_of
from qctrl.lab.fitting.result import Fit
from qctrl.parsing.units import ANGULAR_FREQUENCY, SECONDS, Dimension
from qctrl.report.numbers import with_error

_HERTZ = {"GHz": 1e9, "MHz": 1e6, "kHz": 1e3, "Hz": 1.0}


def fit_rows(fit: Fit) -> list[dict[str, str]]:
    """Return the sections of a fit's table, each a mapping from labels to formatted values."""
    time = fit.problem.units.time
    dimensions = dimensions_of(fit)
    values = {
        name: _quantity(value, fit.errors[name], dimensions.get(name), time)
        for name, value in fit.values.items()
    }
    model = {"noise": " + ".join(name_of(part) for part in fit.problem.noise.parts())}
    if fit.pi_time:
        model["π pulse"] = f"{fit.pi_time:.4g} {_time_name(time)}".strip()
    bands = ", ".join(f"{low:.3g} to {high:.3g}" for low, high in fit.probed_bands)
    if bands:
        model["probed frequencies"] = f"{bands} {ANGULAR_FREQUENCY.unit_name(time) or ''}".strip()
    freedom = f"{fit.reduced_chi2:.3f}, with {fit.degrees_of_freedom} degrees of freedom"
    if fit.scans[0].errors is None:
        freedom = "not known, since the scans have no errors; their scatter was used"
    return [rows for rows in (values, model, {"reduced χ²": freedom}) if rows]


def _quantity(value: float, error: float, dimension: Dimension | None, time: str | None) -> str:
    """Return a value with its error and unit. An angular frequency is given in hertz too."""
    unit = (dimension and dimension.unit_name(time)) or ""
    if math.isinf(error):
        return f"{value:.3g} {unit}".strip() + ", not determined"
    text = f"{with_error(value, error)} {unit}".strip()
    if dimension != ANGULAR_FREQUENCY or time not in SECONDS:
        return text
    in_hertz = 1 / (math.tau * SECONDS[time])
    name = next((name for name, size in _HERTZ.items() if abs(value) * in_hertz >= size), "Hz")
    factor = in_hertz / _HERTZ[name]
    return f"{text} = 2π × ({with_error(factor * value, factor * error)}) {name}"


def _time_name(time: str | None) -> str:
    return (time or "").replace("us", "µs")
