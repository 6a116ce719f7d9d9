"""The panel with the path of a qubit's state in the Bloch sphere."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.problem.resampling import subdivided
from qctrl.problem.result import Result
from qctrl.problem.sampling import rough_simulator
from qctrl.report.plots.charts import PULSE_LABEL, Curve, Panel
from qctrl.report.plots.style import THIS_PULSE

# The path gets a point each time that the state can have turned by this angle, up to a limit.
_ANGLE_BETWEEN_POINTS = 0.1
_MAX_POINTS = 4000
# The directions to the right and upwards in the picture. The x axis points at the viewer's left.
_AZIMUTH = math.radians(30)
_ELEVATION = math.radians(20)
_RIGHT = np.array([-math.sin(_AZIMUTH), math.cos(_AZIMUTH), 0])
_UP = np.array(
    [
        -math.sin(_ELEVATION) * math.cos(_AZIMUTH),
        -math.sin(_ELEVATION) * math.sin(_AZIMUTH),
        math.cos(_ELEVATION),
    ]
)
_FRAME: dict[str, Any] = {"color": "#BBBBBB", "linewidth": 0.6, "zorder": 0}
_POLES = {"x": (1.35, 0, 0), "y": (0, 1.2, 0), "|0⟩": (0, 0, 1.2), "|1⟩": (0, 0, -1.2)}


@dataclass(frozen=True, kw_only=True)
class _BlochPanel(Panel):
    """Draws `path` (points, 3) in the sphere. Its only curve is the flat picture of that path."""

    path: Array

    def draw(self, axes: Any) -> dict[str, Any]:
        is_3d = axes.name == "3d"

        def seen(points: Any) -> Any:
            """Return the coordinates at which the axes take `points` (..., 3)."""
            return np.transpose(points if is_3d else points @ np.transpose([_RIGHT, _UP]))

        if not axes.has_data():
            angles = np.linspace(0, 2 * np.pi, 200)[:, None]
            x, y, z = np.eye(3)
            for first, second in [(x, y), (x, z), (y, z)] if is_3d else [(x, y), (_RIGHT, _UP)]:
                axes.plot(*seen(np.cos(angles) * first + np.sin(angles) * second), **_FRAME)
            for axis in (x, y, z):
                axes.plot(*seen(np.array([-axis, axis])), **_FRAME)
            for name, place in _POLES.items():
                axes.text(*seen(np.array(place)), name, ha="center", va="center", usetex=False)
        (curve,) = self.curves
        (line,) = axes.plot(*seen(self.path), label=curve.label, **curve.style)
        end = {"color": line.get_color(), "linestyle": "", "marker": "o", "markersize": 4}
        (start,) = axes.plot(*seen(self.path[:1]), markerfacecolor="white", **end)
        (finish,) = axes.plot(*seen(self.path[-1:]), **end)
        axes.set(xlim=(-1.3, 1.3), ylim=(-1.3, 1.3))
        axes.set_aspect("equal")
        axes.set_anchor("W")
        axes.set_axis_off()
        return {curve.label: line, "start": start, "end": finish}

    @property
    def labels(self) -> list[str]:
        return [*super().labels, "start", "end"]


def bloch_panel(result: Result) -> Panel:
    """Return the panel of the Bloch vector from 0 to T, averaged over any classical noise."""
    path = bloch_path(result)
    style = THIS_PULSE | {"linewidth": 0.9}
    curve = Curve(PULSE_LABEL, path @ _RIGHT, path @ _UP, style, is_own=True)
    return _BlochPanel("Bloch vector", "", "", [curve], path=path)


def bloch_path(result: Result) -> Array:
    """Return the Bloch vector (points, 3) at even times from 0 to T, also within the steps."""
    problem = result.problem
    dynamics = problem.dynamics
    drive = (np.abs(result.pulse[:, : problem.control_count]) @ dynamics.control_rates).max()
    angle = problem.time.dt * (dynamics.rates[0] + dynamics.signals.frequency + drive)
    wanted = max(math.ceil(angle / _ANGLE_BETWEEN_POINTS), 1 if problem.pulse.constant else 32)
    pulses = result.pulse[None]
    if (substeps := min(wanted, _MAX_POINTS // problem.time.steps)) > 1:
        problem, pulses = subdivided(problem, pulses, substeps)
    simulator = rough_simulator(problem, result.seed)
    path = simulator.along(pulses, lambda states: states[:, :, 0])[0]
    return np.vstack([simulator.start[0, 0], path])
