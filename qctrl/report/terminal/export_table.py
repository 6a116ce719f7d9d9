"""The table of an export: what was written, how it is calibrated, and what it will play."""

from __future__ import annotations

from qctrl.core.registry import name_of
from qctrl.lab.export.calibration import iq_columns
from qctrl.lab.export.exporting import Export
from qctrl.report.numbers import with_error


def export_rows(export: Export) -> list[dict[str, str]]:
    """Return the sections of an export's table, each a mapping from labels to formatted values."""
    problem = export.problem
    units = problem.units
    count = len(export.controls)
    duration = count / export.sample_rate
    padding = duration - problem.time.total
    length = units.with_time_unit(duration)
    if padding * export.sample_rate >= 1 - 1e-6:
        length += f", of which the last {units.with_time_unit(padding)} are zero"
    scale = export.full_scale
    amount = f"{with_error(scale.value, scale.error or 0.0, 6)} {units.of_controls or ''}".strip()
    written = {"samples": f"{count:,}", "length": length, "full scale": f"{amount}, {scale.source}"}
    i, q = iq_columns(export.instrument, problem)
    if q is not None:
        sign = "−" * export.instrument.flip_q
        written["convention"] = (
            f"I = {problem.columns[i]} and Q = {sign}{problem.columns[q]}, for an output I cos ωt "
            "− Q sin ωt = A cos(ωt + φ); instrument.flip_q reverses Q and φ"
        )
    objective = f"objective={name_of(problem.objective)}"
    played = {
        f"{objective} as designed": with_error(
            export.objective_designed, export.objective_designed_error
        ),
        f"{objective} as played": with_error(
            export.objective_played, export.objective_played_error
        ),
        "information lost": f"{round(export.loss, 4) + 0.0:.2%}",
    }
    return [written, played]
