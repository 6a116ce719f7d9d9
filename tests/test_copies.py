import copy
import pickle

import numpy as np
import pytest

import qctrl
from tests.reference import COARSE, FIXED_PULSE

either_way = pytest.mark.parametrize(
    "duplicate",
    [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))],  # noqa: S301 (our own)
    ids=["deepcopy", "pickle"],
)


@either_way
def test_what_has_been_used_can_be_copied(duplicate):
    result = qctrl.optimize(qctrl.Problem(time=COARSE), "a3c", epochs=2, workers=1)
    estimator = qctrl.Estimator(result.problem, FIXED_PULSE)
    estimator.propose(5)
    estimate = estimator.update([3, 2])
    assert duplicate(result).window.mean == result.window.mean
    assert duplicate(result.problem) == result.problem
    assert np.array_equal(duplicate(result.policy).pulse(0.9), result.policy.pulse(0.9))
    assert duplicate(estimator).estimate() == estimate


@either_way
def test_a_copy_of_an_environment_goes_on_by_itself(duplicate):
    environment, action = qctrl.gym_environment(qctrl.Problem(time=COARSE)), np.full(3, 0.3)
    environment.reset()
    environment.step(action)
    twin = duplicate(environment)
    assert twin.step(action)[1] == environment.step(action)[1]


def test_a_copy_with_other_fields_forgets_what_the_original_worked_out():
    problem = qctrl.Problem(time=COARSE)
    assert qctrl.evaluate(problem).qfi < 22
    quiet = problem.model_copy(update={"noise": qctrl.Dephasing(gamma=0)})
    assert qctrl.evaluate(quiet).qfi == pytest.approx(100)
