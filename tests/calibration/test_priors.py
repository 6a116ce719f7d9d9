"""The errors of the figures for a prior, under sampled noise with a closed form."""

import numpy as np
import pytest

import qctrl
from tests.thorough import assert_calibrated, seeds

pytestmark = pytest.mark.slow


def test_the_mean_squared_error_and_the_van_trees_bound():
    covered = {"the mean squared error": [], "the Van Trees bound": []}
    for seed in seeds(quick=40, thorough=400):
        noise, tau, prior = np.random.default_rng(seed).uniform([0.2, 0.3, 0.1], [0.6, 3, 0.5])
        problem = qctrl.Problem(
            noise=qctrl.OrnsteinUhlenbeck(sigma=noise, tau=tau),
            time={"dt": 1, "total": 2},
            objective={"name": "bayes", "sigma": prior},
            sampling={"error": 0.02},
        )
        result = qctrl.evaluate(problem, problem.no_control(), seed=seed)
        qfi = 4 * np.exp(-2 * noise**2 * tau**2 * (2 / tau - 1 + np.exp(-2 / tau)))
        error = prior**2 - prior**4 * qfi * np.exp(-4 * prior**2)
        bound = result.bayesian_estimation.van_trees_bound(3)
        covered["the mean squared error"].append(
            abs(result.objective_value - error) <= 2 * result.objective_error
        )
        covered["the Van Trees bound"].append(
            abs(bound.value - 1 / (3 * qfi + prior**-2)) <= 2 * bound.error
        )
    for name, hits in covered.items():
        assert_calibrated(name, hits)
