"""Plots as data, so that the picture and its CSV file cannot disagree."""

from __future__ import annotations

import io
import itertools
import math
import string
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qctrl.core.arrays import Array
from qctrl.report.plots.style import (
    CHART_AXES,
    CHART_LEGEND,
    COLUMN_WIDTH,
    DPI,
    PAGE_WIDTH,
    escape_mathtext,
    styled,
    typeset,
)
from qctrl.store.formats.files import csv_text

PULSE_LABEL = "this pulse"
# The margins around each panel, in inches. They are fixed, since fitting them to the labels would
# take longer than a short job does.
_LEFT, _RIGHT, _ABOVE, _BELOW = 0.57, 0.1, 0.24, 0.4
# Sizes in the title and the legend, in inches. A handle is the sample line before a label.
_LINE_HEIGHT = 0.16
_LETTER_WIDTH = 0.062
_HANDLE_WIDTH = 0.5
_BACKDROP_SCALE = "#666666"
# Compressing a picture further takes as long as drawing it.
_SAVE_OPTIONS: dict[str, dict[str, Any]] = {"png": {"pil_kwargs": {"compress_level": 3}}}


@dataclass(frozen=True)
class Curve:
    """A labelled line through the points (x, y), with its Matplotlib style.

    `band` holds the lower and upper edges of a shaded band. All arrays have shape (points,).
    """

    label: str
    x: Array
    y: Array
    style: Mapping[str, Any] = field(default_factory=dict)
    band: tuple[Array, Array] | None = None
    is_own: bool = False
    """Whether it shows the result itself, and not a baseline or a bound."""


@dataclass(frozen=True)
class Panel:
    """One pair of axes with its labels and curves."""

    title: str
    xlabel: str
    ylabel: str
    curves: Sequence[Curve]
    options: Mapping[str, Any] = field(default_factory=dict)
    """Further arguments of `Axes.set`."""
    backdrop: Curve | None = None
    """A curve that is shaded, over seven decades of a logarithmic scale of its own."""
    is_wide: bool = False
    """Whether the panel takes a whole row."""
    backdrop_label: str = ""
    """The label of the backdrop's scale, which is on the right."""

    @property
    def labels(self) -> list[str]:
        """The entries that the panel adds to a legend."""
        return [curve.label for curve in (*self.curves, self.backdrop) if curve]

    def draw(self, axes: Axes) -> dict[str, Any]:
        """Draw the panel on `axes`, without its title, and return the legend's handles by label."""
        drawn: dict[str, Any] = {}
        if (shade := self.backdrop) is not None:
            behind = axes.twinx()
            drawn[shade.label] = behind.fill_between(shade.x, shade.y, **shade.style)
            behind.set(yscale="log", ylim=(1e-7 * shade.y.max(), 3 * shade.y.max()))
            behind.set_ylabel(typeset(self.backdrop_label), color=_BACKDROP_SCALE, usetex=False)
            behind.tick_params(axis="y", which="both", colors=_BACKDROP_SCALE)
            behind.spines["right"].set(visible=True, color=_BACKDROP_SCALE)
        for curve in self.curves:
            # A line through a single point would be invisible.
            style = {"marker": "o", **curve.style} if len(curve.x) == 1 else curve.style
            (line,) = axes.plot(curve.x, curve.y, label=typeset(curve.label), **style)
            drawn[curve.label] = line
            if curve.band is not None:
                axes.fill_between(
                    curve.x, *curve.band, color=line.get_color(), alpha=0.2, linewidth=0
                )
        axes.set(xlabel=typeset(self.xlabel), ylabel=typeset(self.ylabel), **self.options)
        if "xticks" in self.options:
            axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        return drawn


@dataclass(frozen=True)
class Chart:
    """Lettered panels over one legend. It is a page wide, or a column if it has one panel."""

    name: str
    title: str
    panels: Sequence[Panel]
    columns: int = 2
    height: float = 1.5
    """The height of a panel, in inches."""

    def files(self, *formats: str) -> dict[str, bytes]:
        """Return the contents of the chart's file in each format: by default PNG, PDF and CSV."""
        files = {}
        with styled():
            figure = self.figure()
            for suffix in formats or ("png", "pdf", "csv"):
                buffer = io.BytesIO(self._csv().encode() if suffix == "csv" else b"")
                if suffix != "csv":
                    figure.savefig(buffer, format=suffix, dpi=DPI, **_SAVE_OPTIONS.get(suffix, {}))
                files[suffix] = buffer.getvalue()
        return files

    def figure(self, make_figure: Callable[..., Figure] = Figure) -> Figure:
        """Return the chart as a Matplotlib figure, which `make_figure` creates."""
        rows = self._rows()
        width = PAGE_WIDTH if len(self.panels) > 1 else COLUMN_WIDTH
        labels = {label for panel in self.panels for label in panel.labels}
        legend_columns = max(
            1, int(width / (_HANDLE_WIDTH + _LETTER_WIDTH * max(map(len, labels))))
        )
        title = textwrap.wrap(self.title, int(width / _LETTER_WIDTH / 1.15))
        legend_height = _LINE_HEIGHT * (0.4 + math.ceil(len(labels) / legend_columns))
        row_height = _ABOVE + self.height + _BELOW
        title_height = _LINE_HEIGHT * (len(title) + 0.4) if title else 0
        height = legend_height + len(rows) * row_height + title_height
        figure = make_figure(figsize=(width, height), layout="none")
        figure.suptitle(escape_mathtext("\n".join(title)), y=1 - 0.05 / height)
        handles: dict[str, Any] = {}
        letters = itertools.cycle(string.ascii_lowercase)
        for index, row in enumerate(rows):
            slot_width = width / (1 if row[0].is_wide else max(map(len, rows)))
            bottom = legend_height + (len(rows) - 1 - index) * row_height + _BELOW
            for column, panel in enumerate(row):
                left = column * slot_width + _LEFT
                axes_width = slot_width - _LEFT - (_LEFT if panel.backdrop else _RIGHT)
                axes = figure.add_axes(
                    (left / width, bottom / height, axes_width / width, self.height / height)
                )
                axes.set_gid(CHART_AXES)
                for label, handle in panel.draw(axes).items():
                    handles.setdefault(label, handle)
                letter = f"({next(letters)}) " if len(self.panels) > 1 else ""
                # The title starts at the edge of the labels, above any power of ten of the axis.
                axes.set_title(
                    letter + typeset(panel.title), x=-(_LEFT - 0.08) / axes_width, y=1, pad=7
                )
        figure.legend(
            handles.values(),
            [*map(typeset, handles)],
            loc="lower center",
            ncols=legend_columns,
            borderaxespad=0.1,
        ).set_gid(CHART_LEGEND)
        return figure

    def _rows(self) -> list[list[Panel]]:
        """Return the panels in rows of at most `columns`. A wide panel has a row to itself."""
        rows: list[list[Panel]] = []
        for panel in self.panels:
            if not rows or panel.is_wide or rows[-1][0].is_wide or len(rows[-1]) == self.columns:
                rows.append([])
            rows[-1].append(panel)
        return rows

    def _csv(self) -> str:
        """Return every point of every curve as CSV text."""
        table: list[list[Any]] = [["panel", "series", "x", "y", "low", "high"]]
        for panel in self.panels:
            for curve in panel.curves:
                low, high = curve.band or ([""] * len(curve.x),) * 2
                rows = zip(curve.x, curve.y, low, high, strict=True)
                table += ([panel.title, curve.label, *row] for row in rows)
        return csv_text(table)
