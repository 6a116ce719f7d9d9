import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import qctrl
from tests.reference import COARSE


@pytest.mark.parametrize(
    "overrides", [["pulse=gaussian", "objective.slew_penalty=0.1"], ["experiment=vector_field"]]
)
def test_it_passes_the_checker_and_its_rewards_add_up_to_the_score(overrides):
    problem = qctrl.load_problem("time=coarse", *overrides)
    environment = qctrl.gym_environment(problem)
    check_env(environment, skip_render_check=True)
    environment.action_space.seed(0)
    ratios = []
    for _ in range(2):
        environment.reset()
        steps = [environment.step(environment.action_space.sample()) for _ in range(10)]
        assert [step[2] for step in steps] == [False] * 9 + [True]
        assert all(step[0] in environment.observation_space for step in steps)
        info = steps[-1][4]
        assert info["score"] == pytest.approx(
            qctrl.evaluate(problem, info["pulse"]).score, rel=1e-2
        )
        ratios.append(sum(step[1] for step in steps) / info["score"])
    assert ratios[0] == pytest.approx(ratios[1])


def test_actions_can_span_the_bounds():
    environment = qctrl.gym_environment(qctrl.Problem(time=COARSE), action_range=np.inf)
    environment.reset()
    info = [environment.step(np.array([1.0, -2.0, 0.5])) for _ in range(10)][-1][4]
    assert info["pulse"][0].tolist() == [4, -4, 2]
