"""The interface of a `Problem` for the modules that `problem.py` itself imports.

A problem holds its objective and checks its limits, and both of those read the problem in turn.
They are annotated with `ProblemLike`, so that no import runs in a cycle. The object that they
receive is always the whole `Problem`.
"""

from __future__ import annotations

from typing import Protocol

from qctrl.core.arrays import Array
from qctrl.model.dynamics import Dynamics
from qctrl.model.grids import Time, Window
from qctrl.model.noise.base import Noise
from qctrl.model.pulses import PulseShape
from qctrl.model.readout import Readout
from qctrl.model.systems import System
from qctrl.model.unknowns import Unknown
from qctrl.problem.options import Sampling
from qctrl.quantum.measurement import Measurement


class ProblemLike(Protocol):
    """A `Problem` without its objective and its simulators. `Problem` documents each member."""

    @property
    def system(self) -> System: ...

    @property
    def noise(self) -> Noise: ...

    @property
    def pulse(self) -> PulseShape: ...

    @property
    def time(self) -> Time: ...

    @property
    def window(self) -> Window: ...

    @property
    def readout(self) -> Readout: ...

    @property
    def sampling(self) -> Sampling: ...

    @property
    def dynamics(self) -> Dynamics: ...

    @property
    def bounds(self) -> tuple[Array, Array]: ...

    @property
    def control_count(self) -> int: ...

    @property
    def fixed_measurement(self) -> Measurement | None: ...

    @property
    def safe_amplitude(self) -> float: ...

    @property
    def window_offsets(self) -> Array: ...

    @property
    def unknown_values(self) -> dict[str, float]: ...

    @property
    def in_norm(self) -> Array: ...

    def confined(self, pulses: Array, first_step: int = 0) -> Array: ...

    def require_one_unknown(self, purpose: str) -> Unknown: ...
