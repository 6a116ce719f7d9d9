"""What the runs of a setting show, in a sentence."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qctrl.report.numbers import with_error
from qctrl.report.study.runs import Method, Setting
from qctrl.report.terminal.closing import gain
from qctrl.store.formats.run_folder import qfi_baseline

Summary = Mapping[str, Any]


def finding(setting: Setting) -> str:
    return _of_one_unknown(setting) if setting.has_window else _of_several(setting)


def value_of(summary: Summary, key: str = "value") -> float:
    """The objective's. JSON has null for the infinity of a singular matrix."""
    value = summary["objective"][key]
    return math.inf if value is None else float(value)


def _median(method: Method, figure: Callable[[Summary], float]) -> float:
    return float(np.median([figure(run.summary) for run in method.runs]))


def _of_one_unknown(setting: Setting) -> str:
    best = max(setting.methods, key=lambda method: method.median("qfi_per_time"))
    value, summary, total = (
        best.median("qfi_per_time"),
        best.runs[0].summary,
        setting.problem.time.total,
    )
    baseline, whose = qfi_baseline(summary) / total, "with no control"
    if summary.get("qfi_sequence", 0) > summary["qfi_no_control"]:
        whose = f"of {summary['sequence']}"
    factor = gain(value, baseline)
    # The median of several runs is at least as precise as a typical one of them.
    error = _median(best, lambda one: one.get("qfi_per_time_error", 0.0))
    gain_error = _median(best, lambda one: one.get("gain_error") or 0.0)
    baseline_key = "qfi_no_control" if whose == "with no control" else "qfi_sequence"
    baseline_error = summary.get(f"{baseline_key}_error", 0.0) / total
    beside = (
        f"which is {with_error(factor, gain_error, 3)} times the "
        f"{with_error(baseline, baseline_error, 4)} {whose}"
        if factor
        else "where no control gives nothing"
    )
    sentence = f"{best.label} reaches F(T)/T = {with_error(value, error, 4)}, {beside}."
    read = {
        method.label: float(np.median([run.result.readable_information for run in method.runs]))
        / total
        for method in setting.methods
        if method.runs[0].result.problem.fixed_measurement or not setting.problem.readout.is_perfect
    }
    if not read:
        return sentence
    label = max(read, key=read.__getitem__)
    return (
        f"As it is read out, {label} gives CFI/T = {read[label]:.4g}. "
        f"With a perfect measurement, {sentence}"
    )


def _of_several(setting: Setting) -> str:
    """Tr W F⁻¹ may be out of reach, so methods are compared by what single shots can give."""

    def reachable(summary: Summary) -> float:
        is_measured = summary["objective"]["name"] == "cfi"
        return value_of(summary) if is_measured else summary.get("nagaoka_hayashi_bound", math.inf)

    best = min(setting.methods, key=lambda method: _median(method, reachable))
    if math.isfinite(value := _median(best, reachable)):
        return (
            f"measuring each shot on its own, {best.label} allows a weighted sum of variances of "
            f"{value:.4g} over the number of shots, at best."
        )
    best = min(setting.methods, key=lambda method: _median(method, value_of))
    value = _median(best, value_of)
    return f"{best.label} brings the objective to {value:.4g}, which a lab may not reach."
