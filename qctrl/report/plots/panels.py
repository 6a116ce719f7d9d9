"""The panels that any result may have."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.registry import name_of
from qctrl.problem.baselines import NO_CONTROL, Baseline
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.sampling import information
from qctrl.problem.window import WindowScan
from qctrl.report.numbers import with_concise_error, without_rounding_error
from qctrl.report.plots import style
from qctrl.report.plots.charts import PULSE_LABEL, Curve, Panel
from qctrl.report.plots.labels import information_label, time_label, unknown_label, with_unit

# A curve with no more points than this has a marker at each.
_MAX_MARKED_POINTS = 20

own_curve = partial(Curve, is_own=True)


def baseline_style(result: Result, baseline: Baseline) -> dict[str, Any]:
    """Return the line style of a baseline.

    The panels share a legend. So sequences for the score and for the window get styles of their
    own, unless they have the name of the sequence for F.
    """
    if baseline.name == NO_CONTROL:
        return style.NO_CONTROL
    if baseline.name == result.baselines.contenders("qfi")[0].name:
        return style.SEQUENCE
    is_for_score = baseline.name == result.baselines.contenders(None)[0].name
    return style.SEQUENCE | {"linestyle": "-." if is_for_score else ":"}


def pulse_panel(problem: Problem, pulse: Array, title: str = "Pulse") -> Panel:
    """Return the panel of the controls u(t) of `pulse`, which has shape (steps, columns)."""
    times, controls = style.pulse_outline(problem, pulse)
    curves = [
        own_curve(name, times, control, {"color": color, "linewidth": 0.9})
        for name, control, color in zip(
            problem.columns, controls.T, cycle(style.CONTROLS + style.SPARE)
        )
    ]
    return Panel(title, time_label(problem), with_unit("u(t)", problem.units.of_controls), curves)


def result_pulse_panel(result: Result) -> Panel:
    """Return the panel of the result's controls u(t)."""
    return pulse_panel(result.problem, result.pulse)


def information_panel(result: Result) -> Panel:
    """Return the panel of the QFI per time, F(t)/t, beside its baselines and its upper bound."""
    problem = result.problem
    times = problem.time.edges[1:]
    if len(problem.unknown_values) > 1:
        return _qfim_diagonal_panel(result)
    markers = {"marker": "o"} if len(times) <= _MAX_MARKED_POINTS else {}
    curves = [
        own_curve(PULSE_LABEL, times, result.qfi_trajectory / times, style.THIS_PULSE | markers)
    ]
    for baseline in reversed(result.baselines.contenders("qfi")):
        qfi = baseline.estimates.qfim_trajectory[:, 0, 0]
        curves.append(Curve(baseline.name, times, qfi / times, baseline_style(result, baseline)))
    if result.bound_trajectory is not None:
        curves.append(Curve(style.BOUND, times, result.bound_trajectory / times, style.REFERENCE))
    value = with_concise_error(
        _shown(problem, result.qfi_per_time), result.qfi_error / times[-1], 4
    )
    title = f"F(T)/T = {value}"
    if np.isfinite(result.sensitivity) and (
        in_units := problem.units.sensitivity(result.sensitivity)
    ):
        title += f": {in_units[0]:.3g} {in_units[1]}"
    return Panel(
        title,
        time_label(problem),
        information_label(problem, "F(t)/t"),
        curves,
        {"xlim": (0, None), "ylim": (0, None)},
    )


def _shown(problem: Problem, qfi_per_time: float) -> float:
    """Return F(T)/T for a title, in which a rounding error is 0."""
    largest = float(information(problem, None)) / problem.time.total
    return without_rounding_error(qfi_per_time, largest)


def _qfim_diagonal_panel(result: Result) -> Panel:
    """Return the panel of F_aa(t)/t for each parameter a, for the pulse and its best baseline."""
    problem = result.problem
    times = problem.time.edges[1:]
    baseline = result.baselines.best("qfi")
    controlled, of_baseline = (
        np.einsum("taa->at", estimates.qfim_trajectory) / times
        for estimates in (result.estimates, baseline.estimates)
    )
    curves = []
    for name, own, other, color in zip(
        map(style.symbol, problem.unknown_values), controlled, of_baseline, cycle(style.SPARE)
    ):
        curves.append(own_curve(name, times, own, {"color": color}))
        curves.append(
            Curve(f"{name}, {baseline.name}", times, other, style.NO_CONTROL | {"color": color})
        )
    spans_decades = controlled[:, -1].max() > 100 * controlled[:, -1].min() > 0
    scale = {"yscale": "log"} if spans_decades else {}
    return Panel(
        "Each parameter",
        time_label(problem),
        information_label(problem, "F_aa(t)/t"),
        curves,
        scale,
    )


