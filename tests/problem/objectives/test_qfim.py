import numpy as np
import pytest
import qutip

import qctrl
from tests import reference
from tests.reference import COARSE, FIXED_PULSE


def test_a_rate_and_a_frequency_together_match_qutip():
    problem = qctrl.Problem(
        noise="emission", time=COARSE, objective="qfim", unknowns=["gamma_plus", "omega"]
    )
    half_z = qutip.sigmaz() / 2
    derivatives = [qutip.lindblad_dissipator(qutip.sigmap()), qutip.liouvillian(half_z)]
    jumps = [np.sqrt(0.1) * qutip.sigmap()]
    expected = reference.qfim(
        *reference.evolve(
            half_z, derivatives, reference.PAULIS, jumps, reference.PLUS, FIXED_PULSE, 1
        )
    )
    result = qctrl.evaluate(problem, FIXED_PULSE)
    assert result.qfim == pytest.approx(expected, rel=1e-9)
    assert result.objective_value == pytest.approx(np.trace(np.linalg.inv(expected)))
    alone = qctrl.evaluate(problem.replace(unknowns="gamma_plus", objective="qfi"), FIXED_PULSE)
    assert alone.qfi == pytest.approx(expected[0, 0], rel=1e-9)
    assert alone.qfi_bound is None


def test_a_singular_matrix_names_the_combination():
    parameters = {"a": {"value": 1, "generator": "Z"}, "b": {"value": 0, "generator": "2*Z"}}
    system = qctrl.CustomSystem(parameters=parameters, controls={"x": "X"}, probe=[1, 1])
    problem = qctrl.Problem(system=system, objective="qfim", time=COARSE)
    with pytest.raises(qctrl.InputError, match=r"\+1 a -0\.5 b cannot be estimated"):
        qctrl.optimize(problem)
    assert qctrl.evaluate(problem).objective_value == np.inf
