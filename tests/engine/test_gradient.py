"""Gradients against finite differences, in batches and pieces, and for bad pulses."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qctrl
from qctrl.engine import batching
from tests.engine.forced_propagator import every_propagator, simulator_using
from tests.reference import COARSE, slope_along


@every_propagator
@pytest.mark.parametrize("shape", ["square", "gaussian", "blackman"])
@pytest.mark.parametrize("noise", ["none", "dephasing", "emission"])
def test_gradient_matches_finite_differences(noise, shape, propagator):
    random = np.random.default_rng(0)
    problem = qctrl.Problem(noise=noise, pulse=shape, time={"dt": 1, "total": 4})
    simulator = simulator_using(propagator, problem)
    pulse = random.uniform(*problem.bounds, (4, len(problem.columns)))
    gradient = simulator.gradient(pulse[None])[1][0]
    for column in range(len(problem.columns)):
        direction = np.zeros_like(pulse)
        direction[:, column] = random.normal(size=4)
        slope = slope_along(lambda p: simulator.score(p[None])[0], pulse, direction, 1e-4)
        assert np.sum(gradient * direction) == pytest.approx(slope, rel=1e-5, abs=1e-7)


def test_a_large_batch_worked_in_pieces_gives_the_same(monkeypatch):
    problem = qctrl.Problem(pulse="gaussian", time=COARSE)
    pulses = np.random.default_rng(0).uniform(*problem.bounds, (11, 10, 6))
    whole = qctrl.score_and_gradient(problem, pulses)
    monkeypatch.setattr(batching, "_PIECE_BYTES", 30_000)
    for found, expected in zip(qctrl.score_and_gradient(problem, pulses), whole, strict=True):
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-10)
    assert problem.simulator.score(pulses) == pytest.approx(whole[0], rel=1e-9)


@pytest.mark.parametrize(
    ("pulse", "message"),
    [
        (np.zeros((3, 10)), r"shape \(3, 10\), but must have \(10, 3\)"),
        (np.full((10, 3), np.nan), "must be finite"),
        (np.full((10, 3), 1e300), "the limit is"),
        (np.zeros((10, 3), complex), "real numbers"),
    ],
)
def test_a_bad_pulse_is_refused(pulse, message):
    for function in (qctrl.evaluate, qctrl.score_and_gradient):
        with pytest.raises(qctrl.InputError, match=message):
            function(qctrl.Problem(time=COARSE), pulse)


@given(
    seed=st.integers(0, 2**32),
    steps=st.integers(1, 19),
    shape=st.sampled_from(["square", "gaussian", "blackman"]),
)
def test_one_pulse_across_time_agrees_with_a_batch(seed, steps, shape):
    random = np.random.default_rng(seed)
    noise = random.choice(["none", "dephasing", "emission"])
    dt = random.choice([0.1, 2])
    problem = qctrl.Problem(noise=str(noise), pulse=shape, time={"dt": dt, "total": steps * dt})
    pulse = random.uniform(*problem.bounds, (steps, len(problem.columns)))
    score, gradient = qctrl.score_and_gradient(problem, pulse)
    scores, gradients = qctrl.score_and_gradient(problem, [pulse, pulse])
    tolerance = 1e-10 if shape == "square" else 1e-6
    assert score == pytest.approx(scores[1], rel=tolerance)
    assert gradient == pytest.approx(
        gradients[1], abs=30 * tolerance * max(score, np.abs(gradient).max())
    )
    assert qctrl.score_and_gradient(problem, np.asfortranarray(pulse))[0] == score


@pytest.mark.parametrize("width", [0, -1, np.nan, np.inf])
def test_a_bad_width_is_refused(width):
    with pytest.raises(qctrl.InputError, match=r"width|finite"):
        qctrl.score_and_gradient(
            qctrl.Problem(pulse="gaussian", time=COARSE), np.tile([1.0, 1, 1, 1, 1, width], (10, 1))
        )
