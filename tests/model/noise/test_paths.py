"""The paths of each sampler have the covariances of their noise, however long the pulse."""

import numpy as np
import pytest

import qctrl
from qctrl.model.noise.gaussian_paths import GaussianPaths
from qctrl.model.noise.modes import covariances
from qctrl.model.noise.paths import TelegraphPaths


class ToneInABath(qctrl.ClassicalNoise):
    def correlation(self, lags):
        return 0.3 * np.cos(2 * lags) + np.exp(-lags / 0.5)


class UnitVectors:
    """Stands in for a random generator, so that the paths are the columns of the linear map."""

    def __init__(self, first):
        self.first = first

    def standard_normal(self, shape, dtype):
        return np.eye(*shape, k=self.first, dtype=dtype)


def filters(steps, step):
    """Return weights (filters, steps, 2) whose sum with a path is about ∫ β(t) cos(ωt) dt."""
    frequencies = np.array([0, 0.05, 0.4, 2, 2.03, 9, 20, 31])[:, None]
    times = (np.arange(steps) + 0.5) * step
    tilts = -frequencies * step / 6 * np.sin(frequencies * times)
    return step * np.stack([np.cos(frequencies * times), tilts], axis=2)


def exact_variances(blocks, weights):
    lags = np.subtract.outer(*[np.arange(len(blocks))] * 2)
    matrix = np.where((lags >= 0)[..., None, None], blocks[lags], blocks[-lags].swapaxes(2, 3))
    return np.einsum("fni,nmij,fmj->f", weights, matrix, weights, optimize=True)


@pytest.mark.parametrize(
    "noise",
    [
        qctrl.OrnsteinUhlenbeck(sigma=3.6, tau=25),
        qctrl.OrnsteinUhlenbeck(sigma=3.6, tau=2000),
        qctrl.OrnsteinUhlenbeck(sigma=3, tau=0.01),
        qctrl.SpectralLine(sigma=1, center=9, width=4),
        qctrl.Spectrum(amplitude=0.1, low=0.001, high=20),
        qctrl.Spectrum(table=[[2, 0.2], [20, 0.2]]),
        ToneInABath(),
    ],
    ids=repr,
)
def test_long_gaussian_paths_give_each_filter_its_variance(noise):
    steps, step = 700, 0.05
    blocks, _ = covariances(noise, step, steps)
    sampler = GaussianPaths(noise, blocks, step, rate=1.0, tolerance=1e-4)
    weights = filters(steps, step)
    variances = 0
    for first in range(0, sampler.dimensions, 1024):
        paths = sampler.draw(np.zeros((1024, 0)), UnitVectors(first))
        variances += np.sum(np.einsum("pni,fni->pf", paths, weights) ** 2, axis=0)
    assert variances == pytest.approx(exact_variances(blocks, weights), rel=1e-4, abs=2e-4)
    assert sampler.cost < 200 * steps


def test_aligned_paths_put_a_filter_on_their_first_coordinate():
    noise = ToneInABath()
    blocks, _ = covariances(noise, 0.05, 600)
    weights = filters(600, 0.05)[4:5]
    sampler = GaussianPaths(noise, blocks, 0.05, 1.0, 1e-4).aligned_with(weights)
    paths = sampler.draw(np.array([[1.0], [-2.0], [0.0]]), np.random.default_rng(0))
    phases = np.einsum("pni,ni->p", paths, weights[0])
    size = np.sqrt(exact_variances(blocks, weights)[0])
    assert np.abs(phases) == pytest.approx([size, 2 * size, 0], abs=1e-3 * size)


@pytest.mark.parametrize("rate", [0.2, 6, 80])
def test_telegraph_paths_have_the_covariances_of_their_correlation(rate):
    random = np.random.default_rng(0)
    sampler = TelegraphPaths(2.0, 0.1 * rate, steps=6)
    paths = sampler.draw(random.normal(size=(40_000, sampler.dimensions)), random)
    blocks, _ = covariances(qctrl.Telegraph(amplitude=2, rate=rate), 0.1, 6)
    products = paths[:, 2:, :, None] * paths[:, 2:3, None, :]
    errors = products.std(axis=0) / np.sqrt(len(paths))
    assert np.all(np.abs(products.mean(axis=0) - blocks[:4]) < 4 * errors + 1e-4)
