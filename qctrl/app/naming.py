"""The names of runs, of the jobs of a sweep, and of the sweep itself."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from qctrl.errors import brief
from qctrl.store.mlflow_store import redact


def describe(settings: Mapping[str, Any]) -> str:
    """A readable name for a run with these settings."""
    doing = settings.get("algo", settings["task"])["name"]
    setting = settings["experiment"]
    if setting == "none":
        parts = [settings[group]["name"] for group in ("system", "noise", "pulse", "objective")]
        parts = [part for part in parts if part not in ("qubit", "square", "qfi")]
        time = settings["time"]
        setting = f"{' '.join(parts)} dt={brief(time['dt'])} T={brief(time['total'])}"
    return f"{doing} {setting} seed={settings['seed']}"


def job_name(sweep: Mapping[str, Any], hydra: Any) -> str:
    """A job's values of the swept keys. `sweep` is what `sweep.json` holds."""
    arguments = (override.lstrip("+") for override in hydra.overrides.task)
    return redact(" ".join(a for a in arguments if a.partition("=")[0] in sweep["swept"]))


def sweep_name(sweep: Mapping[str, Any]) -> str:
    return brief(f"sweep {' '.join(sweep['overrides'])}", 150)
