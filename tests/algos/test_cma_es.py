import numpy as np
import pytest

import qctrl
from qctrl.metrology import fisher
from tests.reference import COARSE


class WholeNumbers(qctrl.Objective):
    """F, rounded down: its gradient is zero wherever it has one."""

    def information_and_cotangent(self, problem, states):
        return np.floor(fisher.qfi(states[:, 0])), np.zeros_like(states)


def test_it_reaches_the_best_known_value_without_a_trace(workdir, capsys):
    before = np.random.get_state()[1].copy()
    result = qctrl.optimize(qctrl.Problem(time=COARSE), "cma", generations=200, rounds=2)
    assert result.qfi_per_time == pytest.approx(4.30264, rel=1e-3)
    assert not list(workdir.iterdir()) and capsys.readouterr() == ("", "")
    assert np.array_equal(np.random.get_state()[1], before)


def test_it_climbs_an_objective_that_has_no_gradient():
    problem = qctrl.Problem(time=COARSE, objective=WholeNumbers())
    assert qctrl.optimize(problem, "cma", generations=80).score >= 40  # No control gives 21.


def test_a_single_variable():
    problem = qctrl.Problem(system=qctrl.Qubit(controls=["z"]), time={"dt": 5, "total": 5})
    best = qctrl.optimize(problem, "grape").qfi
    assert qctrl.optimize(problem, "cma", generations=50).qfi == pytest.approx(best, rel=1e-2)


def test_the_stop_reason_tells_convergence_from_the_generation_limit():
    problem = qctrl.Problem(time={"dt": 1, "total": 1})
    assert qctrl.optimize(problem, "cma", rounds=1).stop_reason == "converged"
    assert qctrl.optimize(problem, "cma", generations=2).stop_reason == "generation limit"
