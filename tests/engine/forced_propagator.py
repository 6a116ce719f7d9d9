"""The engine held to one method, so that each can be tested where another would be chosen."""

import pytest

from qctrl.engine.propagators.bloch import BlochPropagator
from qctrl.engine.propagators.chebyshev import DensityPropagator, SparsePropagator
from qctrl.engine.propagators.multiparameter import MultiparameterPropagator
from qctrl.engine.propagators.squaring import SquaringPropagator
from qctrl.problem.simulator import Simulator

QUBIT_PROPAGATORS = [BlochPropagator, SparsePropagator, DensityPropagator, SquaringPropagator]
every_propagator = pytest.mark.parametrize("method", QUBIT_PROPAGATORS)


def simulator_using(propagator, problem):
    simulator, parameters = Simulator(problem), len(problem.unknown_values)
    one = propagator(simulator.engine.model)
    simulator.engine._propagators = [
        MultiparameterPropagator(one, parameters) if parameters > 1 else one
    ]
    return simulator
