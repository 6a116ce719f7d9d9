"""A simulator held to one propagator, to test each where another would be chosen."""

import pytest

from qctrl.engine.propagators.bloch import BlochPropagator
from qctrl.engine.propagators.density import DensityPropagator
from qctrl.engine.propagators.multiparameter import MultiparameterPropagator
from qctrl.engine.propagators.sparse import SparsePropagator
from qctrl.engine.propagators.squaring import SquaringPropagator
from qctrl.problem.simulator import Simulator

QUBIT_PROPAGATORS = [BlochPropagator, SparsePropagator, DensityPropagator, SquaringPropagator]
every_propagator = pytest.mark.parametrize("propagator", QUBIT_PROPAGATORS)


def simulator_using(propagator_class, problem):
    simulator = Simulator(problem)
    parameters = len(problem.unknown_values)
    propagator = propagator_class(simulator.engine.model)
    simulator.engine._propagators = [
        MultiparameterPropagator(propagator, parameters) if parameters > 1 else propagator
    ]
    return simulator
