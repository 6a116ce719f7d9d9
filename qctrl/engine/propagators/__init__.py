"""The ways of solving segments, behind one interface, and which of them suit a model."""

from __future__ import annotations

from qctrl.engine.model import Model
from qctrl.engine.propagators.base import Method
from qctrl.engine.propagators.qubit import Qubit, Rotation
from qctrl.engine.propagators.series import Density, Ket, Table
from qctrl.engine.propagators.squaring import Squaring

# Up to here, a sparse table over the d² coordinates is quicker than operators on either side of ρ.
_MOST_TABLE_LEVELS = 8


def methods_for(model: Model) -> list[Method]:
    """Those to choose from, by their cost for the pulses at hand."""
    if model.levels == 2:
        has_jumps = any(term.jumps for term in model.terms)
        return [Qubit(model)] if has_jumps else [Rotation(model), Qubit(model)]
    series = Ket if model.pure else Table if model.levels <= _MOST_TABLE_LEVELS else Density
    return [series(model), Squaring(model)] if Squaring.suits(model) else [series(model)]
