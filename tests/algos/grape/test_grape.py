import numpy as np
import pytest

import qctrl
from tests.reference import COARSE, FIXED_PULSE, PAPER


@pytest.mark.slow
@pytest.mark.parametrize("experiment", PAPER)
def test_defaults_reach_the_best_known_value(experiment):
    no_control, best = PAPER[experiment]
    result = qctrl.optimize(qctrl.load_problem(f"experiment={experiment}"))
    assert result.qfi_no_control / result.problem.time.total == pytest.approx(no_control, rel=1e-6)
    assert result.qfi_per_time >= 0.999 * best


@pytest.mark.parametrize("seed", [1, 2])
def test_the_search_escapes_the_optimum_that_traps_one_start(seed):
    problem = qctrl.Problem(time=COARSE)
    assert qctrl.optimize(problem, starts=1).qfi_per_time < 4.0
    assert qctrl.optimize(problem, seed=seed).qfi_per_time == pytest.approx(4.30264, rel=1e-3)


def test_paper_grape_climbs_along_the_gradient():
    problem = qctrl.Problem(time=COARSE)
    _, gradient = qctrl.score_and_gradient(problem, FIXED_PULSE)
    moved = (
        qctrl.optimize(
            problem, "grape_paper", guess=FIXED_PULSE, iterations=1, learning_rate=0.1
        ).pulse
        - FIXED_PULSE
    )
    assert moved / np.linalg.norm(moved) == pytest.approx(gradient / np.linalg.norm(gradient))
    assert qctrl.optimize(problem, "grape_paper").qfi_per_time > 3.5


@pytest.mark.parametrize("algo", ["grape", "grape_paper"])
def test_zero_iterations_return_the_guess(algo):
    result = qctrl.optimize(qctrl.Problem(time=COARSE), algo, guess=FIXED_PULSE, iterations=0)
    assert np.array_equal(result.pulse, FIXED_PULSE)
    assert result.qfi == pytest.approx(5.365338348)


def test_a_guess_outside_the_bounds_is_refused():
    with pytest.raises(qctrl.InputError, match=r"u_x=30 in step 1.*-4 to 4"):
        qctrl.optimize(qctrl.Problem(time=COARSE), guess=100 * FIXED_PULSE)


def test_lab_units_find_the_same_optimum():
    unit = 2e7
    problem = qctrl.Problem(
        system=qctrl.Qubit(omega=unit),
        noise=qctrl.Dephasing(gamma=0.1 * unit),
        pulse=qctrl.Square(max_amplitude=4 * unit),
        time={"dt": 1 / unit, "total": 10 / unit},
    )
    assert qctrl.optimize(problem).qfi_per_time * unit == pytest.approx(4.30264, rel=1e-4)


class WrongGradient(qctrl.Objective):
    """F, with a gradient that points downhill."""

    def information_and_cotangent(self, problem, states):
        values, cotangent = qctrl.Problem().objective.information_and_cotangent(problem, states)
        return values, -cotangent


@pytest.mark.slow
def test_a_failed_line_search_is_not_called_convergence():
    problem = qctrl.Problem(time=COARSE, objective=WrongGradient())
    result = qctrl.optimize(problem, guess=np.full((10, 3), 0.2), starts=2, rounds=1)
    assert result.stop_reason == "line search failed"


def test_a_search_that_is_cut_short_says_so():
    problem = qctrl.Problem(time=COARSE)
    assert qctrl.optimize(problem, starts=1, iterations=2).stop_reason == "iteration limit"
