"""One result at a glance: `summary.png`, and what `Result.plot` draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from qctrl.core.errors import InputError, brief
from qctrl.problem.result import Result
from qctrl.quantum.matrices import FEW_LEVELS
from qctrl.report.plots import noise_panels, panels
from qctrl.report.plots.bloch_panel import bloch_panel
from qctrl.report.plots.charts import Chart, Panel

_PANELS: dict[str, Callable[[Result], Panel]] = {
    "pulse": panels.result_pulse_panel,
    "information": panels.information_panel,
    "window": panels.window_panel,
    "learning": panels.learning_panel,
    "bloch": bloch_panel,
    "detuning": noise_panels.detuning_panel,
    "drive_error": noise_panels.drive_error_panel,
    "filter": noise_panels.filter_function_panel,
}


def panels_of(result: Result, names: Sequence[str] = ()) -> list[Panel]:
    """Return the named panels of a result, or by default those that are informative for it."""
    dynamics = result.problem.dynamics
    has_one_unknown = len(result.problem.unknown_values) == 1
    basic = [
        "pulse",
        "information",
        *["window"] * has_one_unknown,
        *["learning"] * bool(result.history),
    ]
    can_scan_robustness = (
        has_one_unknown
        and dynamics.levels <= FEW_LEVELS
        and dynamics.space.spins is None
        and not dynamics.unknowns[0].is_rate
    )
    available = basic + ["detuning", "drive_error", "filter"] * can_scan_robustness
    allowed = available + ["bloch"] * (dynamics.levels == 2)
    for name in names:
        if not isinstance(name, str) or name not in allowed:
            raise InputError(
                f"panel={brief(name)} must be one that this result has: {', '.join(allowed)}"
            )
    is_driven = dynamics.ensemble is not None or dynamics.signals.frequency > 0
    return [_PANELS[name](result) for name in names or (available if is_driven else basic)]


def summary_chart(result: Result, title: str, names: Sequence[str] = ()) -> Chart:
    """Return the chart of a result's panels. The first is wide where that fills the grid."""
    first, *others = panels_of(result, names)
    count = 1 + len(others)
    is_wide = count in (3, 5, 7) or (count == 6 and not names)
    return Chart(
        "summary", title, [replace(first, is_wide=is_wide), *others], 3 if count > 5 else 2
    )
