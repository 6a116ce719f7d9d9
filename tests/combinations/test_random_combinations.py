"""Random combinations of all features, against a solver that shares no code with the engine."""

import warnings

import numpy as np
import pytest
import torch

import qctrl
from tests.combinations.draw import draw_case
from tests.combinations.figures import TRAPEZOID, ExactFigures
from tests.thorough import seeds

# A sampled figure may miss by this many standard errors. Calibration counts the smaller misses.
MAX_DEVIATION = 5
# The relative error of a figure that is not sampled.
TOLERANCE = 2e-5


def assert_agrees(name, value, error, exact, scale=None):
    allowed = MAX_DEVIATION * error + TOLERANCE * np.abs(exact if scale is None else scale)
    assert np.all(np.abs(value - exact) <= allowed), f"{name} is {value} ± {error}, not {exact}"


@pytest.mark.parametrize("seed", seeds(quick=40, thorough=2000))
def test_values_and_gradients_agree_with_the_reference(seed):
    case = draw_case(seed)
    print(", ".join(case.features))
    problem = case.problem()
    exact = ExactFigures(case)
    pulse = case.pulse * case.column_units
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*short of sampling.error")
        result = qctrl.evaluate(problem, pulse, seed=seed)

    assert result.state == pytest.approx(
        exact.states[0, 0], abs=0.03 if case.sensor.noises else 2e-6
    )
    scale = np.sqrt(np.outer(np.diag(exact.qfim), np.diag(exact.qfim)))
    assert_agrees("F", result.qfim, result.estimates.qfim.error, exact.qfim, scale)
    if exact.is_single:
        window = result.window
        errors = 0 if window.qfi_per_time_error is None else window.qfi_per_time_error
        assert_agrees("the window", window.qfi_per_time, errors, exact.window)
        assert_agrees("its mean", window.mean, window.mean_error, TRAPEZOID @ exact.window)
        assert result.qfi_trajectory[-1] == pytest.approx(result.qfi, rel=1e-5)
        assert result.qfi_bound is None or exact.qfim[0, 0] <= result.qfi_bound * (1 + TOLERANCE)
    if exact.is_ill_conditioned:
        return

    assert_agrees(
        "the objective", result.objective_value, result.objective_error, exact.objective_value
    )
    score_error = result.estimates.objective_information.error
    scale = exact.information + abs(exact.score)
    assert_agrees("the score", result.score, score_error, exact.score, scale)
    effects = result.measurement.effects if exact.is_single else None
    assert_agrees(
        "the sensitivity", result.sensitivity, result.sensitivity_error, exact.sensitivity(effects)
    )
    check_gradient(case, problem, exact, seed)


def check_gradient(case, problem, exact, seed):
    pulse = case.pulse * case.column_units
    gradient = qctrl.score_and_gradient(problem, pulse)[1] * case.column_units
    tensor = torch.tensor(pulse, requires_grad=True)
    qctrl.torch_score(problem, tensor).backward()
    assert tensor.grad.numpy() * case.column_units == pytest.approx(gradient, rel=1e-12, abs=0)
    direction = np.random.default_rng(seed).normal(size=pulse.shape)
    direction /= np.linalg.norm(direction)
    slope = np.sum(gradient * direction)
    scale = np.linalg.norm(gradient) + exact.information
    if not case.sensor.noises:
        assert_agrees("the gradient", slope, 0, exact.slope(direction), 5 * scale)
        return
    # The gradient is exact for one fixed ensemble, which differs from the true noise by sampling.
    assert slope == pytest.approx(exact.slope(direction), abs=0.15 * scale)
    step = 1e-6 * direction * case.column_units
    ahead, behind = qctrl.score_and_gradient(problem, [pulse + step, pulse - step])[0]
    assert_agrees("the gradient", slope, 0, (ahead - behind) / 2e-6, 5 * scale)
