"""Two standard errors of each sampled figure must hold its exact value 90% to 99% of the time."""

import warnings
from collections import defaultdict

import numpy as np
import pytest

import qctrl
from tests.combinations.draw import draw_case
from tests.combinations.figures import TRAPEZOID, ExactFigures
from tests.thorough import assert_calibrated, seeds

pytestmark = pytest.mark.slow


def evaluate(problem, pulse, seed):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*short of sampling.error")
        return qctrl.evaluate(problem, pulse, seed=seed)


def deviations(case, problem, exact, free, seed):
    """Yield the name of each figure, how far it is from its exact value, and its error."""
    result = evaluate(problem, case.pulse * case.column_units, seed)
    if not exact.is_single:
        if not exact.is_ill_conditioned:
            miss = result.objective_value - exact.objective_value
            yield "Tr W F⁻¹ or Tr W I⁻¹", miss, result.objective_error
        yield (
            "the Fisher matrix",
            (result.qfim - exact.qfim)[0, 1],
            result.estimates.qfim.error[0, 1],
        )
        return
    yield "F", result.qfi - exact.qfim[0, 0], result.qfi_error
    if case.objective != "qfi":
        miss = result.objective_value - exact.objective_value
        yield f"objective={case.objective}", miss, result.objective_error
    miss = result.sensitivity - exact.sensitivity(result.measurement.effects)
    yield "the sensitivity", miss, result.sensitivity_error
    window = result.window
    yield "the window mean", window.mean - TRAPEZOID @ exact.window, window.mean_error
    yield (
        "the window's edge",
        window.qfi_per_time[0] - exact.window[0],
        window.qfi_per_time_error[0],
    )
    if result.sequence is None and result.gain is not None:
        yield "the gain", result.gain - exact.qfim[0, 0] / free.qfim[0, 0], result.gain_error


def test_every_figure_of_random_problems():
    covered = defaultdict(list)
    for number in seeds(quick=30, thorough=150):
        case = draw_case(10_000 + number, classical_noise=True)
        if len(case.sensor.probe) > 2 and number % 4:
            continue  # Larger systems take much longer, and have the same statistics.
        problem = case.problem()
        exact = ExactFigures(case)
        free = ExactFigures(case, problem.no_control() / case.column_units)
        for seed in seeds(quick=3, thorough=10):
            for name, miss, error in deviations(case, problem, exact, free, seed):
                covered[name].append(abs(miss) <= 2 * error)
    assert len(covered) == 9
    for name, hits in covered.items():
        assert_calibrated(name, hits)


@pytest.mark.parametrize(
    ("noise", "coherence"),
    [
        (qctrl.Static(sigma=0.5), np.exp(-2)),
        (qctrl.Static(sigma=0.05), np.exp(-0.02)),
        (qctrl.OrnsteinUhlenbeck(sigma=0.5, tau=1), np.exp(-0.25 * (3 + np.exp(-4)))),
        (qctrl.SpectralLine(sigma=1, center=1, width=0), np.exp(-2 * np.sin(2) ** 2)),
    ],
    ids=["strong static", "weak static", "ornstein_uhlenbeck", "tone"],
)
def test_free_decay(noise, coherence):
    problem = qctrl.Problem(noise=noise, time={"dt": 1, "total": 4}, sampling={"error": 0.01})
    results = [evaluate(problem, None, seed) for seed in seeds(quick=60, thorough=600)]
    misses = np.array([abs(one.qfi - 16 * coherence**2) / one.qfi_error for one in results])
    assert_calibrated(f"F in {noise!r}", misses <= 2)
    assert misses.max() < 5
