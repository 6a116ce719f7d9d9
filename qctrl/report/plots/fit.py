"""The plot of a fit: each scan with its fit and residuals, and the fitted spectrum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qctrl.core.arrays import Array
from qctrl.lab.fitting.result import Fit
from qctrl.lab.fitting.scan import Scan
from qctrl.lab.fitting.spectrum import fitted_spectrum
from qctrl.report.plots.charts import Chart, Curve, Panel
from qctrl.report.plots.labels import frequency_label, spectrum_label, time_label
from qctrl.report.plots.style import CONTROLS, SEQUENCE, THIS_PULSE, typeset

_DATA: dict[str, Any] = {"color": "#222222", "marker": "o", "markersize": 1.6, "linestyle": ""}
_FIT = {"color": CONTROLS[0], "linewidth": 0.9, "zorder": 3}
_PROBED: dict[str, Any] = {"color": SEQUENCE["color"], "alpha": 0.15, "linewidth": 0}
# The residuals take this share of a panel's height.
_RESIDUAL_SHARE = 0.27
# The fit's line is broken where two points are this many times as far apart as their neighbours.
_GAP = 8
_DECADES_SHOWN = 8
_MAX_TITLE = 28


@dataclass(frozen=True, kw_only=True)
class _ScanPanel(Panel):
    """The data and the fit, which are its two curves, above a strip with the residuals."""

    errors: Array | None
    residuals: Array

    def draw(self, axes: Axes) -> dict[str, Any]:
        left, bottom, width, height = axes.get_position().bounds
        strip_height = _RESIDUAL_SHARE * height
        axes.set_position((left, bottom + 1.15 * strip_height, width, height - 1.15 * strip_height))
        drawn = super().draw(axes)
        data = self.curves[0]
        if self.errors is not None:
            axes.errorbar(data.x, data.y, self.errors, fmt="none", ecolor="#888888", elinewidth=0.5)
        strip = axes.figure.add_axes((left, bottom, width, strip_height), sharex=axes)
        strip.axhline(0, color=CONTROLS[0], linewidth=0.7)
        strip.plot(data.x, self.residuals, **_DATA)
        limit = 1.25 * np.abs(self.residuals).max() or 1
        label = "residual" if self.errors is None else "residual/σ"
        strip.set(xlabel=typeset(self.xlabel), ylim=(-limit, limit))
        strip.set_ylabel(label, fontsize="small")
        strip.locator_params("y", nbins=3, symmetric=True)
        axes.set_xlabel("")
        axes.tick_params(labelbottom=False)
        return drawn


@dataclass(frozen=True, kw_only=True)
class _SpectrumPanel(Panel):
    """A spectrum in front of the shaded `bands` of probed frequencies."""

    bands: Sequence[tuple[float, float]]

    def draw(self, axes: Axes) -> dict[str, Any]:
        lowest = self.curves[0].x[0]
        spans = [axes.axvspan(max(low, lowest), high, **_PROBED) for low, high in self.bands]
        return super().draw(axes) | {"probed": spans[0]}


def fit_chart(fit: Fit, title: str) -> Chart:
    """Return the chart of a fit. It has no spectrum if the model has none that the scans probe."""
    panels = [_scan_panel(fit, scan) for scan in fit.scans]
    if fit.probed_bands and (spectrum := _spectrum_panel(fit)) is not None:
        panels.append(spectrum)
    return Chart("fit", title, panels, 2 if len(panels) <= 8 else 3, height=1.6)


def _scan_panel(fit: Fit, scan: Scan) -> Panel:
    fitted = fit.predict(scan)
    residuals = scan.values - fitted
    title = scan.title if len(scan.title) <= _MAX_TITLE else f"{scan.title[: _MAX_TITLE - 1]}…"
    if scan.errors is not None:
        residuals = residuals / scan.errors
        title += f": χ²/n = {np.mean(residuals**2):.2f}"
    curves = [
        Curve("measured", scan.times, scan.values, _DATA),
        Curve("fit", *_broken_at_gaps(scan.times, fitted), _FIT),
    ]
    xlabel = time_label(fit.problem, "pulse length" if scan.sequence == "rabi" else "total time")
    ylabel = "coherence" if scan.signal == "coherence" else "signal (arb. u.)"
    return _ScanPanel(title, xlabel, ylabel, curves, errors=scan.errors, residuals=residuals)


def _broken_at_gaps(times: Array, values: Array) -> tuple[Array, Array]:
    """Return the points in the order of their times, with a NaN in each wide gap."""
    times, first = np.unique(times, return_index=True)
    steps = np.pad(np.diff(times), 1)
    gaps = 1 + np.flatnonzero(steps[1:-1] > _GAP * np.maximum(steps[:-2], steps[2:]))
    return np.insert(times, gaps, np.nan), np.insert(values[first], gaps, np.nan)


def _spectrum_panel(fit: Fit) -> Panel | None:
    frequencies, values, band = fitted_spectrum(fit)
    if not (peak := values.max()) > 0:
        return None
    floor = max(values.min() / 3, peak / 10**_DECADES_SHOWN)
    options = {
        "xscale": "log",
        "yscale": "log",
        "xlim": (frequencies[0], frequencies[-1]),
        "ylim": (floor, 3 * peak),
    }
    curve = Curve("spectrum ± error", frequencies, values, THIS_PULSE | {"linewidth": 0.7}, band)
    return _SpectrumPanel(
        "Fitted noise, two-sided",
        frequency_label(fit.problem, "ω"),
        spectrum_label(fit.problem),
        [curve],
        options,
        bands=fit.probed_bands,
    )
