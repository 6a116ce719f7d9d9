"""`summary.png`: one run at a glance."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qctrl.core.registry import name_of
from qctrl.problem.result import Result
from qctrl.problem.window import scan_pulse
from qctrl.report.noise_panels import baseline_of, noise_panels
from qctrl.report.style import BOUND, NO_CONTROL, legend, literal, outline, render, styled, symbol


def summary_png(result: Result, title: str) -> bytes:
    single = len(result.problem.unknown_values) == 1
    panels: list[Callable[[Axes, Result], None]] = [_learning_curve] if result.history else []
    panels += [_information, _pulse, _window] if single else [_information_of_each, _pulse]
    panels += noise_panels(result) if single else []
    with styled():
        # Fixed margins: laying the figure out would take longer than a short job does.
        if len(panels) > 4:
            figure = Figure(figsize=(13.5, 9.4))
            rows = [["_pulse"] * 3, ["_information", "_window", "_learning_curve"]]
            rows[1][2] = rows[1][2] if result.history else "_window"
            rows.append(["_detuning", "_drive_error", "_filter"])
            spacing = {"top": 0.93, "bottom": 0.06, "hspace": 0.38}
            named = figure.subplot_mosaic(rows, gridspec_kw=spacing)  # type: ignore[arg-type]
            grid = np.array([named[panel.__name__] for panel in panels])
        elif len(panels) == 4:
            figure = Figure(figsize=(9.5, 6.6))
            grid = figure.subplots(2, 2, gridspec_kw={"top": 0.9, "bottom": 0.08, "hspace": 0.38})
        else:
            figure = Figure(figsize=(4.3 * len(panels), 3.7))
            grid = figure.subplots(1, len(panels), gridspec_kw={"top": 0.82, "bottom": 0.14})
        figure.subplots_adjust(
            left=0.8 / figure.get_figwidth(), right=0.98 - 0.02 * (len(panels) > 4), wspace=0.26
        )
        figure.suptitle(literal(title))
        for draw, axes in zip(panels, grid.flat, strict=True):
            draw(axes, result)
            legend(axes)
        return render(figure, "png")


def _learning_curve(axes: Axes, result: Result) -> None:
    problem, history = result.problem, result.history
    total = problem.time.total
    dots = "." if len(history["step"]) < 20 else ""
    axes.plot(
        history["step"], history["score"] / total, marker=dots, linewidth=0.9, label="current"
    )
    axes.plot(history["step"], history["best_score"] / total, marker=dots, label="best so far")
    baseline, style = baseline_of(result)
    axes.axhline(baseline.score / total, **style)
    plain = name_of(problem.objective) == "qfi" and not problem.objective.penalised
    axes.set(title="Learning curve", xlabel="step", ylabel="F(T)/T" if plain else "score/T")


def _information(axes: Axes, result: Result) -> None:
    times = result.problem.time.edges[1:]
    dots = "." if len(times) <= 20 else ""
    axes.plot(times, result.qfi_trajectory / times, marker=dots, label="this pulse")
    axes.plot(times, result.no_control_trajectory / times, marker=dots, **NO_CONTROL)
    baseline, style = baseline_of(result)
    if baseline is not result.baseline:
        axes.plot(times, baseline.qfi_trajectory / times, marker=dots, linewidth=0.9, **style)
    if result.bound_trajectory is not None:
        axes.plot(times, result.bound_trajectory / times, **BOUND)
    title = f"F(T)/T = {result.qfi_per_time:.5g}"
    if in_units := result.problem.units.sensitivity(result.sensitivity):
        title += literal(f": {in_units[0]:.4g} {in_units[1]}")
    axes.set(title=title, xlabel=_time_label(result), ylabel="F(t)/t")
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=0)


def _information_of_each(axes: Axes, result: Result) -> None:
    times = result.problem.time.edges[1:]
    controlled, free = (
        np.einsum("taa->at", matrices) / times for matrices in result.qfim_trajectories()
    )
    for name, with_pulse, without in zip(
        result.problem.unknown_values, controlled, free, strict=True
    ):
        (line,) = axes.plot(times, with_pulse, label=f"a = {name}")
        axes.plot(times, without, color=line.get_color(), linestyle="--", linewidth=0.9)
    axes.set(
        title="Each parameter (dashed: no control)", xlabel=_time_label(result), ylabel="F_aa(t)/t"
    )
    if controlled[:, -1].max() > 100 * controlled[:, -1].min() > 0:
        axes.set_yscale("log")


def _pulse(axes: Axes, result: Result) -> None:
    times, controls = outline(result.problem, result.pulse)
    for name, control in zip(result.problem.columns, controls.T, strict=False):
        axes.plot(times, control, linewidth=1.1, label=name)
    units = result.problem.units
    axes.set(
        title="Pulse", xlabel=_time_label(result), ylabel=literal(units.of("u(t)", units.control))
    )


def _time_label(result: Result) -> str:
    return literal(result.problem.units.of("t", result.problem.units.time))


def _window(axes: Axes, result: Result) -> None:
    problem, window = result.problem, result.window
    label = "this pulse" if result.policy is None else "the network's pulse for each value"
    axes.plot(window.omega, window.qfi_per_time, label=label)
    if result.policy is not None:
        axes.plot(
            window.omega,
            scan_pulse(problem, result.pulse, result.seed).qfi_per_time,
            label="this pulse",
        )
    baseline, style = baseline_of(result)
    axes.plot(window.omega, baseline.window.qfi_per_time, **style)
    whose = "this pulse" if result.policy is None else "the network"
    axes.set(
        title=f"Window mean of {whose} = {window.mean:.5g}", xlabel=symbol(problem), ylabel="F(T)/T"
    )
    axes.set_ylim(bottom=0, top=1.08 * axes.get_ylim()[1])
