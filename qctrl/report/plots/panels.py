"""The panels that any result may have."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.registry import name_of
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.window import WindowScan
from qctrl.report.numbers import with_concise_error
from qctrl.report.plots import style
from qctrl.report.plots.charts import Curve, Panel

PULSE_LABEL = "this pulse"
# A curve of so few points shows them.
_MAX_MARKED_POINTS = 20


def baseline_of(result: Result) -> tuple[Result, str, dict[str, Any]]:
    """What a result is drawn beside, with its label and style."""
    if result.sequence is None or not result.sequence.pulse.any():
        return result.baseline, "no control", style.NO_CONTROL
    return result.sequence, result.sequence.stop_reason, style.SEQUENCE


def pulse_panel(problem: Problem, pulse: Array, title: str = "Pulse") -> Panel:
    times, controls = style.pulse_outline(problem, pulse)
    curves = [
        Curve(name, times, control, {"color": color, "linewidth": 0.9})
        for name, control, color in zip(
            problem.columns, controls.T, cycle(style.CONTROLS + style.SPARE)
        )
    ]
    return Panel(
        title, time_label(problem), problem.units.of("u(t)", problem.units.control), curves
    )


def time_label(problem: Problem) -> str:
    return problem.units.of("t", problem.units.time)


def pulse(result: Result) -> Panel:
    return pulse_panel(result.problem, result.pulse)


def information(result: Result) -> Panel:
    problem, times = result.problem, result.problem.time.edges[1:]
    if len(problem.unknown_values) > 1:
        return _qfim_diagonal_panel(result)
    markers = {"marker": "o"} if len(times) <= _MAX_MARKED_POINTS else {}
    curves = [
        Curve(PULSE_LABEL, times, result.qfi_trajectory / times, style.THIS_PULSE | markers),
        Curve("no control", times, result.no_control_trajectory / times, style.NO_CONTROL),
    ]
    baseline, label, line_style = baseline_of(result)
    if baseline is not result.baseline:
        curves.append(Curve(label, times, baseline.qfi_trajectory / times, line_style))
    if result.bound_trajectory is not None:
        curves.append(Curve(style.BOUND, times, result.bound_trajectory / times, style.REFERENCE))
    value = with_concise_error(result.qfi_per_time, result.qfi_error / times[-1], 4)
    title = f"F(T)/T = {value}"
    if in_units := problem.units.sensitivity(result.sensitivity):
        title += f": {in_units[0]:.3g} {in_units[1]}"
    return Panel(
        title, time_label(problem), "F(t)/t", curves, {"xlim": (0, None), "ylim": (0, None)}
    )


def _qfim_diagonal_panel(result: Result) -> Panel:
    problem, times, curves = result.problem, result.problem.time.edges[1:], []
    controlled, free = (
        np.einsum("taa->at", matrices) / times for matrices in result.qfim_trajectories()
    )
    for name, with_control, without_control, color in zip(
        map(style.symbol, problem.unknown_values), controlled, free, cycle(style.SPARE)
    ):
        curves.append(Curve(name, times, with_control, {"color": color}))
        curves.append(
            Curve(
                f"{name}, no control", times, without_control, style.NO_CONTROL | {"color": color}
            )
        )
    is_spread = controlled[:, -1].max() > 100 * controlled[:, -1].min() > 0
    scale = {"yscale": "log"} if is_spread else {}
    return Panel("Each parameter", time_label(problem), "F_aa(t)/t", curves, scale)


def window(result: Result) -> Panel:
    baseline, label, line_style = baseline_of(result)
    curves = [_window_curve(PULSE_LABEL, result.fixed_pulse_window, style.THIS_PULSE)]
    if (single := result.window.single_rollout) is not None:
        curves.append(_window_curve("the network's pulses", result.window, style.NETWORK))
        curves.append(
            _window_curve("its single rollout", single, style.NETWORK | style.SINGLE_ROLLOUT)
        )
    curves.append(_window_curve(label, baseline.window, line_style))
    mean = with_concise_error(result.window.mean, result.window.mean_error, 4)
    title = f"Window mean{'' if result.policy is None else ' (network)'} = {mean}"
    return Panel(
        title, style.unknown_symbol(result.problem), "F(T)/T", curves, y_limits_from_zero(curves)
    )


def _window_curve(label: str, scan: WindowScan, line_style: dict[str, Any]) -> Curve:
    band = error_band(scan.qfi_per_time, scan.qfi_per_time_error)
    return Curve(label, scan.omega, scan.qfi_per_time, line_style, band)


def error_band(values: Array, errors: Array | None) -> tuple[Array, Array] | None:
    """Return the edges of the band of one standard error, if the values are sampled."""
    return None if errors is None or not errors.any() else (values - errors, values + errors)


def learning(result: Result) -> Panel:
    problem, history, total = result.problem, result.history, result.problem.time.total
    x = history["evaluations" if result.tuning else "step"]
    markers, ends = {"marker": "o"} if len(x) < _MAX_MARKED_POINTS else {}, x[[0, -1]]
    if result.tuning:
        before = np.full(2, result.tuning["objective_of_guess"] / total)
        curves = [
            Curve(PULSE_LABEL, x, history["score"] / total, style.THIS_PULSE),
            Curve("the model's pulse", ends, before, style.REFERENCE | {"linestyle": ":"}),
        ]
        return Panel("Tuning", "shots", "CFI/T on the device", curves, y_limits_from_zero(curves))
    baseline, label, line_style = baseline_of(result)
    curves = [
        Curve("while searching", x, history["score"] / total, style.SEARCHING | markers),
        Curve(PULSE_LABEL, x, history["best_score"] / total, style.THIS_PULSE | markers),
        Curve(label, ends, np.full(2, baseline.score / total), line_style),
    ]
    is_plain = name_of(problem.objective) == "qfi" and not problem.objective.penalised
    return Panel("Best so far", "step", "F(T)/T" if is_plain else "score/T", curves)


def y_limits_from_zero(curves: list[Curve]) -> dict[str, Any]:
    return {"ylim": (0, 1.08 * max(one.y.max() for one in curves) or 1)}
