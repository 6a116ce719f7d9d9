"""The interface of a propagator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from qctrl.core.arrays import Array
from qctrl.engine.model import Model, Segments

# A figure of merit takes final states (batch, points, 1 + parameters, size). It returns its values
# (batch,) and the cotangents of the states.
FigureOfMerit = Callable[[Array], tuple[Array, Array]]


class Propagator(ABC):
    """Evolves *pairs* (rows, 2, size): a state, and its derivative by one parameter.

    One row of `start` serves a whole batch. Creating a propagator compiles and builds nothing.
    """

    tape_pairs = 1
    """The number of pairs that a gradient keeps for each segment."""
    keeps_tape = True
    """Whether it keeps those from `forward` until `backward`, and not only within `backward`."""
    uses_blas = False
    """Whether it calls BLAS, which has threads of its own."""
    takes_noisy_coefficients = False
    """Whether it takes `NoisyCoefficients` for whole groups of noise realisations.

    If so, `backward` sums the gradients of the realisations of each row.
    """

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def cost(self, angle: float) -> float:
        """Estimate the nanoseconds that a gradient takes for one segment of one row.

        `angle` is the largest angle by which the segment rotates a state. The estimate is a formula
        and not a timing, so that whatever is sized by it is reproducible.
        """

    @abstractmethod
    def evolve(self, segments: Segments, start: Array, save_after: Array) -> Array:
        """Return the pairs (rows, saves, 2, size) after each of `save_after` segments.

        `save_after` holds increasing numbers of segments.
        """

    @abstractmethod
    def forward(self, segments: Segments, start: Array) -> tuple[Array, Any]:
        """Return the final pairs, and the *tape* of intermediate results that `backward` needs."""

    @abstractmethod
    def backward(self, segments: Segments, tape: Any, cotangents: Array) -> tuple[Array, Array]:
        """Return the gradient by `segments.varying`, and the cotangents of the initial pairs.

        `cotangents` are those of the final pairs, and may be overwritten.
        """

    def differentiate(
        self, segments: Segments, start: Array, figure_of_merit: FigureOfMerit, points: int
    ) -> tuple[Array, Array, Array]:
        """Return the figure of merit, and then its derivatives as `backward` returns them.

        Each value of the figure of merit is computed from `points` consecutive rows.
        """
        states, tape = self.forward(segments, start)
        values, cotangents = figure_of_merit(states.reshape(-1, points, *states.shape[1:]))
        return values, *self.backward(segments, tape, cotangents.reshape(states.shape))


class PropagatorWrapper(Propagator):
    """The base of propagators that extend another one."""

    def __init__(self, propagator: Propagator) -> None:
        super().__init__(propagator.model)
        self._inner = propagator
        self.tape_pairs = propagator.tape_pairs
        self.keeps_tape = propagator.keeps_tape
        self.uses_blas = propagator.uses_blas
