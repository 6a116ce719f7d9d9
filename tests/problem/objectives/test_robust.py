import pytest

import qctrl
from tests.reference import COARSE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "known"),
    [
        (["experiment=dephasing_coarse"], 3.547),
        (["experiment=emission_coarse"], 4.125),
        (["experiment=dephasing_coarse", "system.controls=[x,y]"], 2.788),
    ],
)
def test_grape_finds_the_best_pulse_for_the_window(overrides, known):
    result = qctrl.optimize(qctrl.load_problem(*overrides, "objective=robust"))
    assert result.window.mean >= 0.995 * known
    assert result.objective_value == pytest.approx(result.window.mean * result.problem.time.total)


def test_the_worst_case_option_raises_the_minimum():
    mean, worst = (
        qctrl.optimize(
            qctrl.Problem(time=COARSE, objective={"name": "robust", "worst_case": flag}),
            starts=16,
            rounds=1,
        )
        for flag in (False, True)
    )
    assert (
        worst.score == worst.objective_value == pytest.approx(10 * worst.window.qfi_per_time.min())
    )
    assert worst.window.qfi_per_time.min() > mean.window.qfi_per_time.min()
