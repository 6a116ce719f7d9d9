"""The plot and the table of `task=estimate`."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from rich.table import Table

from qctrl.core.arrays import Array
from qctrl.lab.estimation.gain import Gain
from qctrl.lab.estimation.simulation import Performance
from qctrl.problem.problem import Problem
from qctrl.report.plots.charts import Chart, Curve, Panel
from qctrl.report.plots.labels import time_label, variance_label
from qctrl.report.plots.style import METHODS, SPARE


def estimation_chart(
    performances: Mapping[str, Performance], title: str, problem: Problem
) -> Chart:
    """Return the chart of each method's mean squared error and Cramér–Rao bound against time."""
    spare = cycle(SPARE)
    unused = dict(METHODS)
    colors = {
        name: unused.pop(name.partition(" from ")[0], None) or next(spare) for name in performances
    }

    def panel(heading: str, ylabel: str, power: int) -> Panel:
        """Return the panel of the errors, multiplied by the time to this `power`."""
        curves = []
        for name, performance in performances.items():
            time = performance.time
            mse = performance.mse
            scale: Array = time**power
            low = scale * np.maximum(mse - performance.mse_error, mse / 10)
            high = scale * (mse + performance.mse_error)
            marked = {"color": colors[name], "marker": "o", "markersize": 2}
            curves.append(Curve(name, time, scale * mse, marked, (low, high)))
            # A pulse that is blind somewhere in the window has no bound worth drawing.
            if performance.cramer_rao[-1] < 1e3 * mse[0]:
                dotted = {"color": colors[name], "linestyle": ":", "linewidth": 0.9}
                curves.append(Curve(f"{name}: bound", time, scale * performance.cramer_rao, dotted))
        xlabel = time_label(problem, "time spent")
        ylabel = variance_label(problem, ylabel, times_time=bool(power))
        return Panel(heading, xlabel, ylabel, curves, {"xscale": "log", "yscale": "log"})

    panels = [
        panel("Error against time", "mean squared error", 0),
        panel("The same, times the time", "error × time", 1),
    ]
    return Chart("estimation", title, panels, height=2.0)


def estimation_table(performances: Mapping[str, Performance]) -> Table:
    """Return the table of each method's final error, Cramér–Rao bound and interval coverage."""
    table = Table("pulses", "mean squared error", "Cramér–Rao", "ratio", "95% covers")
    for name, performance in performances.items():
        bound = performance.cramer_rao[-1]
        table.add_row(
            name,
            f"{performance.mse[-1]:.3g} ± {performance.mse_error[-1]:.1g}",
            f"{bound:.3g}",
            f"{performance.mse[-1] / bound:#.3g} ± {performance.mse_error[-1] / bound:.1g}",
            f"{performance.coverage:.1%} ± {performance.coverage_error:.1%}",
        )
    return table


def describe_gain(gain: Gain | str) -> str:
    """Return the line that states the gain and names its baseline, or says why there is none."""
    if isinstance(gain, str):
        return f"no gain is given: {gain}"
    return (
        f"gain in mean squared error: {gain.value:.3g} ± {gain.error:.1g}, for {gain.pulses} "
        f"against {gain.baseline}"
    )
