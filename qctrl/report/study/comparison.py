"""The paper's figures, for any setting: every method on the same axes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.registry import name_of
from qctrl.model.noise.lindblad import Dephasing
from qctrl.model.systems import Qubit
from qctrl.problem.problem import Problem
from qctrl.problem.window import WindowScan
from qctrl.report.plots.charts import Chart, Curve, Panel
from qctrl.report.plots.labels import information_label, time_label, unknown_label
from qctrl.report.plots.panels import baseline_style, pulse_panel, restart_indices
from qctrl.report.plots.style import (
    BOUND,
    METHODS,
    NO_CONTROL,
    REFERENCE,
    RESTART,
    RESTART_LABEL,
    SINGLE_ROLLOUT,
    SPARE,
    unknown_symbol,
)
from qctrl.report.study.cost import STEPS, scaling_exponent
from qctrl.report.study.runs import StudyMethod, StudySetting

_ANALYTIC = "analytic, for u_z = −ω/2"
_DASHED = REFERENCE | {"linestyle": (0, (5, 5))}
MAX_METHODS = 12


def comparison_chart(name: str, setting: StudySetting, square_grape: float | None) -> Chart:
    """Return the chart that compares the methods of a setting.

    `square_grape` is GRAPE's F(T)/T with square pulses, for a setting with shaped ones.
    """
    styles = _styles(setting)
    panels = [_learning_panel(setting, styles, square_grape)]
    if setting.has_window:
        panels += [_information_panel(setting, styles), *_generalization_panels(setting, styles)]
    return Chart(name, setting.name, panels)


def pulses_chart(name: str, setting: StudySetting) -> Chart:
    """Return the chart of the best pulse of each method."""
    panels = [
        pulse_panel(method.best.result.problem, method.best.result.pulse, method.label)
        for method in _plotted_methods(setting)
    ]
    return Chart(name, f"{setting.name}: the best pulse of each method", panels, height=0.9)


def cost_chart(costs: Mapping[str, Array]) -> Chart:
    """Return the chart of the seconds that one step of each method takes, against N."""
    curves = [
        Curve(
            f"{name}: ∝ steps^{scaling_exponent(seconds):.2f}",
            STEPS,
            seconds,
            {"marker": "o", "color": METHODS[algo]},
        )
        for (name, seconds), algo in zip(costs.items(), ("grape", "a3c"), strict=True)
    ]
    cubic = curves[0].y[0] * (STEPS / STEPS[0]) ** 3
    curves.append(
        Curve("slope of the paper's GRAPE, steps³ (not measured)", STEPS, cubic, NO_CONTROL)
    )
    panel = Panel("", "time steps", "time (s)", curves, {"xscale": "log", "yscale": "log"})
    return Chart("cost", "Cost against the number of time steps", [panel], height=2.0)


def transverse_optimum(problem: Problem, times: Array) -> Array | None:
    """Return the analytic F(t)/t at `times` for dephasing along the probe |+⟩, or else None.

    With the control u_z = −ω/2, F(t)/t = 2(e^(−γt) + γt − 1)/(γ²t).
    """
    noise = problem.noise
    system = problem.system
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
    """Return the `MAX_METHODS` methods with the highest median score, in their original order."""
    best = sorted(setting.methods, key=lambda method: -method.median("score"))[:MAX_METHODS]
    return [method for method in setting.methods if any(method is kept for kept in best)]


def _styles(setting: StudySetting) -> list[tuple[StudyMethod, str, dict[str, Any]]]:
    """Return each plotted method with its label and its line style.

    The label says whether the method is told the true value of the parameter.
    """
    styles = []
    spare = cycle(SPARE)
    for method in _plotted_methods(setting):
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
    """Return the panel of learning curves: the median over seeds, in a band that spans them."""
    total_time = setting.problem.time.total
    curves = []
    for method, label, style in styles:
        histories = [run.result.history for run in method.runs if run.result.history]
        if histories:
            # A network is shown by the mean of its episodes, a search by its best pulse so far.
            column = "score" if method.has_policy else "best_score"
            counts = [
                np.maximum(history["evaluations"], history["step"] + (history["step"][0] == 0))
                for history in histories
            ]
            first = min(count[0] for count in counts)
            last = max(count[-1] for count in counts)
            x = np.unique(np.geomspace(first, last, 150).round())
            scores = np.array(
                [
                    np.interp(x, count, history[column]) / total_time
                    for count, history in zip(counts, histories, strict=True)
                ]
            )
            band = (scores.min(axis=0), scores.max(axis=0)) if len(scores) > 1 else None
            curves.append(Curve(label, x, np.median(scores, axis=0), style, band))
            if method.has_policy and len(restarts := restart_indices(histories[0])):
                at = counts[0][restarts]
                heights = np.interp(at, x, curves[-1].y)
                curves.append(Curve(RESTART_LABEL, at, heights, RESTART))
    span = np.array([1, max([10, *(curve.x[-1] for curve in curves)])])
    # Each objective has a score of its own, and so a baseline of its own.
    results = {
        name_of(method.best.result.problem.objective): method.best.result for method, *_ in styles
    }
    for objective, result in results.items():
        baseline = result.baselines.with_best_score
        label = baseline.name + f" (objective={objective})" * (len(results) > 1)
        level = np.full(2, baseline.estimates.score / total_time)
        curves.append(Curve(label, span, level, baseline_style(result, baseline)))
    if square_grape is not None:
        style = REFERENCE | {"linestyle": ":"}
        curves.append(Curve("grape with square pulses", span, np.full(2, square_grape), style))
    is_qfi = all(method.maximizes_qfi for method, *_ in styles)
    return Panel(
        "Learning",
        "pulses simulated",
        information_label(setting.problem, "F(T)/T" if is_qfi else "score/T"),
        curves,
        {"xscale": "log"},
    )


def _information_panel(setting: StudySetting, styles: list[Any]) -> Panel:
    """Return the panel of F(t)/t for the best pulse of each method."""
    times = setting.problem.time.edges[1:]
    curves = [
        Curve(label, times, method.best.result.qfi_trajectory / times, style)
        for method, label, style in styles
    ]
    result = styles[0][0].best.result
    for baseline in result.baselines.contenders("qfi"):
        qfi = baseline.estimates.qfim_trajectory[:, 0, 0]
        curves.append(Curve(baseline.name, times, qfi / times, baseline_style(result, baseline)))
    if result.bound_trajectory is not None:
        curves.append(Curve(BOUND, times, result.bound_trajectory / times, REFERENCE))
    if (analytic := transverse_optimum(setting.problem, times)) is not None:
        curves.append(Curve(_ANALYTIC, times, analytic, _DASHED))
    return Panel(
        "The best pulse of each method",
        time_label(setting.problem),
        information_label(setting.problem, "F(t)/t"),
        curves,
    )


def _generalization_panels(setting: StudySetting, styles: list[Any]) -> list[Panel]:
    """Return the panels of F(T)/T at each value in the window, and of its mean over ± Δω."""
    problem = setting.problem
    name = unknown_symbol(problem)
    scans = [(label, method.window, style) for method, label, style in styles]
    scans += [
        (f"{method.label}, a single rollout", method.single_rollout, style | SINGLE_ROLLOUT)
        for method, _, style in styles
        if method.has_policy
        and not np.allclose(method.single_rollout.qfi_per_time, method.window.qfi_per_time, 1e-9, 0)
    ]
    result = styles[0][0].best.result
    baseline = result.baselines.best("window_mean")
    scans.append((baseline.name, baseline.estimates.window, baseline_style(result, baseline)))
    omega = baseline.estimates.window.omega
    if setting.shifted is not None:
        shift = "u_z − δω/2" if isinstance(problem.system, Qubit) else "shifted"
        style = {"color": METHODS["grape"], "linestyle": ":", "linewidth": 2}
        scans.append((f"GRAPE pulse, {shift} (told {name})", setting.shifted, style))
    analytic = transverse_optimum(problem, np.full(len(omega), problem.time.total))
    if analytic is not None:
        scans.append((_ANALYTIC, WindowScan(omega, analytic), _DASHED))
    pointwise = [Curve(label, scan.omega, scan.qfi_per_time, style) for label, scan, style in scans]
    means = []
    for label, scan, style in scans:
        half_widths, values = scan.mean_by_half_width()
        means.append(Curve(label, half_widths, values, style))
    return [
        Panel(
            f"At other values of {name}",
            unknown_label(problem),
            information_label(problem, "F(T)/T"),
            pointwise,
        ),
        Panel(
            f"Mean over ± Δ{name}",
            unknown_label(problem, "Δ"),
            information_label(problem, "⟨F(T)/T⟩"),
            means,
        ),
    ]
