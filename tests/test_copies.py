import copy
import pickle

import numpy as np
import pytest

import qctrl
from qctrl.problem.sequences import baseline_sequences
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
    environment = qctrl.gym_environment(qctrl.Problem(time=COARSE))
    action = np.full(3, 0.3)
    environment.reset()
    environment.step(action)
    twin = duplicate(environment)
    assert twin.step(action)[1] == environment.step(action)[1]


def test_the_baseline_sequences_are_kept_with_a_problem_and_not_with_its_copies():
    problem = qctrl.Problem(noise=qctrl.Static(sigma=0.1), time={"dt": 1, "total": 2})
    best = baseline_sequences(problem)[0]
    assert baseline_sequences(problem)[0] is best
    assert baseline_sequences(problem.model_copy(update={"noise": qctrl.Dephasing()})) == []


def test_a_copy_with_other_fields_forgets_what_the_original_worked_out():
    problem = qctrl.Problem(time=COARSE)
    assert qctrl.evaluate(problem).qfi < 22
    quiet = problem.model_copy(update={"noise": qctrl.Dephasing(gamma=0)})
    assert qctrl.evaluate(quiet).qfi == pytest.approx(100)
