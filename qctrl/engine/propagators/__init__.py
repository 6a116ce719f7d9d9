"""The propagators, which solve the equation over segments, and the choice among them."""

from __future__ import annotations

from qctrl.engine.model import Model
from qctrl.engine.propagators.base import Propagator
from qctrl.engine.propagators.bloch import BlochPropagator
from qctrl.engine.propagators.density import DensityPropagator
from qctrl.engine.propagators.ket import KetPropagator
from qctrl.engine.propagators.sparse import BlockPropagator, SparsePropagator
from qctrl.engine.propagators.squaring import SquaringPropagator
from qctrl.engine.propagators.su2 import SU2Propagator

# Up to here, a sparse matrix on the d² coordinates is quicker than operators on either side of ρ.
_MAX_SPARSE_LEVELS = 8


def propagators_for(model: Model) -> list[Propagator]:
    """Return the propagators that can solve `model`. The engine takes the cheapest for a pulse."""
    if model.blocks is not None:
        return [BlockPropagator(model)]
    if model.levels == 2:
        if any(term.jumps for term in model.terms):
            return [BlochPropagator(model)]
        return [SU2Propagator(model), BlochPropagator(model)]
    propagators: list[Propagator]
    if model.pure:
        propagators = [KetPropagator(model)]
    elif model.levels <= _MAX_SPARSE_LEVELS:
        propagators = [SparsePropagator(model)]
    else:
        propagators = [DensityPropagator(model)]
    if SquaringPropagator.suits(model):
        propagators.append(SquaringPropagator(model))
    return propagators
