"""A figure that `pyplot.show` shows in a script, and that a notebook shows exactly once."""

from __future__ import annotations

import io
from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure

from qctrl.report.plots.style import DPI, styled

# A notebook shows a figure at this scale. The image has twice the resolution, for sharp screens.
_PIXELS_PER_INCH = 105


class _ShownOnce(Figure):
    """A figure that keeps qctrl's style whenever it is drawn, and appears once in a notebook."""

    def draw(self, renderer: Any) -> None:
        """Draw in qctrl's style. Ticks are made only now, and would take the user's settings."""
        with styled():
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        options.setdefault("dpi", DPI)
        with styled():
            super().savefig(*arguments, **options)

    def _ipython_display_(self) -> None:
        """Display the figure in a notebook, and close it.

        A cell shows its value and then each figure that is still open, so it would appear twice.
        """
        from IPython.display import Image, display

        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=2 * _PIXELS_PER_INCH)
        display(Image(buffer.getvalue(), width=round(self.get_figwidth() * _PIXELS_PER_INCH)))
        pyplot.close(self)


def pyplot_figure(**options: Any) -> Figure:
    """Return a new figure that pyplot manages. `options` go to `pyplot.figure`."""
    return pyplot.figure(FigureClass=_ShownOnce, **options)
