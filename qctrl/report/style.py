"""The look that all figures share, and the parts that several of them draw."""

from __future__ import annotations

import io
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qctrl.core.arrays import Array
from qctrl.problem.problem import Problem

# The Okabe-Ito palette, which stays distinct in print and for colour-blind readers.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#8C6D31"]
NO_CONTROL: dict[str, Any] = {"color": "#777777", "linestyle": "--", "label": "no control"}
BOUND: dict[str, Any] = {"color": "#000000", "linewidth": 0.9, "label": "bound for any control"}

_SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 5),
    "axes.prop_cycle": f"cycler(color={[colour.lstrip('#') for colour in COLOURS]})",
    "lines.linewidth": 1.4,
    "legend.fontsize": 8,
    "legend.framealpha": 0.8,
    "legend.edgecolor": "none",
    "pdf.fonttype": 42,
}


def styled() -> Any:
    """A context in which to make and render figures, leaving the user's own settings alone."""
    return matplotlib.rc_context(_SETTINGS)


def render(figure: Figure, file_format: str, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, dpi=dpi)
    return buffer.getvalue()


def literal(text: str) -> str:
    """A user's text, in which $ is only a character and does not start mathematics."""
    return text.replace("$", r"\$")


def symbol(problem: Problem) -> str:
    """The axis label for the one unknown."""
    name = next(iter(problem.unknown_values))
    return {"omega": "ω", "gamma": "γ"}.get(name, name)


def outline(problem: Problem, pulse: Array) -> tuple[Array, Array]:
    """Times and controls (times, controls) that trace a pulse, with its jumps upright."""
    samples = 2 if problem.pulse.constant else int(np.clip(3000 // problem.time.steps, 5, 61))
    steps = np.arange(problem.time.steps).repeat(samples)
    within = np.tile(np.linspace(0, 1, samples), problem.time.steps)
    return (steps + within) * problem.time.dt, problem.controls_at(pulse, steps, within)


def legend(axes: Axes) -> None:
    if 0 < len(axes.get_legend_handles_labels()[1]) <= 12:
        axes.legend()
