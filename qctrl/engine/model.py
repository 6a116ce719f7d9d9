"""The inputs of a propagator: the terms of the equation, and their coefficients."""

from __future__ import annotations

from typing import Any, NamedTuple

from qctrl.core.arrays import Array
from qctrl.quantum.blocks import Blocks
from qctrl.quantum.terms import Term


class Model(NamedTuple):
    """The fixed terms L_m of the master equation, grouped by how their coefficients change."""

    drift: Term
    """The term whose coefficient is always 1."""
    steady: tuple[Term, ...]
    """Terms whose coefficients may differ from row to row of a batch, but not in time."""
    varying: tuple[Term, ...]
    """Hamiltonians whose coefficients change from segment to segment, as the controls' do."""
    sloped: tuple[int, ...]
    """The indices of the varying terms whose coefficients depend on a parameter."""
    pure: bool
    """Whether states are kets, and not coordinates."""
    blocks: Blocks | None = None
    """The coordinates of ρ, if they are not Bloch coordinates."""
    tolerance: float = 0.0
    """The error allowed in the final state. Most propagators are exact whatever it is."""

    @property
    def levels(self) -> int:
        return self.drift.levels

    @property
    def terms(self) -> tuple[Term, ...]:
        """All the terms: the drift, then the steady terms, then the varying ones."""
        return self.drift, *self.steady, *self.varying


class NoisyCoefficients(NamedTuple):
    """The varying coefficients of some noise realisations, before they are written out.

    The fields are the arguments of `expand_coefficients` in `kernels/realizations.py`.
    """

    controls: Array
    signals: Array
    added: Array
    gains: Array
    scales: Array
    noise_steps: Array
    tilts: Array
    first: int
    last: int


class Segments(NamedTuple):
    """The coefficients in each segment, and their *slopes*: their derivatives by one parameter.

    All are C-ordered float64 arrays. Except in `varying`, a single row serves the whole batch.
    """

    durations: Array
    """The duration of each segment."""
    steady: Array
    """The coefficients of the steady terms, as (rows, steady terms)."""
    steady_slopes: Array
    """The slopes of `steady`, in the same shape."""
    varying: Any
    """The coefficients (rows, segments, varying terms), or `NoisyCoefficients`."""
    varying_slopes: Array
    """The slopes (rows, segments, varying terms), with no segments if they are all zero."""

    def during(self, chunk: slice) -> Segments:
        """Return the segments in a `chunk` of the pulse."""
        return self._replace(
            durations=self.durations[chunk],
            varying=self.varying[:, chunk].copy(),
            varying_slopes=self.varying_slopes[..., chunk, :].copy(),
        )
