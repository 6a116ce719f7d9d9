import numpy as np
import pytest

import qctrl


@pytest.mark.parametrize("total", [2 * np.pi, np.pi, 2 * np.pi + 1e-4, 1.0])
def test_an_outcome_of_probability_zero_gives_the_limit(total):
    problem = qctrl.Problem(noise="none", objective="cfi", time={"dt": total / 10, "total": total})
    score, gradient = qctrl.score_and_gradient(problem, problem.no_control())
    assert score == pytest.approx(total**2, rel=1e-4)
    assert np.isfinite(gradient).all()


def test_readout_error_follows_its_closed_form():
    objective = {"name": "cfi", "povm": ["(I+X)/2", "(I-X)/2"], "readout_error": 0.1}
    result = qctrl.evaluate(
        qctrl.Problem(noise="none", objective=objective, time={"dt": 1, "total": 2})
    )
    assert result.objective_value == pytest.approx(
        (0.8 * 2 * np.sin(2)) ** 2 / (1 - (0.8 * np.cos(2)) ** 2)
    )


@pytest.mark.parametrize(
    ("povm", "message"),
    [
        (["(I+X)/2", "(I+Z)/2"], "add up to the identity"),
        (["I+X+Z", "-X-Z"], "positive effects"),
        ([[0, 1], [0, 0]], "must be Hermitian"),
        ("ZI", "objective.povm has 4 levels"),
        ("I", "at least two outcomes"),
    ],
)
def test_an_invalid_povm_is_refused_by_name(povm, message):
    with pytest.raises(qctrl.InputError, match=message) as caught:
        qctrl.Problem(objective={"name": "cfi", "povm": povm})
    assert "objective.povm" in str(caught.value)
