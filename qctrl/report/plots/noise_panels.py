"""The panels for a sensor with a changing signal or classical noise."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qctrl.core.arrays import Array
from qctrl.problem import robustness
from qctrl.problem.monte_carlo import MonteCarloEstimate
from qctrl.problem.result import Result
from qctrl.report.plots.charts import Curve, Panel
from qctrl.report.plots.panels import PULSE_LABEL, baseline_of, error_band, y_limits_from_zero
from qctrl.report.plots.style import THIS_PULSE

# From −1 to 1, and closer together near 0, where a long sequence has a narrow peak.
_SCAN_POINTS = np.linspace(-1, 1, 25) * np.abs(np.linspace(-1, 1, 25))
_MAX_DRIVE_ERROR = 0.3
# Detunings reach this share of the strongest drive.
_MAX_RELATIVE_DETUNING = 0.5
# The frequencies that are shown hold this share of the filter function.
_FILTER_FRACTION_SHOWN = 0.9
_SHADE = {"color": "#000000", "alpha": 0.12, "linewidth": 0}


def filter_function(result: Result) -> Panel:
    problem, (baseline, label, line_style) = result.problem, baseline_of(result)
    curves = [
        Curve(
            PULSE_LABEL,
            *robustness.filter_function(problem, result.pulse),
            THIS_PULSE | {"linewidth": 0.8},
        ),
        Curve(
            label,
            *robustness.filter_function(problem, baseline.pulse),
            line_style | {"linewidth": 0.7},
        ),
    ]
    ends = (
        one.x[np.searchsorted(one.y.cumsum(), _FILTER_FRACTION_SHOWN * one.y.sum())]
        for one in curves
    )
    max_frequency, peak = (
        max(3 * problem.dynamics.signals.frequency, *ends),
        max(one.y.max() for one in curves),
    )
    frequencies = np.linspace(0, max_frequency, 2000)[1:]
    spectra = [s.noise.spectrum(frequencies) for s in problem.dynamics.sources if not s.on_controls]
    spectrum = sum((one for one in spectra if one is not None), 0 * frequencies)
    shade = Curve("noise spectrum (log)", frequencies, spectrum, _SHADE) if spectrum.any() else None
    options = {"xlim": (0, max_frequency)} | (
        {"yscale": "log", "ylim": (1e-6 * peak, 3 * peak)} if peak else {}
    )
    return Panel(
        "Filter function",
        problem.units.of("ω", _rate_unit(result)),
        "|Y(ω)|²",
        curves,
        options,
        shade,
    )


def detuning(result: Result) -> Panel:
    problem = result.problem
    drive = (problem.bounds[1][: problem.control_count] * problem.dynamics.control_rates).max()
    points = max(_MAX_RELATIVE_DETUNING * drive, 1 / problem.time.total) * _SCAN_POINTS
    label = problem.units.of("δ", _rate_unit(result))
    return _robustness_panel(
        "Against a detuning", label, result, robustness.against_detuning, points
    )


def drive_error(result: Result) -> Panel:
    against = robustness.against_drive_error
    return _robustness_panel(
        "Against a drive error", "relative error", result, against, _MAX_DRIVE_ERROR * _SCAN_POINTS
    )


def _robustness_panel(
    title: str,
    xlabel: str,
    result: Result,
    against: Callable[..., MonteCarloEstimate],
    points: Array,
) -> Panel:
    problem, (baseline, label, line_style) = result.problem, baseline_of(result)
    pulses = np.array([result.pulse, baseline.pulse])
    qfi = against(problem, pulses, points, result.seed)
    per_time = qfi.map(lambda values: values / problem.time.total)
    curves = [
        Curve(name, points, values, style, error_band(values, errors))
        for name, style, values, errors in zip(
            (PULSE_LABEL, label),
            (THIS_PULSE, line_style),
            per_time.value.T,
            per_time.error.T,
            strict=True,
        )
    ]
    return Panel(title, xlabel, "F(T)/T", curves, y_limits_from_zero(curves))


def _rate_unit(result: Result) -> str | None:
    unit = result.problem.units.time
    return None if unit is None else f"rad/{unit.replace('us', 'µs')}"
