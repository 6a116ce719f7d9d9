import numpy as np
import pytest

import qctrl
from tests.processes import read_result
from tests.reference import COARSE

QUICK = {"optimize_measurement": True, "starts": 16, "rounds": 1}
TWO_SPINS = qctrl.load_problem("experiment=two_spin_coupling", "objective=cfi")


@pytest.mark.slow
def test_the_documented_povm_reaches_the_bound_and_is_stored(follow_page, store):
    result = follow_page("several-parameters.md")["result"]
    assert result.objective_value == pytest.approx(0.053416, rel=5e-3)
    assert result.nagaoka_hayashi_bound == pytest.approx(result.objective_value, rel=1e-3)
    effects = result.measurement.effects
    assert effects.sum(axis=0) == pytest.approx(np.eye(4), abs=1e-9)
    assert np.linalg.eigvalsh(effects).min() > -1e-12
    again = TWO_SPINS.replace(objective={"name": "cfi", "povm": read_result("both")["measurement"]})
    assert qctrl.evaluate(again, result.pulse).score == pytest.approx(result.score)


def test_a_basis_together_with_the_probe():
    problem = TWO_SPINS.replace(time={"dt": 1, "total": 3})
    result = qctrl.optimize(problem, projective=True, optimize_probe=True, iterations=60, **QUICK)
    assert result.measurement.basis.shape == (4, 4)
    assert (
        result.nagaoka_hayashi_bound
        <= 1.0001 * result.objective_value
        < 1.3 * result.nagaoka_hayashi_bound
    )


@pytest.mark.parametrize(("errors", "share"), [(None, 1), (0.1, 0.64)])
def test_one_parameter_gets_all_that_the_readout_leaves(errors, share):
    problem = qctrl.Problem(noise="none", time={"dt": 1, "total": 3}, readout={"errors": errors})
    assert qctrl.optimize(problem, **QUICK).objective_value == pytest.approx(9 * share, rel=1e-4)


@pytest.mark.parametrize(
    ("problem", "settings", "message"),
    [
        (TWO_SPINS, {}, "objective.povm has 2 levels, but the system has 4"),
        (TWO_SPINS, QUICK | {"outcomes": 2}, "algo.outcomes=2 must be more than the 2 unknowns"),
        (qctrl.Problem(time=COARSE), {"projective": True}, "needs algo.optimize_measurement=true"),
        (qctrl.Problem(time=COARSE, objective="robust"), QUICK, "needs objective=cfi"),
    ],
)
def test_refusals(problem, settings, message):
    with pytest.raises(qctrl.InputError, match=message):
        qctrl.optimize(problem, **settings)


def test_an_interrupted_design_keeps_its_readout():
    def interrupt(event):
        raise KeyboardInterrupt

    problem = qctrl.Problem(time=COARSE, objective="cfi", readout={"photons": [0.03, 0.02]})
    with pytest.raises(KeyboardInterrupt) as caught:
        qctrl.optimize(problem, progress=interrupt, **QUICK)
    result = caught.value.result
    best = qctrl.evaluate(problem.replace(objective="qfi"), result.pulse)
    assert result.sensitivity == pytest.approx(best.sensitivity, rel=1e-3)
