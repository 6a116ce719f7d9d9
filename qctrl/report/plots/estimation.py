"""The plot and the table of `task=estimate`."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from rich.table import Table

from qctrl.core.arrays import Array
from qctrl.lab.estimation.simulation import Performance
from qctrl.problem.options import Units
from qctrl.report.plots.charts import Chart, Curve, Panel
from qctrl.report.plots.style import METHODS, SPARE


def estimation_chart(performances: Mapping[str, Performance], title: str, units: Units) -> Chart:
    spare, colors = cycle(SPARE), dict(METHODS)
    colors = {
        name: colors.pop(name.partition(" from ")[0], None) or next(spare) for name in performances
    }

    def panel(heading: str, ylabel: str, power: int) -> Panel:
        curves = []
        for name, run in performances.items():
            scale: Array = run.time**power
            band = (
                scale * np.maximum(run.mse - run.mse_error, run.mse / 10),
                scale * (run.mse + run.mse_error),
            )
            curves.append(
                Curve(
                    name,
                    run.time,
                    scale * run.mse,
                    {"color": colors[name], "marker": "o", "markersize": 2},
                    band,
                )
            )
            # A pulse that is blind somewhere in the window has no bound worth drawing.
            if run.cramer_rao[-1] < 1e3 * run.mse[0]:
                dotted = {"color": colors[name], "linestyle": ":", "linewidth": 0.9}
                curves.append(Curve(f"{name}: bound", run.time, scale * run.cramer_rao, dotted))
        return Panel(
            heading,
            units.of("time spent", units.time),
            ylabel,
            curves,
            {"xscale": "log", "yscale": "log"},
        )

    panels = [
        panel("Error against time", "mean squared error", 0),
        panel("The same, times the time", "error × time", 1),
    ]
    return Chart("estimation", title, panels, height=2.0)


def estimation_table(performances: Mapping[str, Performance]) -> Table:
    table = Table("pulses", "mean squared error", "Cramér–Rao", "ratio", "95% covers")
    for name, run in performances.items():
        bound = run.cramer_rao[-1]
        table.add_row(
            name,
            f"{run.mse[-1]:.3g} ± {run.mse_error[-1]:.1g}",
            f"{bound:.3g}",
            f"{run.mse[-1] / bound:#.3g} ± {run.mse_error[-1] / bound:.1g}",
            f"{run.coverage:.1%} ± {run.coverage_error:.1%}",
        )
    return table
