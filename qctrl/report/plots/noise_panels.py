"""The panels for a sensor with a changing signal or classical noise."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.problem import robustness
from qctrl.problem.monte_carlo import MonteCarloEstimate
from qctrl.problem.result import Result
from qctrl.report.plots.charts import PULSE_LABEL, Curve, Panel
from qctrl.report.plots.labels import frequency_label, information_label, spectrum_label, time_label
from qctrl.report.plots.panels import baseline_style, error_band, y_limits_from_zero
from qctrl.report.plots.style import THIS_PULSE

# The points run from −1 to 1. They are denser near 0, where a long sequence has a narrow peak.
_SCAN_POINTS = np.linspace(-1, 1, 25) * np.abs(np.linspace(-1, 1, 25))
_MAX_DRIVE_ERROR = 0.3
# Detunings reach this fraction of the strongest drive.
_MAX_RELATIVE_DETUNING = 0.5
# The frequencies that are shown hold this fraction of the filter function.
_FILTER_FRACTION_SHOWN = 0.9
_SHADE = {"color": "#000000", "alpha": 0.12, "linewidth": 0}


def filter_function_panel(result: Result) -> Panel:
    """Return the panel of the filter functions |Y(ω)|² of the pulse and its baseline.

    The spectrum of the classical noise, if there is any, is shaded behind them. A noise whose
    strength is the unknown is the signal, and is left out.
    """
    problem = result.problem
    baseline = result.baselines.best("qfi")
    pulse_filter = robustness.filter_function(problem, result.pulse)
    baseline_filter = robustness.filter_function(problem, baseline.estimates.pulse)
    curves = [
        Curve(PULSE_LABEL, *pulse_filter, THIS_PULSE | {"linewidth": 0.8}, is_own=True),
        Curve(
            baseline.name, *baseline_filter, baseline_style(result, baseline) | {"linewidth": 0.7}
        ),
    ]
    cutoffs = (
        curve.x[np.searchsorted(curve.y.cumsum(), _FILTER_FRACTION_SHOWN * curve.y.sum())]
        for curve in curves
    )
    max_frequency = max(3 * problem.dynamics.signals.frequency, *cutoffs)
    peak = max(curve.y.max() for curve in curves)

    frequencies = np.linspace(0, max_frequency, 2000)[1:]
    signal = problem.dynamics.unknowns[0].source
    spectra = [
        source.noise.spectrum(frequencies)
        for source in problem.dynamics.sources
        if not source.on_controls and source is not signal
    ]
    spectrum = sum((part for part in spectra if part is not None), 0 * frequencies)
    shade = Curve("noise spectrum", frequencies, spectrum, _SHADE) if spectrum.any() else None

    options: dict[str, Any] = {"xlim": (0, max_frequency)}
    if peak:
        options |= {"yscale": "log", "ylim": (1e-6 * peak, 3 * peak)}
    xlabel = frequency_label(problem, "ω")
    ylabel = time_label(problem, "|Y(ω)|²", power="²")
    scale = spectrum_label(problem)
    return Panel("Filter function", xlabel, ylabel, curves, options, shade, backdrop_label=scale)


def detuning_panel(result: Result) -> Panel:
    """Return the panel of F(T)/T against a static detuning δ."""
    problem = result.problem
    drive = (problem.bounds[1][: problem.control_count] * problem.dynamics.control_rates).max()
    points = max(_MAX_RELATIVE_DETUNING * drive, 1 / problem.time.total) * _SCAN_POINTS
    label = frequency_label(problem, "δ")
    return _robustness_panel("Against a detuning", label, result, robustness.scan_detuning, points)


def drive_error_panel(result: Result) -> Panel:
    """Return the panel of F(T)/T against a relative error in the amplitude of the drive."""
    scan_qfi = robustness.scan_drive_error
    return _robustness_panel(
        "Against a drive error", "relative error", result, scan_qfi, _MAX_DRIVE_ERROR * _SCAN_POINTS
    )


def _robustness_panel(
    title: str,
    xlabel: str,
    result: Result,
    scan_qfi: Callable[..., MonteCarloEstimate],
    points: Array,
) -> Panel:
    """Return the panel of F(T)/T at each of `points`, for the pulse and its baseline.

    `scan_qfi` returns F(T) with shape (points, pulses).
    """
    problem = result.problem
    baseline = result.baselines.best("qfi")
    pulses = np.array([result.pulse, baseline.estimates.pulse])
    qfi = scan_qfi(problem, pulses, points, result.seed)
    per_time = qfi.map(lambda values: values / problem.time.total)
    curves = [
        Curve(name, points, values, style, error_band(values, errors), is_own=name == PULSE_LABEL)
        for name, style, values, errors in zip(
            (PULSE_LABEL, baseline.name),
            (THIS_PULSE, baseline_style(result, baseline)),
            per_time.value.T,
            per_time.error.T,
            strict=True,
        )
    ]
    return Panel(
        title, xlabel, information_label(problem, "F(T)/T"), curves, y_limits_from_zero(curves)
    )
