"""The error bars of weighted, non-Gaussian and aligned samples, against closed forms."""

import numpy as np
import pytest

import qctrl
from tests.calibration.test_sampled_results import evaluate
from tests.model.noise.test_non_gaussian import telegraph_coherence
from tests.model.noise.test_parameters import information
from tests.thorough import assert_calibrated, seeds

pytestmark = pytest.mark.slow


def assert_covers(name, problem, pulse, expected, quick=60):
    results = [evaluate(problem, pulse, seed) for seed in seeds(quick=quick, thorough=400)]
    misses = np.array([abs(one.qfi - expected) / one.qfi_error for one in results])
    assert_calibrated(name, misses <= 2)
    assert misses.max() < 5


@pytest.mark.parametrize(
    ("noise", "coherence"),
    [
        (qctrl.Lorentzian(width=0.25), np.exp(-1)),
        (qctrl.Lorentzian(width=1e-4), np.exp(-4e-4)),
        (qctrl.Telegraph(amplitude=0.5, rate=1), telegraph_coherence(0.5, 1, 4)),
        (qctrl.Telegraph(amplitude=0.7, rate=1e-3), telegraph_coherence(0.7, 1e-3, 4)),
        (
            qctrl.Discrete(values=[-0.2, 0, 0.2]) + qctrl.Static(sigma=0.3),
            (1 + 2 * np.cos(0.8)) / 3 * np.exp(-0.72),
        ),
    ],
    ids=["lorentzian", "narrow lorentzian", "telegraph", "rare flips", "multiplet"],
)
def test_free_decay(noise, coherence):
    problem = qctrl.Problem(noise=noise, time={"dt": 1, "total": 4}, sampling={"error": 0.01})
    assert_covers(f"F in {noise!r}", problem, None, 16 * coherence**2)


def test_the_strength_of_a_noise():
    problem = qctrl.Problem(
        noise=qctrl.OrnsteinUhlenbeck(sigma=0.5, tau=1),
        unknowns="ornstein_uhlenbeck.sigma",
        time={"dt": 1, "total": 4},
        sampling={"error": 0.01},
    )
    expected = information(lambda sigma: np.exp(-(sigma**2) * (3 + np.exp(-4))), 0.5)
    assert_covers("F of a noise's strength", problem, None, expected)


def test_a_long_noise_that_is_drawn_by_fft_and_aligned():
    problem = qctrl.Problem(
        noise=qctrl.OrnsteinUhlenbeck(sigma=0.3, tau=0.3),
        time={"dt": 0.1, "total": 30},
        pulse={"name": "square", "max_amplitude": 0.1},
        sampling={"error": 0.02},
    )
    assert_covers("F of a long noise", problem, None, 900 * np.exp(-2 * 0.09**2 * 99), quick=40)
