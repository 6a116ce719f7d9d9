"""What a sweep over `time.total` says: the best T, and the shortest that is precise enough."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from qctrl.problem.options import Units
from qctrl.report.numbers import with_error

_QUANTITY_LABELS = {"qfi": "F(T)/T", "cfi": "CFI/T", "qfim": "1/(T Tr W F⁻¹)"}


class _Point(NamedTuple):
    """One job of the sweep, with the Fisher information F behind its sensitivity.

    The sensitivity is √((T + overhead)/F), and `relative_error` is the relative error of F.
    """

    total: float
    overhead: float
    information: float
    relative_error: float
    summary: Mapping[str, Any]

    @property
    def rate(self) -> float:
        """The information for each unit of time, overhead included."""
        return self.information / (self.total + self.overhead)


def scan_times(
    jobs: Sequence[tuple[str, Mapping[str, Any]]], precision: float | None, shots: int
) -> list[dict[str, Any]]:
    """Return one entry for each combination of the other swept keys.

    `jobs` holds the name and the `result.json` of each finished job. Of several seeds, the best
    counts. The precision is the Cramér–Rao bound 1/√(nF), or √(Tr W F⁻¹ / n) for several
    parameters.
    """
    groups: dict[str, list[_Point]] = defaultdict(list)
    for name, summary in jobs:
        others = (part for part in name.split() if not part.startswith(("time.total=", "seed=")))
        groups[" ".join(others)].append(_point(summary))
    return [
        {"settings": settings, **_scan(points, precision, shots)}
        for settings, points in groups.items()
    ]


def _point(summary: Mapping[str, Any]) -> _Point:
    """Return the `_Point` of a job, given the contents of its `result.json`."""
    time = summary["problem"]["time"]
    overhead = time.get("overhead", 0.0)
    if "sensitivity" not in summary:  # Version 0.1 did not store one.
        information = summary["objective"]["information"]
        is_quantum = "qfi" in summary and summary["objective"]["name"] != "cfi"
        return _Point(
            time["total"], overhead, summary["qfi"] if is_quantum else information, 0, summary
        )
    sensitivity = summary["sensitivity"] or math.inf
    information = (time["total"] + overhead) / sensitivity**2
    relative_error = 2 * (summary.get("sensitivity_error") or 0.0) / sensitivity
    return _Point(time["total"], overhead, information, relative_error, summary)


def _scan(points: list[_Point], precision: float | None, shots: int) -> dict[str, Any]:
    """Return an entry of `time_scan.json`, with the best T and the shortest precise enough."""
    by_total = {
        point.total: point for point in sorted(points, key=lambda point: (point.total, point.rate))
    }
    best = max(by_total.values(), key=lambda point: point.rate)
    precisions = {
        total: 1 / math.sqrt(shots * point.information)
        for total, point in by_total.items()
        if point.information > 0
    }
    sufficient_totals = (
        t for t, value in precisions.items() if precision is not None and value <= precision
    )
    sensitivity = best.rate**-0.5 if best.rate > 0 else None
    units = Units(**best.summary["problem"].get("units", {}))
    edges = {min(by_total): "shortest", max(by_total): "longest"} if len(by_total) > 1 else {}
    return {
        "objective": _kind_of_information(best),
        "best_total": best.total,
        **({"time_unit": units.time} if units.time else {}),
        "best_is_at_edge": edges.get(best.total),
        "best_per_time": best.information / best.total,
        "best_per_time_error": best.relative_error * best.information / best.total,
        "overhead": best.overhead,
        "best_sensitivity": sensitivity,
        "best_sensitivity_error": sensitivity and sensitivity * best.relative_error / 2,
        "best_sensitivity_in_units": sensitivity and units.sensitivity(sensitivity),
        "shortest_total": next(sufficient_totals, None),
        "precision_by_total": [list(pair) for pair in precisions.items()],
    }


def _kind_of_information(point: _Point) -> str:
    """Return the name of the objective whose information the sensitivity is made of."""
    summary = point.summary
    name = str(summary["objective"]["name"])
    if name == "cfi" or "readout" in summary["problem"]:
        return "cfi"
    return (
        "qfi" if math.isclose(point.information, summary.get("qfi", -1), abs_tol=1e-300) else name
    )


def describe_scan(scan: Mapping[str, Any], precision: float | None, shots: int) -> str:
    """Return one entry of `scan_times` as a sentence."""
    quantity = _QUANTITY_LABELS.get(
        scan["objective"], f"information of objective={scan['objective']} over T"
    )
    amount = with_error(scan["best_per_time"], scan["best_per_time_error"], 6)
    if scan["best_sensitivity"] and (scan["overhead"] or scan["best_sensitivity_in_units"]):
        value, unit = scan["best_sensitivity_in_units"] or (scan["best_sensitivity"], "")
        error = value * scan["best_sensitivity_error"] / scan["best_sensitivity"]
        quantity = "sensitivity"
        amount = f"{with_error(value, error, 4)} {unit}".strip()
    as_time = Units(time=scan.get("time_unit")).with_time_unit
    best = f"the best {quantity} is {amount}, at T = {as_time(scan['best_total'])}"
    if edge := scan["best_is_at_edge"]:
        beyond = edge.replace("est", "er")
        best += f", which is the {edge} of the sweep, so a {beyond} T may be better"
    goal = f"a precision of {precision or 0:g} in {shots:,} shot{'s' * (shots > 1)}"
    if precision is None:
        shortest = "set target.precision to find the shortest T that reaches it"
    elif scan["shortest_total"] is None:
        shortest = f"no T of the sweep reaches {goal}"
    else:
        shortest = f"the shortest T that reaches {goal} is {as_time(scan['shortest_total'])}"
    return f"{scan['settings'] or 'Over time.total'}: {best}; {shortest}"
