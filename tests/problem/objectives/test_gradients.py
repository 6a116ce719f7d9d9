import numpy as np
import pytest

import qctrl
from tests.reference import COARSE, FIXED_PULSE, slope_along


@pytest.mark.parametrize(
    "changes",
    [
        {"objective": "robust"},
        {"objective": {"name": "robust", "worst_case": True}, "pulse": "blackman"},
        {"objective": {"name": "cfi", "povm": "Y", "readout_error": 0.05}},
        {"objective": {"name": "qfi", "energy_penalty": 0.5, "slew_penalty": 2}},
        {
            "objective": {"name": "qfim", "weights": [[1, 0.5], [0.5, 3]]},
            "unknowns": ["omega", "gamma"],
        },
        {"unknowns": ["gamma_plus"], "noise": "emission"},
    ],
)
def test_gradient_matches_finite_differences(changes):
    problem = qctrl.Problem(time=COARSE, **changes)
    direction = np.random.default_rng(0).normal(size=(10, 3))
    score, gradient = qctrl.score_and_gradient(problem, FIXED_PULSE)
    # For the worst case, the gradient is that of a smooth stand-in for the minimum.
    tolerance = 0.02 if "worst_case" in changes.get("objective", ()) else 1e-9
    assert score == pytest.approx(qctrl.evaluate(problem, FIXED_PULSE).score, rel=tolerance)
    slope = slope_along(
        lambda pulse: qctrl.score_and_gradient(problem, pulse)[0], FIXED_PULSE, direction
    )
    assert np.sum(gradient * direction) == pytest.approx(slope, rel=1e-5)
