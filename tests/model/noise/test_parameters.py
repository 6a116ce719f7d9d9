"""The strength of a classical noise, or a rate, as the unknown."""

import numpy as np
import pytest

import qctrl
from tests.model.noise.test_classical import agrees
from tests.model.noise.test_non_gaussian import telegraph_coherence

TIME = {"dt": 0.5, "total": 2}
LINE = qctrl.SpectralLine(sigma=0.5, center=2, width=0)


def information(coherence, value):
    """F = (∂W)²/(1 − W²), for the coherence W as a function of the unknown."""
    slope = (coherence(value + 1e-6) - coherence(value - 1e-6)) / 2e-6
    return slope**2 / (1 - coherence(value) ** 2)


@pytest.mark.parametrize(
    "others", [[], [qctrl.Dephasing(gamma=0.1, theta=0)]], ids=["pure", "jumps"]
)
@pytest.mark.parametrize(
    ("noise", "name", "coherence"),
    [
        (LINE, "spectral_line.sigma", lambda s: np.exp(-((s * np.sin(2)) ** 2) / 2)),
        (qctrl.Static(sigma=0.5, label="spread"), "spread.sigma", lambda s: np.exp(-2 * s**2)),
        (
            qctrl.Telegraph(amplitude=0.5, rate=1),
            "telegraph.amplitude",
            lambda v: telegraph_coherence(v, 1, 2),
        ),
        (
            qctrl.Spectrum(amplitude=0.5, exponent=0, low=1e-6, high=0.01),
            "spectrum.amplitude",
            lambda a: np.exp(-2 * a * 0.01 / np.pi),
        ),
    ],
)
def test_the_information_about_a_strength_has_its_closed_form(noise, name, coherence, others):
    # The second static noise acts on the same operator, and must not be scaled with the first.
    noise = {"name": "combined", "models": [noise, qctrl.Static(sigma=0.2), *others]}
    problem = qctrl.Problem(
        noise=noise, unknowns=name, time=TIME, window={"points": 3}, sampling={"error": 0.0045}
    )
    result = qctrl.evaluate(problem)
    rest = np.exp(-0.08 - 0.2 * len(others))
    expected = [information(lambda x: rest * coherence(x), value) for value in (0.25, 0.5, 0.75)]
    assert agrees(result, expected[1])
    assert result.qfi_bound is None
    window = result.window
    assert window.omega == pytest.approx([0.25, 0.5, 0.75])
    errors = 8 * window.qfi_per_time_error + 2e-4 * np.array(expected)
    assert np.all(np.abs(2 * window.qfi_per_time - expected) < errors)
    assert problem.at(0.75).unknown_values == {name: 0.75}


def test_a_strength_and_a_frequency_are_estimated_together():
    unknowns = ["omega", "static.sigma"]
    problem = qctrl.Problem(
        noise=qctrl.Static(sigma=0.5), unknowns=unknowns, objective="qfim", time=TIME
    )
    expected = np.diag([4 * np.exp(-1), information(lambda s: np.exp(-2 * s**2), 0.5)])
    assert qctrl.evaluate(problem).qfim == pytest.approx(expected, rel=0.01, abs=0.01)


@pytest.mark.parametrize(
    ("noise", "name"),
    [
        (qctrl.Dephasing(gamma=0.3, theta=0, label="fast"), "fast.gamma"),
        (qctrl.Relaxation(t2=1 / 0.3), "relaxation.gamma_phi"),
    ],
)
def test_a_rate_is_named_by_its_model(noise, name):
    noise = noise + qctrl.Dephasing(gamma=0.1, theta=0)
    problem = qctrl.Problem(noise=noise, unknowns=name, time=TIME)
    for rate in (0.3, 0.6):
        expected = information(lambda gamma: np.exp(-2 * (gamma + 0.1)), rate)
        assert qctrl.evaluate(problem.at(rate)).qfi == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("noise", "name", "message"),
    [
        (LINE + LINE, "spectral_line.sigma", "2 models named spectral_line; give .* a `label`"),
        (LINE, "line.sigma", "must be one of the noise's parameters: spectral_line.sigma, "),
        (LINE, "spectral_line.center", "only a strength can be"),
        (qctrl.OrnsteinUhlenbeck(), "ornstein_uhlenbeck.tau", "only a strength can be"),
        (qctrl.Lorentzian(), "lorentzian.width", "of finite variance"),
        (qctrl.Static(controls="x"), "static.sigma", "acts on the controls"),
        (qctrl.Static(sigma=0), "static.sigma", "must be greater than 0"),
        (qctrl.Relaxation(t1=3), "relaxation.t1", "use relaxation.gamma_1 or relaxation.gamma_phi"),
    ],
)
def test_what_cannot_be_estimated_is_refused(noise, name, message):
    with pytest.raises(qctrl.InputError, match=message):
        qctrl.Problem(noise=noise, unknowns=name)


def test_a_label_names_one_model():
    with pytest.raises(qctrl.InputError, match=r"noise\.label=a must be given to only one"):
        qctrl.Static(label="a") + qctrl.Telegraph(label="a")
