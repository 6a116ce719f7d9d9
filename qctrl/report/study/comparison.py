"""The paper's figures, for any setting: every method on the same axes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.model.noise.lindblad import Dephasing
from qctrl.model.systems import Qubit
from qctrl.problem.problem import Problem
from qctrl.problem.window import WindowScan, scan_pulse
from qctrl.report.plots.charts import Chart, Curve, Panel
from qctrl.report.plots.panels import pulse_panel, time_label
from qctrl.report.plots.style import (
    BOUND,
    METHODS,
    NO_CONTROL,
    REFERENCE,
    SINGLE_ROLLOUT,
    SPARE,
    unknown_symbol,
)
from qctrl.report.study.cost import STEPS, scaling_exponent
from qctrl.report.study.runs import StudyMethod, StudySetting

_ANALYTIC, _DASHED = "analytic, for u_z = −ω/2", REFERENCE | {"linestyle": (0, (5, 5))}
MAX_METHODS = 12


def comparison_chart(name: str, setting: StudySetting, square_grape: float | None) -> Chart:
    """`square_grape` is GRAPE's F(T)/T with square pulses, for a setting with shaped ones."""
    styles = _styles(setting)
    panels = [_learning_panel(setting, styles, square_grape)]
    if setting.has_window:
        panels += [_information_panel(setting, styles), *_generalization_panels(setting, styles)]
    return Chart(name, setting.name, panels)


def pulses_chart(name: str, setting: StudySetting) -> Chart:
    panels = [
        pulse_panel(m.best.result.problem, m.best.result.pulse, m.label)
        for m in _plotted_methods(setting)
    ]
    return Chart(name, f"{setting.name}: the best pulse of each method", panels, height=0.9)


def cost_chart(costs: Mapping[str, Array]) -> Chart:
    curves = [
        Curve(
            f"{name}: ∝ N^{scaling_exponent(seconds):.2f}",
            STEPS,
            seconds,
            {"marker": "o", "color": METHODS[algo]},
        )
        for (name, seconds), algo in zip(costs.items(), ("grape", "a3c"), strict=True)
    ]
    cubic = curves[0].y[0] * (STEPS / STEPS[0]) ** 3
    curves.append(Curve("slope of the paper's GRAPE, N³ (not measured)", STEPS, cubic, NO_CONTROL))
    panel = Panel("", "time steps N", "seconds", curves, {"xscale": "log", "yscale": "log"})
    return Chart("cost", "Cost against N", [panel], height=2.0)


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


def _plotted_methods(setting: StudySetting) -> list[StudyMethod]:
    best = sorted(setting.methods, key=lambda method: -method.median("score"))[:MAX_METHODS]
    return [method for method in setting.methods if any(method is kept for kept in best)]


def _styles(setting: StudySetting) -> list[tuple[StudyMethod, str, dict[str, Any]]]:
    """Each method with its label, which says what it is told, and its line."""
    methods, styles = _plotted_methods(setting), []
    spare = cycle(SPARE)
    for method in methods:
        label = method.label
        if setting.has_window:
            label += (
                f" (told {unknown_symbol(setting.problem)})"
                if method.has_policy
                else " (one fixed pulse)"
            )
        color = METHODS.get(method.label) or next(spare)
        styles.append(
            (method, label, {"color": color, "linestyle": "-" if method.has_policy else "-."})
        )
    return styles


def _learning_panel(setting: StudySetting, styles: list[Any], square_grape: float | None) -> Panel:
    total, curves = setting.problem.time.total, []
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
            scores = np.array(
                [np.interp(x, c, h[column]) / total for c, h in zip(counts, histories, strict=True)]
            )
            band = (scores.min(axis=0), scores.max(axis=0)) if len(scores) > 1 else None
            curves.append(Curve(label, x, np.median(scores, axis=0), style, band))
    span = np.array([1, max([10, *(one.x[-1] for one in curves)])])
    no_control = setting.problem.simulator.score(setting.problem.no_control()[None])[0] / total
    curves.append(Curve("no control", span, np.full(2, no_control), NO_CONTROL))
    if square_grape is not None:
        style = REFERENCE | {"linestyle": ":"}
        curves.append(Curve("grape with square pulses", span, np.full(2, square_grape), style))
    plain = all(method.maximizes_qfi for method, *_ in styles)
    return Panel(
        "Learning", "pulses simulated", "F(T)/T" if plain else "score/T", curves, {"xscale": "log"}
    )


def _information_panel(setting: StudySetting, styles: list[Any]) -> Panel:
    times = setting.problem.time.edges[1:]
    curves = [
        Curve(label, times, m.best.result.qfi_trajectory / times, style)
        for m, label, style in styles
    ]
    result = styles[0][0].best.result
    curves.append(Curve("no control", times, result.no_control_trajectory / times, NO_CONTROL))
    if result.bound_trajectory is not None:
        curves.append(Curve(BOUND, times, result.bound_trajectory / times, REFERENCE))
    if (analytic := transverse_optimum(setting.problem, times)) is not None:
        curves.append(Curve(_ANALYTIC, times, analytic, _DASHED))
    return Panel("The best pulse of each method", time_label(setting.problem), "F(t)/t", curves)


def _generalization_panels(setting: StudySetting, styles: list[Any]) -> list[Panel]:
    problem, name = setting.problem, unknown_symbol(setting.problem)
    scans = [(label, method.window, style) for method, label, style in styles]
    scans += [
        (f"{method.label}, a single rollout", method.single_rollout, style | SINGLE_ROLLOUT)
        for method, _, style in styles
        if method.has_policy
        and not np.allclose(method.single_rollout.qfi_per_time, method.window.qfi_per_time, 1e-9, 0)
    ]
    no_control = scan_pulse(problem, problem.no_control())
    scans.append(("no control", no_control, NO_CONTROL))
    if setting.shifted is not None:
        shift = "u_z − δω/2" if isinstance(problem.system, Qubit) else "shifted"
        style = {"color": METHODS["grape"], "linestyle": ":", "linewidth": 2}
        scans.append((f"GRAPE pulse, {shift} (told {name})", setting.shifted, style))
    if (
        analytic := transverse_optimum(problem, np.full(len(no_control.omega), problem.time.total))
    ) is not None:
        scans.append((_ANALYTIC, WindowScan(no_control.omega, analytic), _DASHED))
    each = [Curve(label, scan.omega, scan.qfi_per_time, style) for label, scan, style in scans]
    means = []
    for label, scan, style in scans:
        half_widths, values = scan.mean_by_half_width()
        means.append(Curve(label, half_widths, values, style))
    return [
        Panel(f"At other values of {name}", name, "F(T)/T", each),
        Panel(f"Mean over ± Δ{name}", f"Δ{name}", "⟨F(T)/T⟩", means),
    ]
