"""The paper's figures, for any setting: every method on the same axes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.physics.noise import Dephasing
from qctrl.physics.systems import Qubit
from qctrl.problem.problem import Problem
from qctrl.problem.window import WindowScan, scan_pulse
from qctrl.report.charts import Chart, Panel, Series
from qctrl.report.cost import STEPS, exponent
from qctrl.report.study import Method, Setting
from qctrl.report.style import BOUND, COLOURS, NO_CONTROL, outline, symbol

# So that an algorithm has the same colour in every figure.
_USUAL_ORDER = [
    "a3c",
    "a3c_ppo",
    "grape",
    "grape_paper",
    "conditioned",
    "a3c_paper",
    "a3c_ppo_paper",
]
_REFERENCE = {"color": "#000000", "linewidth": 0.9}
_ANALYTIC = "analytic, for u_z = −ω/2"
MOST_METHODS = 12


def comparison_chart(name: str, setting: Setting, square_grape: float | None) -> Chart:
    """`square_grape` is GRAPE's F(T)/T with square pulses, for a setting with shaped ones."""
    styles = _styles(setting)
    panels = [_learning(setting, styles, square_grape)]
    if setting.has_window:
        panels += [_information(setting, styles), *_generalisation(setting, styles)]
    return Chart(name, setting.name, panels)


def pulses_chart(name: str, setting: Setting) -> Chart:
    panels = []
    for method in _shown(setting):
        problem = method.best.result.problem
        times, controls = outline(problem, method.best.result.pulse)
        series = [
            Series(column, times, control, {"linewidth": 1})
            for column, control in zip(problem.columns, controls.T, strict=False)
        ]
        panels.append(Panel(method.label, "t", "u(t)", series))
    columns = 2 if len(panels) in (2, 4) else 3
    return Chart(
        name,
        f"{setting.name}: the best pulse of each method",
        panels,
        columns,
        (9.2 / columns, 2.0),
    )


def cost_chart(costs: Mapping[str, Array]) -> Chart:
    series = [
        Series(f"{name}: ∝ N^{exponent(seconds):.2f}", STEPS, seconds, {"marker": "o"})
        for name, seconds in costs.items()
    ]
    cubic = series[0].y[0] * (STEPS / STEPS[0]) ** 3
    series.append(Series("slope of the paper's GRAPE, N³ (not measured)", STEPS, cubic, NO_CONTROL))
    panel = Panel("", "time steps N", "seconds", series, {"xscale": "log", "yscale": "log"})
    return Chart("cost", "Cost against N", [panel], panel_size=(5.5, 3.4))


def transverse_optimum(problem: Problem, times: Array) -> Array | None:
    """F(t)/t = 2(e^(−γt) + γt − 1)/(γ²t), if the dephasing is along the probe |+⟩."""
    noise, system = problem.noise, problem.system
    if not (isinstance(noise, Dephasing) and isinstance(system, Qubit) and noise.gamma > 0):
        return None
    along_x = math.isclose(abs(math.sin(noise.theta) * math.cos(noise.phi)), 1)
    if not (
        along_x and np.allclose(problem.dynamics.probe, 0.5) and "omega" in problem.unknown_values
    ):
        return None
    decay = noise.gamma * times
    return 2 * (np.expm1(-decay) + decay) / (noise.gamma * decay)


def _shown(setting: Setting) -> list[Method]:
    best = sorted(setting.methods, key=lambda method: -method.median("score"))[:MOST_METHODS]
    return [method for method in setting.methods if any(method is kept for kept in best)]


def _styles(setting: Setting) -> list[tuple[Method, str, dict[str, Any]]]:
    """Each method with its label, which says what it is told, and its line."""
    methods, styles = _shown(setting), []
    usual = {
        m.label: COLOURS[_USUAL_ORDER.index(m.label)] for m in methods if m.label in _USUAL_ORDER
    }
    spare = [colour for colour in COLOURS[::-1] if colour not in usual.values()]
    spare += ["#7B3294", "#A6D854", "#B2182B", "#01665E"]
    for method in methods:
        label = method.label
        if setting.has_window:
            label += (
                f" (told {symbol(setting.problem)})" if method.has_policy else " (one fixed pulse)"
            )
        colour = usual.get(method.label) or spare.pop(0)
        styles.append(
            (method, label, {"color": colour, "linestyle": "-" if method.has_policy else "-."})
        )
    return styles


