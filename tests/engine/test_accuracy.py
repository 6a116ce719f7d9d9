"""Every propagator against literal values, QuTiP and closed forms."""

import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st

import qctrl
from tests import reference
from tests.engine.forced_propagator import QUBIT_PROPAGATORS, every_propagator, simulator_using
from tests.reference import COARSE, FIXED_GAUSSIAN, FIXED_PULSE


def qfi(problem, pulse, propagator):
    return simulator_using(propagator, problem).score(np.array([pulse], float))[0]


@every_propagator
@pytest.mark.parametrize(
    ("noise", "square", "gaussian"),
    [
        ("none", 19.877075322, 74.061214759),
        (qctrl.Dephasing(), 5.365338348, 15.563622187),
        (qctrl.Dephasing(theta=1, phi=2), 6.024222194, 19.500901104),
        (qctrl.Emission(), 9.681070098, 23.919366824),
        (qctrl.Emission(gamma_minus=0.03), 4.573397313, 17.542448984),
        (qctrl.Emission(gamma_plus=0, gamma_minus=0.1), 11.033221226, 31.035363590),
    ],
)
def test_fixed_pulse_has_its_known_value(noise, square, gaussian, propagator):
    problem = qctrl.Problem(noise=noise, time=COARSE)
    assert qfi(problem, FIXED_PULSE, propagator) == pytest.approx(square, rel=1e-9)
    assert qfi(problem.replace(pulse="gaussian"), FIXED_GAUSSIAN, propagator) == pytest.approx(
        gaussian, rel=1e-6
    )


@every_propagator
@pytest.mark.parametrize("dt", [0.1, 1.0])
def test_square_pulse_at_the_bounds_matches_qutip(dt, propagator):
    pulse = np.random.default_rng(1).choice([-4.0, 4.0], (20, 3))
    problem = qctrl.Problem(
        noise=qctrl.Dephasing() + qctrl.Emission(), time={"dt": dt, "total": 20 * dt}
    )
    jumps = [reference.dephasing_jump(), np.sqrt(0.1) * qutip.sigmap()]
    assert qfi(problem, pulse, propagator) == pytest.approx(
        reference.qubit_qfi(pulse, dt, jumps), rel=1e-9
    )


@pytest.mark.parametrize(
    ("shape", "widths"),
    [("gaussian", [0.1]), ("gaussian", [2.0]), ("gaussian", [0.1, 0.3, 2.0]), ("blackman", None)],
)
def test_shaped_pulse_at_the_bounds_matches_an_ode_solver(shape, widths):
    random = np.random.default_rng(2)
    pulse = random.choice([-4.0, 4.0], (10, 3))
    if widths:
        pulse = np.hstack([pulse, random.choice(widths, (10, 3))])
    expected = reference.qubit_qfi(
        pulse, 1.0, [reference.dephasing_jump()], envelope=getattr(reference, shape)
    )
    for propagator in QUBIT_PROPAGATORS:
        assert qfi(qctrl.Problem(pulse=shape, time=COARSE), pulse, propagator) == pytest.approx(
            expected, rel=1e-6
        )


@pytest.mark.parametrize(
    ("noise", "decay"), [("none", 0.0), (qctrl.Dephasing(theta=0), 0.2), (qctrl.Emission(), 0.1)]
)
def test_whole_trajectory_without_control_follows_its_closed_form(noise, decay):
    t = np.arange(1, 101) / 10
    result = qctrl.evaluate(qctrl.Problem(noise=noise))
    assert result.qfi_trajectory == pytest.approx(t**2 * np.exp(-decay * t), rel=1e-10)


@every_propagator
def test_a_short_strong_pulse_is_not_stepped_over(propagator):
    problem = qctrl.Problem(noise="none", time={"dt": 0.01, "total": 10})
    pulse = problem.no_control()
    pulse[500, 0] = 50 * np.pi
    assert qfi(problem, pulse, propagator) == pytest.approx(0.00114377, rel=1e-5)


