"""The interface of a method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from qctrl.core.arrays import Array
from qctrl.engine.model import Model, Segments

# Takes final states (batch, points, 1 + parameters, size); gives a value for each of the batch, and
# its cotangent.
FigureOfMerit = Callable[[Array], tuple[Array, Array]]


class Propagator(ABC):
    """Evolves *pairs* (rows, 2, size): a state, and its derivative by one parameter.

    One row of `start` serves a whole batch. Making a method compiles and builds nothing.
    """

    tape = 1
    """The pairs that a gradient keeps for each segment."""
    uses_blas = False
    """Such a method has threads of its own."""
    takes_noisy_coefficients = False
    """Such a method also takes a `NoisyCoefficients` of whole groups of members, and sums their gradients."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def cost(self, angle: float) -> float:
        """About the nanoseconds that a gradient takes for one segment of one row.

        `angle` is the most that the segment turns a state. This is a formula and not a clock, so
        that whatever is sized by it repeats exactly.
        """

    @abstractmethod
    def evolve(self, segments: Segments, start: Array, save_after: Array) -> Array:
        """The pairs (rows, marks, 2, size) after as many segments as each of the rising `save_after`."""

    @abstractmethod
    def forward(self, segments: Segments, start: Array) -> tuple[Array, Any]:
        """The pairs at the end, and the *tape* that `backward` needs."""

    @abstractmethod
    def backward(self, segments: Segments, tape: Any, cotangents: Array) -> tuple[Array, Array]:
        """The gradient by `segments.varying`, and the cotangents of the start.

        `cotangents` are those of the end, and may be overwritten.
        """

    def differentiate(
        self, segments: Segments, start: Array, figure: FigureOfMerit, points: int
    ) -> tuple[Array, Array, Array]:
        """The `figure` of each `points` rows, then its derivatives as `backward` gives them."""
        states, tape = self.forward(segments, start)
        values, cotangents = figure(states.reshape(-1, points, *states.shape[1:]))
        return values, *self.backward(segments, tape, cotangents.reshape(states.shape))
