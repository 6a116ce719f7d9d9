"""Draws a panel on the user's axes, which may already show other results."""

from __future__ import annotations

from dataclasses import replace
from itertools import cycle
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.colors import is_color_like, same_color

from qctrl.core.errors import InputError, brief
from qctrl.report.plots import style
from qctrl.report.plots.charts import PULSE_LABEL, Curve, Panel

_LINE_STYLES = ("-", "--", ":", "-.")
# The entries of each legend, by label. Matplotlib itself does not know those of a backdrop.
_legends: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()


def check_appearance(label: Any, color: Any) -> None:
    """Raise InputError unless `label` is text and `color` is a colour. Either may be None."""
    if label is not None and not isinstance(label, str):
        raise InputError(f"label={brief(label)} must be text")
    if color is not None and not is_color_like(color):
        raise InputError(f'color={brief(color)} must be a Matplotlib colour, such as "tab:red"')


def restyled(panel: Panel, label: str | None, color: Any) -> Panel:
    """Return the panel with the result's own curves under this `label`, and in this `color`.

    Curves of one colour are told apart by their line styles.
    """
    line_styles = cycle(_LINE_STYLES[PULSE_LABEL in panel.labels :])

    def changed(curve: Curve) -> Curve:
        is_main = curve.label == PULSE_LABEL
        line_style = dict(curve.style)
        if color is not None:
            line_style["color"] = color
            if not is_main:
                line_style.setdefault("linestyle", next(line_styles))
        name = curve.label if label is None else label if is_main else f"{label}: {curve.label}"
        return replace(curve, label=name, style=line_style)

    return replace(panel, curves=[changed(c) if c.is_own else c for c in panel.curves])


def draw_on(axes: Any, panel: Panel, label: str | None, color: Any) -> None:
    """Draw `panel` on `axes`, with a legend and limits that also cover what is there already."""
    has_data = axes.has_data()
    if has_data and color is None and label is not None:
        color = _unused_color(axes)
    panel = restyled(panel, label, color)
    curves = (_beside_others(curve, axes, label, color) for curve in panel.curves)
    has_backdrop = panel.backdrop is not None and panel.backdrop.label in _legends.get(axes, {})
    panel = replace(
        panel,
        curves=[curve for curve in curves if curve is not None],
        backdrop=None if has_backdrop else panel.backdrop,
    )
    limits = axes.get_xlim(), axes.get_ylim()
    axes.set_autoscale_on(True)
    drawn = panel.draw(axes)
    if has_data:
        for before, get, put in zip(
            limits, (axes.get_xlim, axes.get_ylim), (axes.set_xlim, axes.set_ylim), strict=True
        ):
            put(min(before[0], get()[0]), max(before[1], get()[1]))
    entries = _legends.setdefault(axes, {})
    entries |= {style.typeset(name): handle for name, handle in drawn.items()}
    handles, names = axes.get_legend_handles_labels()
    _draw_legend(axes, dict(zip(names, handles, strict=True)) | entries)


def _beside_others(curve: Curve, axes: Any, label: str | None, color: Any) -> Curve | None:
    """Return a baseline's curve, or None if the axes have it already.

    If they have another curve of that name, this one gets the result's label and colour.
    """
    namesakes = [line for line in axes.lines if line.get_label() == style.typeset(curve.label)]
    if curve.is_own or not namesakes:
        return curve
    for line in namesakes:
        x, y = line.get_data()
        shared = (curve.x >= min(x)) & (curve.x <= max(x))
        agrees = np.allclose(np.interp(curve.x[shared], x, y), curve.y[shared], rtol=0.02)
        if agrees and curve.x.max() <= max(x) * (1 + 1e-9):
            return None
    if label is None:
        return curve
    return replace(curve, label=f"{label}: {curve.label}", style={**curve.style, "color": color})


def _unused_color(axes: Any) -> str:
    colors = [style.THIS_PULSE["color"], style.METHODS["a3c"], *style.SPARE]
    return min(colors, key=lambda c: sum(same_color(c, line.get_color()) for line in axes.lines))


def _draw_legend(axes: Any, entries: dict[str, Any]) -> None:
    """Draw the legend above `axes`. In one of qctrl's figures, it replaces the title."""
    for legend in list(axes.figure.legends):
        if legend.get_gid() == style.CHART_LEGEND:
            legend.remove()
    if axes.get_gid() == style.CHART_AXES:
        axes.set_title("", loc="left")
        placement: dict[str, Any] = {"loc": "best"}
    else:
        columns = 3 if max(map(len, entries)) < 8 else 2
        placement = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
        placement["ncols"] = columns
    legend = axes.legend(entries.values(), entries, fontsize="small", frameon=False, **placement)
    # The labels are written for Matplotlib's mathtext. LaTeX rejects their Greek letters.
    for text in (axes.xaxis.label, axes.yaxis.label, *legend.get_texts()):
        text.set(usetex=False, parse_math=True)