def _learning(setting: Setting, styles: list[Any], square_grape: float | None) -> Panel:
    total, series = setting.problem.time.total, []
    for method, label, style in styles:
        histories = [run.result.history for run in method.runs if run.result.history]
        if histories:
            # A network is shown by the mean of its episodes, a search by its best pulse so far.
            column = "score" if method.has_policy else "best_score"
            counts = [
                np.maximum(h["evaluations"], h["step"] + (h["step"][0] == 0)) for h in histories
            ]
            x = np.unique(
                np.geomspace(min(c[0] for c in counts), max(c[-1] for c in counts), 150).round()
            )
            curves = np.array(
                [np.interp(x, c, h[column]) / total for c, h in zip(counts, histories, strict=True)]
            )
            band = (curves.min(axis=0), curves.max(axis=0)) if len(curves) > 1 else None
            series.append(Series(label, x, np.median(curves, axis=0), style, band))
    span = np.array([1, max([10, *(one.x[-1] for one in series)])])
    free = setting.problem.simulator.score(setting.problem.no_control()[None])[0] / total
    series.append(Series("no control", span, np.full(2, free), NO_CONTROL))
    if square_grape is not None:
        style = _REFERENCE | {"linestyle": ":"}
        series.append(Series("grape with square pulses", span, np.full(2, square_grape), style))
    plain = all(method.plain_objective for method, *_ in styles)
    return Panel(
        "Learning", "pulses simulated", "F(T)/T" if plain else "score/T", series, {"xscale": "log"}
    )


def _information(setting: Setting, styles: list[Any]) -> Panel:
    times = setting.problem.time.edges[1:]
    series = [
        Series(label, times, m.best.result.qfi_trajectory / times, style)
        for m, label, style in styles
    ]
    result = styles[0][0].best.result
    series.append(Series("no control", times, result.no_control_trajectory / times, NO_CONTROL))
    if result.bound_trajectory is not None:
        series.append(Series(BOUND["label"], times, result.bound_trajectory / times, BOUND))
    if (analytic := transverse_optimum(setting.problem, times)) is not None:
        series.append(Series(_ANALYTIC, times, analytic, _REFERENCE | {"linestyle": (0, (5, 5))}))
    return Panel("The best pulse of each method", "t", "F(t)/t", series)


def _generalisation(setting: Setting, styles: list[Any]) -> list[Panel]:
    problem, name = setting.problem, symbol(setting.problem)
    scans = [(label, method.window, style) for method, label, style in styles]
    free = scan_pulse(problem, problem.no_control())
    scans.append(("no control", free, NO_CONTROL))
    if setting.shifted is not None:
        shift = "u_z − δω/2" if isinstance(problem.system, Qubit) else "shifted"
        style = {"color": COLOURS[2], "linestyle": ":", "linewidth": 2.4}
        scans.append((f"GRAPE pulse, {shift} (told {name})", setting.shifted, style))
    if (
        analytic := transverse_optimum(problem, np.full(len(free.omega), problem.time.total))
    ) is not None:
        scans.append(
            (_ANALYTIC, WindowScan(free.omega, analytic), _REFERENCE | {"linestyle": (0, (5, 5))})
        )
    each = [Series(label, scan.omega, scan.qfi_per_time, style) for label, scan, style in scans]
    means = []
    for label, scan, style in scans:
        half_widths, values = scan.mean_by_half_width()
        means.append(Series(label, half_widths, values, style))
    return [
        Panel(f"At other values of {name}", name, "F(T)/T", each),
        Panel(f"Mean over ± Δ{name}", f"Δ{name}", "⟨F(T)/T⟩", means),
    ]
