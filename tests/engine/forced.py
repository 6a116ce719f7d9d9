"""The engine held to one method, so that each can be tested where another would be chosen."""

import pytest

from qctrl.engine.propagators.adaptors import EachParameter
from qctrl.engine.propagators.qubit import Qubit
from qctrl.engine.propagators.series import Density, Table
from qctrl.engine.propagators.squaring import Squaring
from qctrl.problem.simulator import Simulator

FOR_A_QUBIT = [Qubit, Table, Density, Squaring]
every_method = pytest.mark.parametrize("method", FOR_A_QUBIT)


def simulator_by(method, problem):
    simulator, parameters = Simulator(problem), len(problem.unknown_values)
    one = method(simulator.engine.model)
    simulator.engine._methods = [EachParameter(one, parameters) if parameters > 1 else one]
    return simulator
