"""The ways of solving segments, behind one interface, and which of them suit a model."""

from __future__ import annotations

from qctrl.engine.model import Model
from qctrl.engine.propagators.base import Propagator
from qctrl.engine.propagators.bloch import BlochPropagator, SU2Propagator
from qctrl.engine.propagators.chebyshev import DensityPropagator, KetPropagator, SparsePropagator
from qctrl.engine.propagators.squaring import SquaringPropagator

# Up to here, a sparse table over the d² coordinates is quicker than operators on either side of ρ.
_MAX_SPARSE_LEVELS = 8


def propagators_for(model: Model) -> list[Propagator]:
    """Those to choose from, by their cost for the pulses at hand."""
    if model.levels == 2:
        has_jumps = any(term.jumps for term in model.terms)
        return (
            [BlochPropagator(model)]
            if has_jumps
            else [SU2Propagator(model), BlochPropagator(model)]
        )
    series = (
        KetPropagator
        if model.pure
        else SparsePropagator
        if model.levels <= _MAX_SPARSE_LEVELS
        else DensityPropagator
    )
    return (
        [series(model), SquaringPropagator(model)]
        if SquaringPropagator.suits(model)
        else [series(model)]
    )
