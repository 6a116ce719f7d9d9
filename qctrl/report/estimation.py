"""The figure and the table of `task=estimate`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from rich.table import Table

from qctrl.lab.experiment import Performance
from qctrl.report.style import literal, render, styled


def estimation_png(performances: Mapping[str, Performance], title: str) -> bytes:
    with styled():
        figure = Figure(figsize=(9.5, 4.2), layout="constrained")
        figure.suptitle(literal(title))
        errors, scaled = figure.subplots(1, 2, sharex=True)
        for name, run in performances.items():
            style = {"marker": "o", "markersize": 3, "linewidth": 1, "capsize": 1.5}
            bars = np.array([np.minimum(run.mse_error, 0.9 * run.mse), run.mse_error])
            colour = errors.errorbar(run.time, run.mse, bars, label=name, **style)[0].get_color()
            scaled.errorbar(run.time, run.time * run.mse, run.time * bars, color=colour, **style)
            # A pulse that is blind somewhere in the window has no bound worth drawing.
            if run.cramer_rao[-1] < 1e3 * run.mse[0]:
                errors.plot(run.time, run.cramer_rao, "--", color=colour, linewidth=0.9)
                scaled.plot(run.time, run.time * run.cramer_rao, "--", color=colour, linewidth=0.9)
        logarithmic = {"xlabel": "time spent", "xscale": "log", "yscale": "log"}
        errors.set(title="Dashed: the Cramér–Rao bound", ylabel="mean squared error", **logarithmic)
        scaled.set(
            title="The same, times the time", ylabel="time × mean squared error", **logarithmic
        )
        errors.legend()
        return render(figure, "png")


def estimation_table(performances: Mapping[str, Performance]) -> Table:
    table = Table("pulses", "mean squared error", "Cramér–Rao", "ratio", "95% covers")
    for name, run in performances.items():
        table.add_row(
            name,
            f"{run.mse[-1]:.3g} ± {run.mse_error[-1]:.1g}",
            f"{run.cramer_rao[-1]:.3g}",
            f"{run.mse[-1] / run.cramer_rao[-1]:.3g}",
            f"{run.coverage:.1%}",
        )
    return table
