"""Figures as data, so that the picture and its CSV file cannot disagree."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from matplotlib.figure import Figure

from qctrl.core.arrays import Array
from qctrl.report.style import literal, render, styled
from qctrl.store.files import csv_text


@dataclass(frozen=True)
class Series:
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
    series: Sequence[Series]
    options: Mapping[str, Any] = field(default_factory=dict)
    """Further arguments of `Axes.set`."""


@dataclass(frozen=True)
class Chart:
    """Panels in a grid, over one legend."""

    name: str
    title: str
    panels: Sequence[Panel]
    columns: int = 2
    panel_size: tuple[float, float] = (4.6, 3.0)

    def files(self) -> dict[str, bytes]:
        with styled():
            figure = self._figure()
            png = render(figure, "png")
            figure.set_layout_engine("none")  # Laid out once is enough.
            return {"png": png, "pdf": render(figure, "pdf"), "csv": self._csv().encode()}

    def _figure(self) -> Figure:
        columns = min(self.columns, len(self.panels))
        rows, (width, height) = math.ceil(len(self.panels) / columns), self.panel_size
        labels = {series.label for panel in self.panels for series in panel.series}
        across = max(1, int(columns * width / (0.6 + 0.062 * max(map(len, labels)))))
        size = (columns * width, rows * height + 0.4 + 0.2 * math.ceil(len(labels) / across))
        figure = Figure(figsize=size, layout="constrained")
        figure.suptitle(literal(self.title))
        lines = {}
        for index, panel in enumerate(self.panels, 1):
            axes = figure.add_subplot(rows, columns, index)
            for series in panel.series:
                (lines[series.label],) = axes.plot(series.x, series.y, **series.style)
                if series.band is not None:
                    colour = lines[series.label].get_color()
                    axes.fill_between(series.x, *series.band, color=colour, alpha=0.2, linewidth=0)
            axes.set(
                title=literal(panel.title),
                xlabel=panel.xlabel,
                ylabel=panel.ylabel,
                **panel.options,
            )
        figure.legend(
            lines.values(), [*map(literal, lines)], loc="outside lower center", ncols=across
        )
        return figure

    def _csv(self) -> str:
        table: list[list[Any]] = [["panel", "series", "x", "y", "low", "high"]]
        for panel in self.panels:
            for series in panel.series:
                low, high = series.band or ([""] * len(series.x),) * 2
                rows = zip(series.x, series.y, low, high, strict=True)
                table += ([panel.title, series.label, *row] for row in rows)
        return csv_text(table)