def window_panel(result: Result) -> Panel:
    """Return the panel of F(T)/T against the true value of the parameter, over the window."""
    baseline = result.baselines.best("window_mean")
    curves = [_window_curve(PULSE_LABEL, result.fixed_pulse_window, style.THIS_PULSE)]
    if (single := result.window.single_rollout) is not None:
        curves.append(_window_curve("the network's pulses", result.window, style.NETWORK))
        curves.append(
            _window_curve("its single rollout", single, style.NETWORK | style.SINGLE_ROLLOUT)
        )
    curves.append(
        _window_curve(
            baseline.name, baseline.estimates.window, baseline_style(result, baseline), is_own=False
        )
    )
    mean = with_concise_error(
        _shown(result.problem, result.window.mean), result.window.mean_error, 4
    )
    title = f"Window mean{'' if result.policy is None else ' (network)'} = {mean}"
    problem = result.problem
    ylabel = information_label(problem, "F(T)/T")
    return Panel(title, unknown_label(problem), ylabel, curves, y_limits_from_zero(curves))


def _window_curve(
    label: str, scan: WindowScan, line_style: dict[str, Any], is_own: bool = True
) -> Curve:
    band = error_band(scan.qfi_per_time, scan.qfi_per_time_error)
    return Curve(label, scan.omega, scan.qfi_per_time, line_style, band, is_own)


def error_band(values: Array, errors: Array | None) -> tuple[Array, Array] | None:
    """Return the edges of the band of one standard error, if the values are sampled."""
    return None if errors is None or not errors.any() else (values - errors, values + errors)


def learning_panel(result: Result) -> Panel:
    """Return the panel of the learning curve: the score against the steps, or a tuner's shots."""
    problem = result.problem
    history = result.history
    total_time = problem.time.total
    x = history["evaluations" if result.tuning else "step"]
    markers = {"marker": "o"} if len(x) < _MAX_MARKED_POINTS else {}
    ends = x[[0, -1]]
    baseline = result.baselines.with_best_score
    level = np.full(2, baseline.estimates.score / total_time)
    baseline_curve = Curve(baseline.name, ends, level, baseline_style(result, baseline))
    if result.tuning:
        before = np.full(2, result.tuning["objective_of_guess"] / total_time)
        curves = [
            own_curve(PULSE_LABEL, x, history["score"] / total_time, style.THIS_PULSE),
            Curve("the model's pulse", ends, before, style.REFERENCE | {"linestyle": ":"}),
            baseline_curve,
        ]
        ylabel = information_label(problem, "CFI/T")
        return Panel("Tuning on the device", "shots", ylabel, curves, y_limits_from_zero(curves))
    current = history["score"] / total_time
    best = history["best_score"] / total_time
    curves = [own_curve(PULSE_LABEL, x, best, style.THIS_PULSE | markers), baseline_curve]
    # A score on the noise realisations that a search has fitted is too high, and is left out.
    is_in_sample = problem.dynamics.is_sampled and np.any(current > best)
    if not is_in_sample:
        curves.insert(0, own_curve("while searching", x, current, style.SEARCHING | markers))
    if len(restarts := restart_indices(history)):
        heights = (best if is_in_sample else current)[restarts]
        curves.append(own_curve(style.RESTART_LABEL, x[restarts], heights, style.RESTART))
    is_qfi = name_of(problem.objective) == "qfi" and not problem.objective.penalised
    ylabel = information_label(problem, "F(T)/T" if is_qfi else "score/T")
    return Panel("Best so far", "step", ylabel, curves)


def restart_indices(history: Mapping[str, Array]) -> Array:
    """Return the points of a learning curve at which the algorithm starts afresh, as planned."""
    # A point may be the mean of steps on both sides of a restart.
    counts = np.floor(history.get("restarts", np.zeros(0)))
    return 1 + np.flatnonzero(np.diff(counts) > 0)


def y_limits_from_zero(curves: list[Curve]) -> dict[str, Any]:
    """Return the axis options for a y axis from zero to just above the highest curve."""
    return {"ylim": (0, 1.08 * max(curve.y.max() for curve in curves) or 1)}
