"""What a sweep over `time.total` says: the best T, and the shortest that is precise enough."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from qctrl.problem.options import Units

_FIGURES = {"qfi": "F(T)/T", "cfi": "CFI/T", "qfim": "1/(T Tr W F⁻¹)"}


def scan_times(
    jobs: Sequence[tuple[str, Mapping[str, Any]]], precision: float | None, shots: int
) -> list[dict[str, Any]]:
    """One entry for each combination of the other swept keys. Of several seeds, the best counts.

    `jobs` holds the name and the `result.json` of each finished job. The precision is the
    Cramér–Rao bound 1/√(nF), or √(Tr W F⁻¹ / n) for several parameters.
    """
    groups: dict[str, dict[float, float]] = defaultdict(dict)
    objectives, problems = {}, {}
    for name, summary in jobs:
        others = " ".join(
            part for part in name.split() if not part.startswith(("time.total=", "seed="))
        )
        total, information = (
            summary["problem"]["time"]["total"],
            summary["objective"]["information"],
        )
        if summary.get("sensitivity") and "readout" in summary["problem"]:
            shot = total + summary["problem"]["time"].get("overhead", 0.0)
            information = shot / summary["sensitivity"] ** 2
        groups[others][total] = max(information, groups[others].get(total, 0.0))
        objectives[others] = (
            "cfi" if "readout" in summary["problem"] else summary["objective"]["name"]
        )
        problems[others] = summary["problem"]
    scans = []
    for others, information_at in groups.items():
        reached = {t: 1 / math.sqrt(shots * f) for t, f in sorted(information_at.items()) if f > 0}
        overhead = problems[others]["time"].get("overhead", 0.0)
        rates = {t: information / (t + overhead) for t, information in information_at.items()}
        best = max(rates, key=rates.__getitem__)
        sensitivity = rates[best] ** -0.5 if rates[best] > 0 else None
        in_units = sensitivity and Units(**problems[others].get("units", {})).sensitivity(
            sensitivity
        )
        enough = (t for t, value in reached.items() if precision is not None and value <= precision)
        scans.append(
            {
                "settings": others,
                "objective": objectives[others],
                "best_total": best,
                "best_per_time": information_at[best] / best,
                "overhead": overhead,
                "best_sensitivity": sensitivity,
                "best_sensitivity_in_units": in_units or None,
                "shortest_total": next(enough, None),
                "precision_by_total": [list(pair) for pair in reached.items()],
            }
        )
    return scans


def describe_scan(scan: Mapping[str, Any], precision: float | None, shots: int) -> str:
    figure = _FIGURES.get(scan["objective"], f"information of objective={scan['objective']} over T")
    best = f"the best {figure} is {scan['best_per_time']:.6g}, at T = {scan['best_total']:g}"
    if scan["best_sensitivity"] and (scan["overhead"] or scan["best_sensitivity_in_units"]):
        value, unit = scan["best_sensitivity_in_units"] or (scan["best_sensitivity"], "")
        amount = f"{value:.4g} {unit}".strip()
        best = f"the best sensitivity is {amount}, at T = {scan['best_total']:g}"
    goal = f"a precision of {precision or 0:g} in {shots:,} shot{'s' * (shots > 1)}"
    if precision is None:
        shortest = "set target.precision to find the shortest T that reaches it"
    elif scan["shortest_total"] is None:
        shortest = f"no T of the sweep reaches {goal}"
    else:
        shortest = f"the shortest T that reaches {goal} is {scan['shortest_total']:g}"
    return f"{scan['settings'] or 'Over time.total'}: {best}; {shortest}"
