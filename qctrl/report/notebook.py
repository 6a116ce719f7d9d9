"""The plots and HTML tables of results and problems. `api.py` passes them to `problem.display`."""

from __future__ import annotations

import html
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qctrl.core.errors import InputError
from qctrl.core.registry import spec_of
from qctrl.core.settings import conversions_in
from qctrl.lab.fitting.result import Fit
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.report.terminal.closing import closing_notes, closing_rows
from qctrl.report.terminal.conventions import TILTED_DEPHASING, has_tilted_dephasing
from qctrl.report.terminal.conversions import conversion_rows, pi_pulse_rows
from qctrl.report.terminal.fit import fit_rows
from qctrl.store.formats.config_file import by_dotted_key
from qctrl.store.labels import as_params


def plot(result: Result, names: Sequence[str], ax: Any, label: str | None, color: Any) -> Any:
    """Draw the named panels of a result, and return the new figure, or else the user's `ax`.

    `ax` holds one Matplotlib Axes for each name. Without it, the figure is in qctrl's style.
    """
    from qctrl.report.plots import overlay  # Matplotlib is slow to load.
    from qctrl.report.plots.pyplot_figure import pyplot_figure
    from qctrl.report.plots.style import styled
    from qctrl.report.plots.summary import panels_of, summary_chart

    overlay.check_appearance(label, color)
    if ax is None:
        with styled():
            chart = summary_chart(result, "", names)
            panels = [overlay.restyled(panel, label, color) for panel in chart.panels]
            return replace(chart, panels=panels).figure(pyplot_figure)
    all_axes = np.ravel(ax)
    if len(all_axes) != len(names) or not all(hasattr(axes, "plot") for axes in all_axes):
        raise InputError(
            f"ax must be one Matplotlib Axes for each of the {len(names)} panels that are named, "
            'as in plot("pulse", ax=ax)'
        )
    for panel, axes in zip(panels_of(result, names), all_axes, strict=True):
        overlay.draw_on(axes, panel, label, color)
    return ax


def plot_fit(fit: Fit) -> Any:
    """Return a new figure with the scans of a fit, their residuals and the fitted spectrum."""
    from qctrl.report.plots.fit import fit_chart
    from qctrl.report.plots.pyplot_figure import pyplot_figure
    from qctrl.report.plots.style import styled

    with styled():
        return fit_chart(fit, "").figure(pyplot_figure)


def fit_table(fit: Fit) -> str:
    """Return the HTML table that a notebook shows for a fit, above its warnings."""
    notes = (f"<p>Warning: {html.escape(text)}</p>" for text in fit.warnings)
    return _table(fit_rows(fit)) + "".join(notes)


def result_table(result: Result) -> str:
    """Return the HTML table that a notebook shows for a result."""
    notes = closing_notes(result)
    if has_tilted_dephasing(spec_of(result.problem.noise)):
        notes.append(TILTED_DEPHASING)
    return _table(closing_rows(result)) + "".join(f"<p>{html.escape(note)}</p>" for note in notes)


def problem_table(problem: Problem) -> str:
    """Return the HTML table that a notebook shows for a problem."""
    rows = {}
    for group, content in problem.spec().items():
        params = as_params(
            {k: v for k, v in by_dotted_key({group: content}).items() if v is not None}
        )
        words = [
            text if key == group else f"{key.removeprefix(f'{group}.')}={text[:200]}"
            for key, text in params.items()
        ]
        rows[group] = ", ".join(words)
    if problem.fit is not None:
        rows["fit"] = ", ".join(problem.fit.names)
    unknowns = ", ".join(f"{name}={value:g}" for name, value in problem.unknown_values.items())
    pulses = f"{problem.time.steps} steps of {', '.join(problem.columns)}"
    return _table(
        [
            rows | {"unknowns": unknowns},
            {"levels": str(problem.dynamics.levels), "a pulse": pulses},
            conversion_rows(conversions_in(problem)),
            pi_pulse_rows(problem),
        ]
    )


def _table(sections: Iterable[Mapping[str, str]]) -> str:
    """Return an HTML table with a row for each label and text, both escaped."""
    left = 'style="text-align: left"'
    rows = (
        f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>"
        for section in sections
        for label, text in section.items()
    )
    return f"<table>{''.join(rows)}</table>"
