"""The gains in `result.json`, and the baseline of each."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from qctrl.problem.baselines import NO_CONTROL, Quantity
from qctrl.problem.estimates import is_above_zero
from qctrl.problem.result import Result


class StoredGain(NamedTuple):
    """A gain, its standard error, and the name and the value of its baseline."""

    gain: float
    error: float
    baseline: str
    baseline_value: float
    baseline_error: float


def finite_or_none(value: float) -> float | None:
    """Return the value if it is finite, and otherwise None, because JSON has no infinity."""
    return value if math.isfinite(value) else None


def gain_key(quantity: Quantity) -> str:
    """Return the name of a quantity's gain, as a key of `result.json` and as a metric."""
    return "gain" if quantity == "qfi" else f"{quantity}_gain"


def summarize_gains(result: Result) -> dict[str, Any]:
    """Return the gain in each quantity that has a fair one, and `baselines` for all of them."""
    is_sampled = result.problem.dynamics.is_sampled
    gains: dict[str, Any] = {}
    baselines = {}
    for quantity in result.baselines.quantities:
        comparison = result.compare(quantity)
        baseline = {"name": comparison.baseline, "value": finite_or_none(comparison.baseline_value)}
        if is_sampled:
            baseline["value_error"] = finite_or_none(comparison.baseline_error)
        baselines[quantity] = baseline
        if comparison.gain is not None:
            gains[gain_key(quantity)] = comparison.gain
            if is_sampled:
                gains[f"{gain_key(quantity)}_error"] = finite_or_none(comparison.gain_error or 0.0)
    if (reason := result.baselines.gain_left_out) is not None:
        gains["gain_left_out"] = reason
    return gains | {"baselines": baselines}


def stored_gain(summary: Mapping[str, Any], quantity: Quantity) -> StoredGain | None:
    """Return the gain in a `quantity` from a `result.json` of any version, or None."""
    if "baselines" not in summary:
        return _gain_of_earlier_versions(summary) if quantity == "qfi" else None
    key = gain_key(quantity)
    if key not in summary:
        return None
    baseline = summary["baselines"][quantity]
    return StoredGain(
        summary[key],
        summary.get(f"{key}_error") or 0.0,
        baseline["name"],
        baseline["value"],
        baseline.get("value_error") or 0.0,
    )


def _gain_of_earlier_versions(summary: Mapping[str, Any]) -> StoredGain | None:
    """Return the gain in F over the better of the two baselines that earlier versions stored."""
    if "qfi_no_control" not in summary:
        return None
    is_sequence = summary.get("qfi_sequence", 0.0) > summary["qfi_no_control"]
    key = "qfi_sequence" if is_sequence else "qfi_no_control"
    error = summary.get(f"{key}_error") or 0.0
    if not is_above_zero(summary[key], error, summary["qfi"]):
        return None
    return StoredGain(
        summary["qfi"] / summary[key],
        summary.get("gain_error") or 0.0,
        summary["sequence"] if is_sequence else NO_CONTROL,
        summary[key],
        error,
    )
