"""A figure that `pyplot.show` shows in a script, and that a notebook shows exactly once."""

from __future__ import annotations

import io
from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure

from qctrl.report.plots.style import DPI, styled

# Of a picture in a notebook, which has twice as many for sharp screens.
_PIXELS_PER_INCH = 105


class _ShownOnce(Figure):
    def draw(self, renderer: Any) -> None:
        """Ticks are made while drawing, and would take the user's settings."""
        with styled():
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        options.setdefault("dpi", DPI)
        with styled():
            super().savefig(*arguments, **options)

    def _ipython_display_(self) -> None:
        """A cell shows its value, and then each figure that is still open."""
        from IPython.display import Image, display

        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=2 * _PIXELS_PER_INCH)
        display(Image(buffer.getvalue(), width=round(self.get_figwidth() * _PIXELS_PER_INCH)))
        pyplot.close(self)


def pyplot_figure(**options: Any) -> Figure:
    return pyplot.figure(FigureClass=_ShownOnce, **options)
