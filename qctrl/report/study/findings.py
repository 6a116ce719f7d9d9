"""What the runs of a setting show, in a sentence."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qctrl.problem.baselines import Quantity
from qctrl.report.numbers import with_error
from qctrl.report.study.runs import StudyMethod, StudySetting
from qctrl.report.terminal.closing import baseline_phrase

Summary = Mapping[str, Any]


def describe_finding(setting: StudySetting) -> str:
    """Return a sentence that names the best method of a setting and what it reaches."""
    describe = _single_parameter_finding if setting.has_window else _multiparameter_finding
    reason = setting.methods[0].runs[0].gains.get("gain_left_out")
    return describe(setting) + (f" No gain is given: {reason}." if reason else "")


def stored_objective_value(summary: Summary, key: str = "value") -> float:
    """Return an entry of the objective in a run's `result.json`, by default its value.

    JSON has null for the infinity that a singular Fisher matrix gives.
    """
    value = summary["objective"][key]
    return math.inf if value is None else float(value)


def _median(method: StudyMethod, quantity: Callable[[Summary], float]) -> float:
    """Return the median over a method's runs of a `quantity` from their summaries."""
    return float(np.median([quantity(run.summary) for run in method.runs]))


def _comparison(method: StudyMethod, quantity: Quantity, total_time: float) -> str:
    """Return a sentence on the method's gain in an information, or "" if it has no gain."""
    if (stored := method.gain(quantity)) is None:
        return ""
    factor = with_error(stored.gain, stored.error, 3)
    baseline = with_error(stored.baseline_value / total_time, stored.baseline_error / total_time, 4)
    return f" That is {factor} times the {baseline} {baseline_phrase(stored.baseline)}."


def _single_parameter_finding(setting: StudySetting) -> str:
    """Return a sentence on the highest F(T)/T, led by the highest CFI/T if the readout matters."""
    total_time = setting.problem.time.total
    best = max(setting.methods, key=lambda method: method.median("qfi_per_time"))
    error = _median(best, lambda stored: stored.get("qfi_per_time_error", 0.0))
    value = with_error(best.median("qfi_per_time"), error, 4)
    sentence = f"{best.label} reaches F(T)/T = {value}.{_comparison(best, 'qfi', total_time)}"
    read_out = [
        method
        for method in setting.methods
        if method.runs[0].result.problem.fixed_measurement or not setting.problem.readout.is_perfect
    ]
    if not read_out:
        return sentence

    def cfi(method: StudyMethod) -> float:
        return float(np.median([run.result.readable_information for run in method.runs]))

    best = max(read_out, key=cfi)
    is_fixed = best.runs[0].result.problem.fixed_measurement is not None
    comparison = _comparison(best, "objective" if is_fixed else "readout", total_time)
    return (
        f"As it is read out, {best.label} gives CFI/T = {cfi(best) / total_time:.4g}.{comparison} "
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
