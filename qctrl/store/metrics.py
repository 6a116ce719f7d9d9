"""The numbers of a run under the names that MLflow and the table of a sweep give them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from qctrl.store.formats.stored_gains import stored_gain

FIXED_PULSE_MEAN = "window_mean_fixed_pulse"
NETWORK_MEAN = "window_mean_network"
SINGLE_ROLLOUT_MEAN = "window_mean_single_rollout"
REDUCED_CHI2 = "reduced_chi2"


def scalar_metrics(summary: Mapping[str, Any], has_network: bool) -> dict[str, float]:
    """Return the single numbers of a run's `result.json`, by the names of their metrics."""
    scalars = {name: value for name, value in summary.items() if isinstance(value, float)}
    if "fit" in summary:
        scalars |= _fit_metrics(summary["fit"])
    else:
        scalars["score_per_time"] = summary["score"] / summary["problem"]["time"]["total"]
    tuning = summary.get("tuning", {})
    scalars |= {f"tuning/{name}": value for name, value in tuning.items() if value is not None}
    curves = summary.get("estimation", {})
    scalars |= {f"coverage/{name}": curve["coverage"] for name, curve in curves.items()}
    if summary.get("objective", {}).get("value") is not None:
        scalars["objective"] = summary["objective"]["value"]
    if (stored := stored_gain(summary, "qfi")) is not None:  # Version 0.1 stored no `gain`.
        scalars["gain"] = stored.gain
    if "window" in summary:
        scalars |= _window_metrics(summary["window"], has_network)
    return scalars


def _window_metrics(window: Mapping[str, Any], has_network: bool) -> dict[str, float]:
    """Return the window's means and their errors, by the names of their metrics.

    A network is told each value of the parameter, so its mean must not pass for a fixed pulse's.
    """
    keys = {"window_mean": "mean"}
    if has_network:
        keys |= {
            NETWORK_MEAN: "mean",
            SINGLE_ROLLOUT_MEAN: "mean_single_rollout",
            FIXED_PULSE_MEAN: "mean_fixed_pulse",
        }
    else:
        keys |= {FIXED_PULSE_MEAN: "mean"}
    keys |= {f"{metric}_error": f"{key}_error" for metric, key in keys.items()}
    return {metric: window[key] for metric, key in keys.items() if window.get(key) is not None}


def _fit_metrics(fit: Mapping[str, Any]) -> dict[str, float]:
    """Return χ², and each fitted value and finite error, by the names of their metrics."""
    metrics = {name: fit[name] for name in (REDUCED_CHI2, "chi2", "degrees_of_freedom")}
    metrics |= {f"fit/{name}": value for name, value in fit["values"].items()}
    errors = fit["errors"].items()
    return metrics | {f"fit/{name}_error": error for name, error in errors if error is not None}
