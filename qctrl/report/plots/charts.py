"""Plots as data, so that the picture and its CSV file cannot disagree."""

from __future__ import annotations

import io
import math
import string
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qctrl.core.arrays import Array
from qctrl.report.plots.style import COLUMN_WIDTH, DPI, PAGE_WIDTH, escape_mathtext, styled, typeset
from qctrl.store.formats.files import csv_text

# In inches, around each panel: fitting them to the labels would take longer than a short job does.
_LEFT, _RIGHT, _ABOVE, _BELOW = 0.57, 0.1, 0.24, 0.4
# Of a line of the title or the legend, of a letter there, and of the handle before a label.
_LINE_HEIGHT, _LETTER_WIDTH, _HANDLE_WIDTH = 0.16, 0.062, 0.5
# Packing a picture harder takes as long as drawing it.
_SAVE_OPTIONS: dict[str, dict[str, Any]] = {"png": {"pil_kwargs": {"compress_level": 3}}}


@dataclass(frozen=True)
class Curve:
    label: str
    x: Array
    y: Array
    style: Mapping[str, Any] = field(default_factory=dict)
    band: tuple[Array, Array] | None = None


@dataclass(frozen=True)
class Panel:
    title: str
    xlabel: str
    ylabel: str
    curves: Sequence[Curve]
    options: Mapping[str, Any] = field(default_factory=dict)
    """Further arguments of `Axes.set`."""
    backdrop: Curve | None = None
    """Shaded, over seven decades of a scale of its own."""
    is_wide: bool = False
    """It takes a whole row."""

    def draw(self, axes: Axes) -> dict[str, Any]:
        """All but its title. Returns what a legend shows, by label."""
        drawn: dict[str, Any] = {}
        if (shade := self.backdrop) is not None:
            behind = axes.twinx()
            drawn[shade.label] = behind.fill_between(shade.x, shade.y, **shade.style)
            behind.set(yscale="log", ylim=(1e-7 * shade.y.max(), 3 * shade.y.max()))
            behind.set_axis_off()
        for curve in self.curves:
            (line,) = axes.plot(curve.x, curve.y, label=typeset(curve.label), **curve.style)
            drawn[curve.label] = line
            if curve.band is not None:
                axes.fill_between(
                    curve.x, *curve.band, color=line.get_color(), alpha=0.2, linewidth=0
                )
        axes.set(xlabel=typeset(self.xlabel), ylabel=typeset(self.ylabel), **self.options)
        return drawn


@dataclass(frozen=True)
class Chart:
    """Lettered panels over one legend. It is a page wide, or a column if it has one panel."""

    name: str
    title: str
    panels: Sequence[Panel]
    columns: int = 2
    height: float = 1.5
    """Of a panel, in inches."""

    def files(self, *formats: str) -> dict[str, bytes]:
        """By default PNG, PDF and CSV."""
        files = {}
        with styled():
            figure = self.figure()
            for suffix in formats or ("png", "pdf", "csv"):
                buffer = io.BytesIO(self._csv().encode() if suffix == "csv" else b"")
                if suffix != "csv":
                    figure.savefig(buffer, format=suffix, dpi=DPI, **_SAVE_OPTIONS.get(suffix, {}))
                files[suffix] = buffer.getvalue()
        return files

    def figure(self, make: Callable[..., Figure] = Figure) -> Figure:
        rows, width = self._rows(), PAGE_WIDTH if len(self.panels) > 1 else COLUMN_WIDTH
        labels = {one.label for p in self.panels for one in (*p.curves, p.backdrop) if one}
        legend_columns = max(
            1, int(width / (_HANDLE_WIDTH + _LETTER_WIDTH * max(map(len, labels))))
        )
        title = textwrap.wrap(self.title, int(width / _LETTER_WIDTH / 1.15))
        legend, row_height = (
            _LINE_HEIGHT * (0.4 + math.ceil(len(labels) / legend_columns)),
            _ABOVE + self.height + _BELOW,
        )
        height = legend + len(rows) * row_height + _LINE_HEIGHT * (len(title) + 0.4) * bool(title)
        figure = make(figsize=(width, height), layout="none")
        figure.suptitle(escape_mathtext("\n".join(title)), y=1 - 0.05 / height)
        handles: dict[str, Any] = {}
        letters = iter(string.ascii_lowercase)
        for index, row in enumerate(rows):
            slot_width = width / (1 if row[0].is_wide else max(map(len, rows)))
            bottom = legend + (len(rows) - 1 - index) * row_height + _BELOW
            for place, panel in enumerate(row):
                left, axes_width = place * slot_width + _LEFT, slot_width - _LEFT - _RIGHT
                axes = figure.add_axes(
                    (left / width, bottom / height, axes_width / width, self.height / height)
                )
                for label, handle in panel.draw(axes).items():
                    handles.setdefault(label, handle)
                letter = f"({next(letters)}) " if len(self.panels) > 1 else ""
                # From the edge of its labels on, and above any power of ten of the axis.
                axes.set_title(
                    letter + typeset(panel.title), x=-(_LEFT - 0.08) / axes_width, y=1, pad=7
                )
        figure.legend(
            handles.values(),
            [*map(typeset, handles)],
            loc="lower center",
            ncols=legend_columns,
            borderaxespad=0.1,
        )
        return figure

    def _rows(self) -> list[list[Panel]]:
        rows: list[list[Panel]] = []
        for panel in self.panels:
            if not rows or panel.is_wide or rows[-1][0].is_wide or len(rows[-1]) == self.columns:
                rows.append([])
            rows[-1].append(panel)
        return rows

    def _csv(self) -> str:
        table: list[list[Any]] = [["panel", "series", "x", "y", "low", "high"]]
        for panel in self.panels:
            for curve in panel.curves:
                low, high = curve.band or ([""] * len(curve.x),) * 2
                rows = zip(curve.x, curve.y, low, high, strict=True)
                table += ([panel.title, curve.label, *row] for row in rows)
        return csv_text(table)
