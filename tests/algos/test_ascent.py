import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from qctrl.algos.ascent import lbfgs_ascent


def ascend_a_long_valley(offset, min_progress):
    """Maximise `offset` minus Rosenbrock's function, which takes hundreds of iterations."""
    return lbfgs_ascent(
        lambda point: (offset - rosen(point), -rosen_der(point)),
        np.zeros(60),
        (-np.inf, np.inf),
        iterations=2000,
        tolerance=1e-15,
        min_progress=min_progress,
    )


def test_an_ascent_stops_once_its_relative_progress_is_slow():
    result = ascend_a_long_valley(offset=1e6, min_progress=1e-5)
    assert result.stop_reason == "slow progress"
    assert 1e6 - rosen(np.zeros(60)) < result.value < 1e6 - 1
    assert result.value == pytest.approx(1e6 - rosen(result.point), rel=1e-15)


def test_an_ascent_with_enough_progress_reaches_the_maximum():
    result = ascend_a_long_valley(offset=100, min_progress=1e-5)
    assert result.stop_reason == "converged"
    assert np.allclose(result.point, 1, atol=1e-4)
