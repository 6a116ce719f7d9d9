"""Long sequences under classical noise: their values, and what their gradients cost."""

import tracemalloc

import numpy as np
import pytest

import qctrl
from qctrl.engine.propagators import checkpointing
from qctrl.problem.estimates import PulseEstimates
from tests.engine.problems import nv_ac_with_xy8


@pytest.mark.slow
@pytest.mark.parametrize(("total", "expected"), [(40, 179.678), (80, 220.90)])
def test_long_xy8_agrees_with_the_hierarchy(total, expected):
    problem, pulse = nv_ac_with_xy8(total)
    result = qctrl.evaluate(problem.replace(sampling={"error": 0.005}), pulse)
    assert abs(result.qfi - expected) < 3 * result.qfi_error < 0.015 * result.qfi


@pytest.mark.slow
def test_a_gradient_of_16_000_steps_fits_in_a_gigabyte():
    tracemalloc.start()
    try:
        score, gradient = qctrl.score_and_gradient(*nv_ac_with_xy8(800))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1e9
    assert score > 0
    assert np.isfinite(gradient).all()


def test_checkpointing_keeps_the_gradient_for_several_unknowns_in_a_signal(monkeypatch):
    system = qctrl.CustomSystem(
        drift="a*cos(nu*t)*Z",
        parameters={"a": {"value": 1}, "nu": {"value": 2}},
        controls={"x": "X"},
        probe=[1, 1],
    )
    problem = qctrl.Problem(system=system, objective="qfim", time={"dt": 0.5, "total": 3})
    pulse = np.linspace(-1, 1, 6)[:, None]
    _, expected = qctrl.score_and_gradient(problem, pulse)
    monkeypatch.setattr(checkpointing, "MAX_TAPE_BYTES", 0)
    assert qctrl.score_and_gradient(problem, pulse)[1] == pytest.approx(expected, rel=1e-9)


def test_samples_are_aligned_with_a_shot_that_is_stopped_early():
    noise = qctrl.OrnsteinUhlenbeck(sigma=1, tau=1)
    problem = qctrl.Problem(noise=noise, time={"dt": 0.5, "total": 4})
    qfi = PulseEstimates(problem, problem.no_control()[:4], seed=0).qfi
    assert abs(qfi.value - 4 * np.exp(-2 * (1 + np.exp(-2)))) < 4 * qfi.error < 0.01 * qfi.value
