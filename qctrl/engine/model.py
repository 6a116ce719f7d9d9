"""What a method is given: the terms of the equation, and their coefficients in each segment."""

from __future__ import annotations

from typing import Any, NamedTuple

from qctrl.core.arrays import Array
from qctrl.quantum.terms import Term


class Model(NamedTuple):
    drift: Term
    """Its coefficient is 1."""
    steady: tuple[Term, ...]
    """Terms whose coefficients may differ from row to row of a batch, but not in time."""
    varying: tuple[Term, ...]
    """Hamiltonians whose coefficients change from segment to segment, as the controls' do."""
    sloped: tuple[int, ...]
    """Which of the varying terms have coefficients that depend on a parameter."""
    pure: bool
    """Whether states are kets, and not Bloch coordinates."""

    @property
    def levels(self) -> int:
        return self.drift.levels

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.drift, *self.steady, *self.varying


class NoisyCoefficients(NamedTuple):
    """The varying coefficients of an ensemble's members; `kernels/members.py` writes them out."""

    controls: Array
    signals: Array
    added: Array
    gains: Array
    noise_steps: Array
    tilts: Array
    first: int
    last: int


class Segments(NamedTuple):
    """The coefficients, and their *slopes* by one parameter. All are C-ordered float64 arrays.

    Except in `varying`, a single row serves the whole batch.
    """

    durations: Array
    """(segments,)"""
    steady: Array
    """(rows, steady terms)"""
    steady_slopes: Array
    varying: Any
    """(rows, segments, varying terms), or a `NoisyCoefficients` for a method that `takes_noisy_coefficients`."""
    varying_slopes: Array
    """The same, or with no segments if they are all zero."""

    def during(self, stretch: slice) -> Segments:
        return self._replace(
            durations=self.durations[stretch],
            varying=self.varying[:, stretch].copy(),
            varying_slopes=self.varying_slopes[:, stretch].copy(),
        )
