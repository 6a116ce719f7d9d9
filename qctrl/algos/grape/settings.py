"""The keys of `algo=grape`."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from qctrl.algos.base import FromGuess
from qctrl.core.settings import Count, PositiveCount

# So many of the best measurements are refined together with the pulse.
FINALISTS = 3
# The joint ascent has many more flat directions than that of a pulse, and gets this many times its
# iterations.
JOINT_ITERATIONS_FACTOR = 3


class GrapeSettings(FromGuess):
    iterations: Count = 500
    """The most iterations of one L-BFGS-B run. With 0, the result is the guess."""
    starts: Annotated[PositiveCount, Field(le=10_000)] | None = None
    """Starts in a round. 1 only refines the guess. Default: up to 256, by the problem's cost."""
    rounds: PositiveCount | None = None
    """Rounds of the search. Default: up to 10, by the problem's cost."""
    optimize_probe: bool = False
    """Optimise the probe state, as a pure state, together with the pulse."""
    optimize_measurement: bool = False
    """Optimise a POVM too, for the classical Fisher information."""
    projective: bool = False
    """Let that POVM be a basis."""
    outcomes: PositiveCount | None = None
    """The outcomes of that POVM. Default: one for each level, or two with several unknowns."""

    @property
    def varies_probe(self) -> bool:
        return self.optimize_probe

    @property
    def varies_measurement(self) -> bool:
        return self.optimize_measurement
