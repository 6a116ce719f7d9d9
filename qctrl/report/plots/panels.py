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
from qctrl.report.plots.charts import Panel, Series

OWN = "this pulse"
# A curve of so few points shows them.
_FEW = 20


def baseline_of(result: Result) -> tuple[Result, str, dict[str, Any]]:
    """What a result is drawn beside, with its label and style."""
    if result.sequence is None or not result.sequence.pulse.any():
        return result.baseline, "no control", style.NO_CONTROL
    return result.sequence, result.sequence.stop_reason, style.SEQUENCE


def pulse_panel(problem: Problem, pulse: Array, title: str = "Pulse") -> Panel:
    times, controls = style.outline(problem, pulse)
    series = [
        Series(name, times, control, {"color": colour, "linewidth": 0.9})
        for name, control, colour in zip(
            problem.columns, controls.T, cycle(style.CONTROLS + style.SPARE)
        )
    ]
    return Panel(
        title, time_label(problem), problem.units.of("u(t)", problem.units.control), series
    )


def time_label(problem: Problem) -> str:
    return problem.units.of("t", problem.units.time)


def pulse(result: Result) -> Panel:
    return pulse_panel(result.problem, result.pulse)


def information(result: Result) -> Panel:
    problem, times = result.problem, result.problem.time.edges[1:]
    if len(problem.unknown_values) > 1:
        return _information_of_each(result)
    dots = {"marker": "o"} if len(times) <= _FEW else {}
    series = [
        Series(OWN, times, result.qfi_trajectory / times, style.THIS_PULSE | dots),
        Series("no control", times, result.no_control_trajectory / times, style.NO_CONTROL),
    ]
    baseline, label, look = baseline_of(result)
    if baseline is not result.baseline:
        series.append(Series(label, times, baseline.qfi_trajectory / times, look))
    if result.bound_trajectory is not None:
        series.append(Series(style.BOUND, times, result.bound_trajectory / times, style.REFERENCE))
    value = with_concise_error(result.qfi_per_time, result.qfi_error / times[-1], 4)
    title = f"F(T)/T = {value}"
    if in_units := problem.units.sensitivity(result.sensitivity):
        title += f": {in_units[0]:.3g} {in_units[1]}"
    return Panel(
        title, time_label(problem), "F(t)/t", series, {"xlim": (0, None), "ylim": (0, None)}
    )


def _information_of_each(result: Result) -> Panel:
    problem, times, series = result.problem, result.problem.time.edges[1:], []
    controlled, free = (
        np.einsum("taa->at", matrices) / times for matrices in result.qfim_trajectories()
    )
    for name, own, without, colour in zip(
        map(style.symbol, problem.unknown_values), controlled, free, cycle(style.SPARE)
    ):
        series.append(Series(name, times, own, {"color": colour}))
        series.append(
            Series(f"{name}, no control", times, without, style.NO_CONTROL | {"color": colour})
        )
    is_spread = controlled[:, -1].max() > 100 * controlled[:, -1].min() > 0
    scale = {"yscale": "log"} if is_spread else {}
    return Panel("Each parameter", time_label(problem), "F_aa(t)/t", series, scale)


def window(result: Result) -> Panel:
    baseline, label, look = baseline_of(result)
    series = [_window_series(OWN, result.fixed_pulse_window, style.THIS_PULSE)]
    if (single := result.window.single_rollout) is not None:
        series.append(_window_series("the network's pulses", result.window, style.NETWORK))
        series.append(
            _window_series("its single rollout", single, style.NETWORK | style.SINGLE_ROLLOUT)
        )
    series.append(_window_series(label, baseline.window, look))
    mean = with_concise_error(result.window.mean, result.window.mean_error, 4)
    title = f"Window mean{'' if result.policy is None else ' (network)'} = {mean}"
    return Panel(title, style.unknown_symbol(result.problem), "F(T)/T", series, from_zero(series))


def _window_series(label: str, scan: WindowScan, look: dict[str, Any]) -> Series:
    band = error_band(scan.qfi_per_time, scan.qfi_per_time_error)
    return Series(label, scan.omega, scan.qfi_per_time, look, band)


def error_band(values: Array, errors: Array | None) -> tuple[Array, Array] | None:
    """Return the edges of the band of one standard error, if the values are sampled."""
    return None if errors is None or not errors.any() else (values - errors, values + errors)


def learning(result: Result) -> Panel:
    problem, history, total = result.problem, result.history, result.problem.time.total
    x = history["evaluations" if result.tuning else "step"]
    dots, ends = {"marker": "o"} if len(x) < _FEW else {}, x[[0, -1]]
    if result.tuning:
        before = np.full(2, result.tuning["objective_of_guess"] / total)
        series = [
            Series(OWN, x, history["score"] / total, style.THIS_PULSE),
            Series("the model's pulse", ends, before, style.REFERENCE | {"linestyle": ":"}),
        ]
        return Panel("Tuning", "shots", "CFI/T on the device", series, from_zero(series))
    baseline, label, look = baseline_of(result)
    series = [
        Series("while searching", x, history["score"] / total, style.SEARCHING | dots),
        Series(OWN, x, history["best_score"] / total, style.THIS_PULSE | dots),
        Series(label, ends, np.full(2, baseline.score / total), look),
    ]
    is_plain = name_of(problem.objective) == "qfi" and not problem.objective.penalised
    return Panel("Best so far", "step", "F(T)/T" if is_plain else "score/T", series)


def from_zero(series: list[Series]) -> dict[str, Any]:
    return {"ylim": (0, 1.08 * max(one.y.max() for one in series) or 1)}
