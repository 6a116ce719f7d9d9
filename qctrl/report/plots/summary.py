"""One result at a glance: `summary.png`, and what `Result.plot` draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from qctrl.core.errors import InputError, brief
from qctrl.problem.result import Result
from qctrl.quantum.matrices import FEW_LEVELS
from qctrl.report.plots import noise_panels, panels
from qctrl.report.plots.charts import Chart, Panel

_PANELS: dict[str, Callable[[Result], Panel]] = {
    "pulse": panels.pulse,
    "information": panels.information,
    "window": panels.window,
    "learning": panels.learning,
    "detuning": noise_panels.detuning,
    "drive_error": noise_panels.drive_error,
    "filter": noise_panels.filter_function,
}


def panels_of(result: Result, names: Sequence[str] = ()) -> list[Panel]:
    """By default those that say something of this result."""
    dynamics, is_single = result.problem.dynamics, len(result.problem.unknown_values) == 1
    usual = ["pulse", "information", *["window"] * is_single, *["learning"] * bool(result.history)]
    is_small = is_single and dynamics.levels <= FEW_LEVELS and not dynamics.unknowns[0].is_rate
    possible = usual + ["detuning", "drive_error", "filter"] * is_small
    for name in names:
        if not isinstance(name, str) or name not in possible:
            raise InputError(
                f"panel={brief(name)} must be one that this result has: {', '.join(possible)}"
            )
    is_driven = dynamics.ensemble is not None or dynamics.signals.frequency > 0
    return [_PANELS[name](result) for name in names or (possible if is_driven else usual)]


def summary_chart(result: Result, title: str, names: Sequence[str] = ()) -> Chart:
    first, *others = panels_of(result, names)
    count = 1 + len(others)
    is_wide = count in (3, 5, 7) or (count == 6 and not names)
    return Chart(
        "summary", title, [replace(first, is_wide=is_wide), *others], 3 if count > 5 else 2
    )