@every_propagator
@pytest.mark.parametrize(
    ("probe", "expected"),
    [([1, 1], 25), ("(I + 0.6*X)/2", 9), ("I/2", 0)],
    ids=["pure", "mixed", "flat"],
)
def test_pure_mixed_and_degenerate_probes(probe, expected, propagator):
    problem = qctrl.Problem(system=qctrl.Qubit(probe=probe), noise="none", time={"total": 5})
    score, gradient, _ = simulator_using(propagator, problem).gradient(problem.no_control()[None])
    assert score[0] == pytest.approx(expected, abs=1e-9)
    assert np.abs(gradient).max() < 1e-8


@pytest.mark.parametrize("shape", ["square", "gaussian"])
def test_lab_units_give_the_same_answer_rescaled(shape):
    unit = 2 * np.pi * 1e6
    plain = qctrl.Problem(pulse=shape, time=COARSE)
    lab = qctrl.Problem(
        system=qctrl.Qubit(omega=unit),
        noise=qctrl.Dephasing(gamma=0.1 * unit),
        pulse={"name": shape, "max_amplitude": 4 * unit},
        time={"dt": 1 / unit, "total": 10 / unit},
    )
    pulse = FIXED_GAUSSIAN[:, : len(plain.columns)]
    factors = np.repeat([unit, 1 / unit], 3)[: len(plain.columns)]
    expected = qctrl.evaluate(plain, pulse)
    found = qctrl.evaluate(lab, pulse * factors)
    assert found.qfi * unit**2 == pytest.approx(expected.qfi, rel=1e-9)
    assert found.window.mean * unit == pytest.approx(expected.window.mean, rel=1e-9)


def test_many_turns_in_one_step_stay_accurate():
    problem = qctrl.Problem(system=qctrl.Qubit(omega=18_000), noise="emission", time=COARSE)
    assert qctrl.evaluate(problem).qfi == pytest.approx(100 / np.e, rel=1e-9)


@given(
    seed=st.integers(0, 2**32),
    batch=st.integers(1, 19),
    shape=st.sampled_from(["square", "gaussian", "blackman"]),
    gamma=st.floats(0, 1),
)
def test_propagators_agree_on_any_batch_and_no_pulse_beats_heisenberg(seed, batch, shape, gamma):
    random = np.random.default_rng(seed)
    theta = random.uniform(0, 3)
    noise = qctrl.Dephasing(gamma=gamma, theta=theta) + qctrl.Emission(gamma_plus=gamma / 2)
    problem = qctrl.Problem(noise=noise, pulse=shape, time={"dt": 0.5, "total": 2})
    pulses = random.uniform(*problem.bounds, (batch, 4, len(problem.columns)))
    offsets = random.normal(size=(batch, 1))
    (scores, gradients, _), *others = (
        simulator_using(propagator, problem).gradient(pulses, offsets)
        for propagator in QUBIT_PROPAGATORS[: 4 if shape == "square" else 2]
    )
    for other in others:
        assert other[0] == pytest.approx(scores, rel=1e-9)
        assert other[1] == pytest.approx(gradients, rel=1e-7, abs=1e-9)
    assert np.all((scores >= 0) & (scores <= 4 + 1e-9))
    alone = qctrl.evaluate(problem.at(1 + offsets[-1, 0]), pulses[-1]).qfi
    assert scores[-1] == pytest.approx(alone, rel=1e-6)
    jumps = [reference.dephasing_jump(gamma, theta), np.sqrt(gamma / 2) * qutip.sigmap()]
    envelope = None if shape == "square" else getattr(reference, shape)
    expected = reference.qubit_qfi(pulses[-1], 0.5, jumps, 1 + offsets[-1, 0], envelope)
    assert alone == pytest.approx(expected, rel=1e-6, abs=1e-6)
