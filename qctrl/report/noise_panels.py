"""The panels of `summary.png` for a sensor with a changing signal or classical noise."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qctrl.core.arrays import Array
from qctrl.physics.matrices import FEW_LEVELS
from qctrl.problem import robustness
from qctrl.problem.result import Result
from qctrl.report.style import COLOURS, NO_CONTROL, literal

# From −1 to 1, and closer together near 0, where a long sequence has a narrow peak.
_POINTS = np.linspace(-1, 1, 25) * np.abs(np.linspace(-1, 1, 25))
_DRIVE_ERROR = 0.3
# Detunings reach this share of the strongest drive.
_DETUNING = 0.5
# The frequencies that are shown hold this share of the filter function.
_SHOWN = 0.9


def noise_panels(result: Result) -> list[Callable[[Axes, Result], None]]:
    dynamics = result.problem.dynamics
    is_driven = dynamics.ensemble is not None or dynamics.signals.frequency > 0
    is_small = dynamics.levels <= FEW_LEVELS and not dynamics.unknowns[0].is_rate
    return [_filter, _detuning, _drive_error] if is_driven and is_small else []


def baseline_of(result: Result) -> tuple[Result, dict[str, Any]]:
    """What a result is drawn beside, and its style."""
    if result.sequence is None or not result.sequence.pulse.any():
        return result.baseline, NO_CONTROL
    return result.sequence, {
        "color": COLOURS[2],
        "linestyle": "--",
        "label": result.sequence.stop_reason,
    }


def _filter(axes: Axes, result: Result) -> None:
    problem, (baseline, style) = result.problem, baseline_of(result)
    reach = 3 * problem.dynamics.signals.frequency
    peak = 0.0
    for pulse, own in ((result.pulse, {"label": "this pulse"}), (baseline.pulse, style)):
        frequencies, values = robustness.filter_function(problem, pulse)
        axes.semilogy(frequencies, values, linewidth=0.9, **own)
        reach = max(reach, frequencies[np.searchsorted(values.cumsum(), _SHOWN * values.sum())])
        peak = max(peak, values.max())
    frequencies = np.linspace(0, reach, 2000)[1:]
    spectra = [s.noise.spectrum(frequencies) for s in problem.dynamics.sources if not s.on_controls]
    spectrum = sum((one for one in spectra if one is not None), 0 * frequencies)
    if spectrum.any():
        behind = axes.twinx()
        behind.fill_between(frequencies, spectrum, color="#000000", alpha=0.13, linewidth=0)
        behind.set(yscale="log", ylim=(1e-7 * spectrum.max(), 3 * spectrum.max()))
        behind.tick_params(colors="#777777", labelsize=7)
    axes.set(
        title="Filter function" + " over the noise spectrum (grey)" * bool(spectrum.any()),
        xlabel=literal(problem.units.of("ω", _rate_unit(result))),
        ylabel="|Y(ω)|²",
        xlim=(0, reach),
        ylim=(1e-6 * peak, 30 * peak) if peak else None,
    )


def _detuning(axes: Axes, result: Result) -> None:
    problem = result.problem
    drive = (problem.bounds[1][: problem.control_count] * problem.dynamics.control_rates).max()
    detunings = max(_DETUNING * drive, 1 / problem.time.total) * _POINTS
    _scan(axes, result, robustness.against_detuning, detunings)
    axes.set(title="Against a detuning", xlabel=literal(problem.units.of("δ", _rate_unit(result))))


def _drive_error(axes: Axes, result: Result) -> None:
    _scan(axes, result, robustness.against_drive_error, _DRIVE_ERROR * _POINTS)
    axes.set(title="Against an error of the drive", xlabel="relative error")


def _scan(axes: Axes, result: Result, against: Callable[..., Array], points: Array) -> None:
    problem, (baseline, style) = result.problem, baseline_of(result)
    pulses = np.array([result.pulse, baseline.pulse])
    own, other = against(problem, pulses, points, result.seed).T / problem.time.total
    axes.plot(points, own, marker=".", label="this pulse")
    axes.plot(points, other, marker=".", **style)
    axes.set(ylabel="F(T)/T", ylim=(0, 1.25 * axes.get_ylim()[1]))


def _rate_unit(result: Result) -> str | None:
    unit = result.problem.units.time
    return None if unit is None else f"rad/{unit.replace('us', 'µs')}"
