"""The look that all plots share: journal sizes, mathematical labels, one colour for one thing."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

import matplotlib.style
import numpy as np

from qctrl.core.arrays import Array
from qctrl.problem.problem import Problem

# The widths in inches of one column and of the page, as in Physical Review.
COLUMN_WIDTH = 3.375
PAGE_WIDTH = 7.0
DPI = 300
# These ids mark the axes and the legend of a figure that qctrl has laid out.
CHART_AXES = "qctrl-axes"
CHART_LEGEND = "qctrl-legend"

# The colours are those of Okabe and Ito and of Tol, which stay distinct for colour-blind readers.
THIS_PULSE: dict[str, Any] = {"color": "#0072B2"}
SEARCHING: dict[str, Any] = {"color": "#A6C8E0", "linewidth": 0.7}
NETWORK: dict[str, Any] = {"color": "#AA4499"}
SINGLE_ROLLOUT: dict[str, Any] = {"linestyle": ":"}
SEQUENCE: dict[str, Any] = {"color": "#009E73", "linestyle": "--", "linewidth": 0.9}
NO_CONTROL: dict[str, Any] = {"color": "#777777", "linestyle": "--", "linewidth": 0.9}
REFERENCE: dict[str, Any] = {"color": "#000000", "linewidth": 0.7}
RESTART: dict[str, Any] = {
    "color": "#000000",
    "linestyle": "",
    "marker": "^",
    "fillstyle": "none",
    "markeredgewidth": 0.6,
}
RESTART_LABEL = "planned restart"
BOUND = "bound for any control"
METHODS = {
    "grape": THIS_PULSE["color"],
    "grape_paper": "#88CCEE",
    "a3c": "#D55E00",
    "a3c_ppo": "#E69F00",
    "conditioned": NETWORK["color"],
    "sequence": SEQUENCE["color"],
    "cma": "#999933",
    "robust": "#44AA99",
    "a3c_paper": "#882255",
    "a3c_ppo_paper": "#DDCC77",
    "no control": NO_CONTROL["color"],
}
CONTROLS = ["#CC3311", "#332288", "#C9A800", "#EE99AA", "#9988DD", "#117733"]
# These are for curves that have no colour of their own.
SPARE = ["#661100", "#01665E", "#7B3294", "#CC6677", "#8C6D31", "#6699CC", "#444444", "#F781BF"]

_SETTINGS: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    "axes.labelpad": 2,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.min_exponent": 3,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "lines.linewidth": 1.2,
    "lines.markersize": 3,
    "legend.fontsize": 7.5,
    "legend.frameon": False,
    "figure.titlesize": 8.5,
    "pdf.fonttype": 42,
}
_SYMBOLS = re.compile(
    r"⟨F\(T\)/T⟩|F\([Tt]\)(?:/[Tt])?|F_aa\(t\)/t|u\(t\)|\|Y\(ω\)\|²|S\(ω\)|χ²/n|(?<!\w)(?:u_[A-Za-z0-9]+|[tN]|[Δδ]?[α-ω])(?![\w'])"
)


def styled() -> Any:
    """Return a context in which plots are drawn with qctrl's settings, and none of the user's."""
    return matplotlib.style.context(["default", _SETTINGS])


def escape_mathtext(text: str) -> str:
    """Return `text` with each $ escaped, so that Matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def typeset(text: str) -> str:
    """Return a label with its symbols marked up as Matplotlib mathtext.

    Labels are kept as plain text, which is how the CSV files have them.
    """

    def mathematics(found: re.Match[str]) -> str:
        return "$" + re.sub(r"_([A-Za-z0-9]+)", r"_{\1}", found[0]).replace("²", "^2") + "$"

    return _SYMBOLS.sub(mathematics, escape_mathtext(text))


def symbol(name: str) -> str:
    """Return the Greek letter that a parameter is named after, or else its name."""
    try:
        return unicodedata.lookup(f"GREEK SMALL LETTER {name}") if name.islower() else name
    except KeyError:
        return name


def unknown_symbol(problem: Problem) -> str:
    """Return the symbol of the problem's first unknown parameter."""
    return symbol(next(iter(problem.unknown_values)))


def pulse_outline(problem: Problem, pulse: Array) -> tuple[Array, Array]:
    """Return the times (points,) and the controls (points, controls) that trace a pulse.

    Both ends of every step are included, so that a jump is drawn as a vertical line.
    """
    samples = 2 if problem.pulse.constant else int(np.clip(3000 // problem.time.steps, 5, 61))
    steps = np.arange(problem.time.steps).repeat(samples)
    within = np.tile(np.linspace(0, 1, samples), problem.time.steps)
    return (steps + within) * problem.time.dt, problem.controls_at(pulse, steps, within)
