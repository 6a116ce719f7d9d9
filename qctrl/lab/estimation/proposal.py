"""What the estimator asks of the lab."""

from __future__ import annotations

from dataclasses import dataclass

from qctrl.core.arrays import Array
from qctrl.quantum.measurement import Measurement


@dataclass(frozen=True, eq=False)
class Proposal:
    """Prepare the probe, play `pulse` until `time`, make `measurement`, and do so `shots` times."""

    pulse: Array
    measurement: Measurement
    shots: int
    time: float
    """The end of a step: T, unless the estimator adapts it."""
