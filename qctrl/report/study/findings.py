"""What the runs of a setting show, in a sentence."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qctrl.report.numbers import with_error
from qctrl.report.study.runs import StudyMethod, StudySetting
from qctrl.report.terminal.closing import gain_over_baseline
from qctrl.store.formats.run_folder import qfi_baseline

Summary = Mapping[str, Any]


def describe_finding(setting: StudySetting) -> str:
    """Return a sentence that names the best method of a setting and what it reaches."""
    return (
        _single_parameter_finding(setting)
        if setting.has_window
        else _multiparameter_finding(setting)
    )


def stored_objective_value(summary: Summary, key: str = "value") -> float:
    """Return an entry of the objective in a run's `result.json`, by default its value.

    JSON has null for the infinity that a singular Fisher matrix gives.
    """
    value = summary["objective"][key]
    return math.inf if value is None else float(value)


def _median(method: StudyMethod, quantity: Callable[[Summary], float]) -> float:
    """Return the median over a method's runs of a `quantity` from their summaries."""
    return float(np.median([quantity(run.summary) for run in method.runs]))


def _single_parameter_finding(setting: StudySetting) -> str:
    """Return a sentence on the highest F(T)/T, led by the highest CFI/T if the readout matters."""
    best = max(setting.methods, key=lambda method: method.median("qfi_per_time"))
    value = best.median("qfi_per_time")
    summary = best.runs[0].summary
    total_time = setting.problem.time.total
    baseline = _median(best, qfi_baseline) / total_time
    baseline_phrase = "with no control"
    if summary.get("qfi_sequence", 0) > summary["qfi_no_control"]:
        baseline_phrase = f"of {summary['sequence']}"
    # A run samples its pulse and its baseline with the same noise, so gains are taken run by run.
    factor = _median(
        best, lambda stored: gain_over_baseline(stored["qfi"], qfi_baseline(stored)) or 0.0
    )
    # The median of several runs is at least as precise as a typical one of them.
    error = _median(best, lambda stored: stored.get("qfi_per_time_error", 0.0))
    gain_error = _median(best, lambda stored: stored.get("gain_error") or 0.0)
    baseline_key = "qfi_no_control" if baseline_phrase == "with no control" else "qfi_sequence"
    baseline_error = summary.get(f"{baseline_key}_error", 0.0) / total_time
    comparison = (
        f"which is {with_error(factor, gain_error, 3)} times the "
        f"{with_error(baseline, baseline_error, 4)} {baseline_phrase}"
        if factor
        else "where no control gives nothing"
    )
    sentence = f"{best.label} reaches F(T)/T = {with_error(value, error, 4)}, {comparison}."
    cfi_per_time = {
        method.label: float(np.median([run.result.readable_information for run in method.runs]))
        / total_time
        for method in setting.methods
        if method.runs[0].result.problem.fixed_measurement or not setting.problem.readout.is_perfect
    }
    if not cfi_per_time:
        return sentence
    label = max(cfi_per_time, key=cfi_per_time.__getitem__)
    return (
        f"As it is read out, {label} gives CFI/T = {cfi_per_time[label]:.4g}. "
        f"With a perfect measurement, {sentence}"
    )


def _multiparameter_finding(setting: StudySetting) -> str:
    """Return a sentence on the method with the lowest weighted sum of variances.

    Tr W F⁻¹ may be out of reach, so methods are compared by what measurements of single shots can
    give: the Nagaoka–Hayashi bound, or the objective itself if it is the CFI.
    """

    def reachable(summary: Summary) -> float:
        is_measured = summary["objective"]["name"] == "cfi"
        return (
            stored_objective_value(summary)
            if is_measured
            else summary.get("nagaoka_hayashi_bound", math.inf)
        )

    best = min(setting.methods, key=lambda method: _median(method, reachable))
    if math.isfinite(value := _median(best, reachable)):
        return (
            f"measuring each shot on its own, {best.label} allows a weighted sum of variances of "
            f"{value:.4g} over the number of shots, at best."
        )
    best = min(setting.methods, key=lambda method: _median(method, stored_objective_value))
    value = _median(best, stored_objective_value)
    return f"{best.label} brings the objective to {value:.4g}, which a lab may not reach."
