"""Classical noise against closed forms, Kubo's hierarchy, and sampling of the tests' own."""

import numpy as np
import pytest
import qutip
from scipy.integrate import quad
from scipy.linalg import expm

import qctrl
from tests.reference import COARSE, FIXED_PULSE

BATH = qctrl.OrnsteinUhlenbeck(sigma=3.6, tau=25)
# The generators of rotations about x, y and z.
TURNS = np.array([np.cross(axis, np.eye(3)).T for axis in np.eye(3)])


def agrees(result, expected):
    assert 0 < result.qfi_error < 0.005 * expected
    return abs(result.qfi - expected) < 4 * result.qfi_error + 2e-4 * expected


def ramsey(noise, total=2.0, seed=0):
    problem = qctrl.Problem(noise=noise, time={"dt": total / 8, "total": total})
    return qctrl.evaluate(problem, problem.no_control(), seed=seed)


def ramsey_qfi(spectrum, low, high, total=2.0):
    """T² e^(−2χ), for χ = (1/2π) ∫ S |∫ e^(iωt) dt|² over ω > 0."""
    chi = quad(lambda w: spectrum(w) * (2 * np.sin(w * total / 2) / w) ** 2, low, high, limit=500)
    return total**2 * np.exp(-chi[0] / np.pi)


@pytest.mark.slow
def test_free_decay_in_each_kind_of_noise():
    assert agrees(ramsey(BATH, 0.3), 0.02816447)
    assert agrees(ramsey(qctrl.Static(sigma=0.4)), 4 * np.exp(-(0.8**2)))
    tone = qctrl.SpectralLine(sigma=0.5, center=2, width=0)
    assert agrees(ramsey(tone), 4 * np.exp(-((0.5 * np.sin(2)) ** 2)))
    pink = qctrl.Spectrum(amplitude=0.1, low=0.01, high=50)
    assert agrees(ramsey(pink), ramsey_qfi(lambda w: 0.1 / w, 0.01, 50))
    in_hertz = qctrl.Spectrum(table=[[0, 1], [1, 0]], one_sided_hz=True)
    assert agrees(ramsey(in_hertz), ramsey_qfi(lambda w: (1 - w / 2 / np.pi) / 2, 0, 2 * np.pi))


def test_noises_add_to_each_other_and_to_jumps():
    noise = qctrl.Static(sigma=0.3) + qctrl.Static(sigma=0.4) + qctrl.Dephasing(gamma=0.1, theta=0)
    assert agrees(ramsey(noise), 4 * np.exp(-1 - 0.4))


@pytest.mark.slow
def test_a_seed_repeats_and_the_error_is_the_scatter_of_seeds():
    results = [ramsey(BATH, 0.3, seed) for seed in range(24)]
    assert ramsey(BATH, 0.3, 3).qfi == results[3].qfi
    assert 0.5 < np.std([(one.qfi - 0.02816447) / one.qfi_error for one in results]) < 1.6


def hierarchy(pulse, sigma, tau, depth=30):
    """Kubo's equations for the paper's qubit with no jumps: level n holds ⟨He_n(β/σ) r⟩/√n!."""
    ladder = np.diag(np.sqrt(np.arange(1, depth)), 1)
    bath = np.kron(sigma * (ladder + ladder.T), TURNS[2])
    bath -= np.kron(np.diag(np.arange(depth) / tau), np.eye(3))
    signal, state = np.kron(np.eye(depth), TURNS[2]), np.eye(6 * depth)[0]
    for row in pulse:
        own = bath + signal + np.kron(np.eye(depth), np.tensordot(2 * row, TURNS, 1))
        state = expm(np.block([[own, 0 * own], [signal, own]])) @ state
    r, s = state[:3], state[3 * depth :][:3]
    return s @ s + (r @ s) ** 2 / (1 - r @ r)


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "tau"), [(0.4, 5), (0.7, 0.3)])
def test_strong_noise_under_finite_pulses(sigma, tau):
    problem = qctrl.Problem(noise=qctrl.OrnsteinUhlenbeck(sigma=sigma, tau=tau), time=COARSE)
    assert agrees(qctrl.evaluate(problem, FIXED_PULSE), hierarchy(FIXED_PULSE, sigma, tau))


def test_a_spin_one_with_a_spread_and_an_uncertain_drive():
    x, z = qutip.jmat(1, "x").full(), qutip.jmat(1, "z").full()
    system = qctrl.CustomSystem(
        parameters={"b": {"value": 0.3, "generator": "Sz"}}, controls={"x": "Sx"}, probe=[1, 1, 1]
    )
    noise = qctrl.Static(sigma=0.3, operator="Sz**2") + qctrl.Static(sigma=0.2, controls="x")
    problem = qctrl.Problem(system=system, noise=noise, time={"dt": 1, "total": 3})
    pulse = np.array([[0.5], [2.0], [-1.0]])

    nodes, weights = np.polynomial.hermite_e.hermegauss(16)
    spread, gain = (one.reshape(-1, 1, 1) for one in np.meshgrid(0.3 * nodes, 1 + 0.2 * nodes))

    def mean_state(b):
        kets = np.ones((3, 1)) / np.sqrt(3)
        for (u,) in pulse:
            kets = expm(-1j * (b * z + spread * z @ z + gain * u * x)) @ kets
        shares = np.outer(weights, weights).ravel() / weights.sum() ** 2
        return np.tensordot(shares, kets @ kets.conj().swapaxes(1, 2), 1)

    values, vectors = np.linalg.eigh(mean_state(0.3))
    slope = vectors.conj().T @ (mean_state(0.3001) - mean_state(0.2999)) @ vectors / 2e-4
    expected = 2 * np.sum(np.abs(slope) ** 2 / np.add.outer(values, values))
    assert agrees(qctrl.evaluate(problem, pulse), expected)

    low, high = (qctrl.score_and_gradient(problem, pulse + h)[0] for h in (-1e-5, 1e-5))
    gradient = qctrl.score_and_gradient(problem, pulse)[1]
    assert gradient.sum() == pytest.approx((high - low) / 2e-5, rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "drive_error", "expected"),
    [("xy8", 0.1, 17.8991), ("cpmg", 0.1, 1.10660), ("xy8", 0, 20.03322), ("cpmg", 0, 8.73113)],
)
def test_sequences_on_an_nv_centre_as_from_the_hierarchy(kind, drive_error, expected):
    problem = qctrl.load_problem("experiment=nv_ac").replace(
        noise=BATH + qctrl.Static(sigma=drive_error, controls=["x", "y"]), sampling={"error": 0.004}
    )
    assert agrees(qctrl.optimize(problem, "sequence", kind=kind, pulses=16), expected)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"table": [[0, 1], [2, 1], [1, 1]]},
            "sorted by rising frequency, but row 3 has 1 after 2",
        ),
        ({"table": [[0, 1], [1, -3], [2, 1]]}, "must not be negative, but is -3 at 1"),
        ({"amplitude": 1, "low": 2, "high": 1}, "must be below noise.high"),
        ({"amplitude": 1}, "needs either noise.table"),
    ],
)
def test_a_spectrum_that_cannot_be_is_refused(settings, message):
    with pytest.raises(qctrl.InputError, match=message):
        qctrl.Spectrum(**settings)


def sampled_nv_ensemble(pulse, paths, parts=4):
    """F for `nv_ensemble`, from paths that are constant over each of `parts` of a step."""
    random, length = np.random.default_rng(0), 0.05 / parts
    spread, gain, bath = random.normal(size=(3, paths)) * [[2 * np.pi], [0.1], [3.6]]
    kept, fields = np.exp(-length / 25), np.array([[-1e-4], [1e-4]])
    up, down = np.full((2, 2, paths), 0.5**0.5 + 0j)
    for index, (u, v) in enumerate(pulse.repeat(parts, axis=0)):
        x, y = u * (1 + gain), v * (1 + gain)
        z = spread + bath + fields * np.cos(2 * np.pi * (index + 0.5) * length)
        rate = np.sqrt(x**2 + y**2 + z**2)
        c, s = np.cos(rate * length / 2), -1j * np.sin(rate * length / 2) / rate
        up, down = (
            (c + s * z) * up + s * (x - 1j * y) * down,
            (c - s * z) * down + s * (x + 1j * y) * up,
        )
        bath = kept * bath + 3.6 * np.sqrt(1 - kept**2) * random.normal(size=paths)
    cross = 2 * up.conj() * down
    low, high = np.array([cross.real, cross.imag, abs(up) ** 2 - abs(down) ** 2]).mean(axis=2).T
    r, s = (low + high) / 2, (high - low) / 2e-4
    return s @ s + (r @ s) ** 2 / (1 - r @ r)


@pytest.mark.slow
def test_an_optimised_pulse_keeps_its_figure_on_paths_of_another_kind():
    problem = qctrl.load_problem("experiment=nv_ensemble", "time.total=2")
    result = qctrl.optimize(problem, "grape", iterations=30)
    assert result.qfi == pytest.approx(sampled_nv_ensemble(result.pulse, 20_000), rel=0.015)


def sensor(generator, probe):
    parameters = {"b": {"value": 0, "generator": generator}}
    return qctrl.CustomSystem(parameters=parameters, controls={"x": "X/2", "y": "Y/2"}, probe=probe)


@pytest.mark.parametrize(("sigma", "tau"), [(10, 0.02), (4, 0.1)])
def test_the_noise_time_step_follows_the_strength_of_the_noise(sigma, tau):
    problem = qctrl.Problem(
        system=qctrl.Qubit(omega=0),
        noise=qctrl.OrnsteinUhlenbeck(sigma=sigma, tau=tau, operator="X/2"),
        pulse=qctrl.Square(max_amplitude=0.5),
        time={"dt": 1, "total": 4},
        sampling={"error": 0.02},
    )
    coherence = quad(lambda s: np.exp(-((sigma * tau) ** 2) * (s / tau + np.expm1(-s / tau))), 0, 4)
    result = qctrl.evaluate(problem)
    assert abs(result.qfi - coherence[0] ** 2) < 3 * result.qfi_error < 0.06 * result.qfi


@pytest.mark.slow
def test_the_noise_time_step_follows_a_pulse_beyond_the_bounds():
    problem = qctrl.Problem(
        system=sensor("X/2", [1, 0]),
        noise=qctrl.OrnsteinUhlenbeck(sigma=6, tau=0.05),
        time={"dt": 0.25, "total": 2.5},
        sampling={"error": 0.004, "members": 4096},
    )
    pulse = np.tile([30.0, 0.0], (10, 1))
    assert agrees(qctrl.evaluate(problem, pulse), 1.4526)
    assert qctrl.score_and_gradient(problem, pulse)[0] == pytest.approx(1.4526, rel=0.04)


def test_the_noise_time_step_follows_a_wide_window():
    # Far from resonance, the sensor feels the noise at the frequency of its detuning.
    problem = qctrl.Problem(
        system=qctrl.Qubit(omega=0),
        noise=qctrl.OrnsteinUhlenbeck(sigma=4, tau=0.05, operator="X/2"),
        pulse=qctrl.Square(max_amplitude=0.1),
        time={"dt": 1, "total": 2},
        window={"half_width": 40, "points": 2},
        sampling={"error": 0.005},
    )
    window = qctrl.evaluate(problem).window
    at_the_edge = qctrl.evaluate(problem.at(40))
    error = np.hypot(2 * window.mean_error, at_the_edge.qfi_error)
    assert abs(2 * window.mean - at_the_edge.qfi) < 3 * error < 0.03 * at_the_edge.qfi


@pytest.mark.slow
def test_a_window_is_sampled_until_it_is_precise():
    problem = qctrl.Problem(noise=qctrl.Static(sigma=0.5), time={"dt": 1, "total": 4})
    window = qctrl.evaluate(problem).window
    assert abs(window.mean - 4 * np.exp(-4)) < 3 * window.mean_error < 0.01 * window.mean


@pytest.mark.slow
def test_an_error_above_the_one_asked_for_gets_a_warning():
    with pytest.warns(UserWarning, match=r"short of sampling\.error=0\.002") as caught:
        result = ramsey(qctrl.Static(sigma=1.8))
    assert result.qfi_error > 0.002 * result.qfi
    assert len(caught) == 1


@pytest.mark.parametrize("gamma", [1e-5, 1e-4])
def test_weak_noise_beside_a_small_unknown_rate(gamma):
    # F = T² W²/(1 − W²) for the coherence W, so here the little that the noise removes is crucial.
    noise = qctrl.Dephasing(gamma=gamma, theta=0) + qctrl.OrnsteinUhlenbeck(sigma=0.003, tau=1)
    problem = qctrl.Problem(noise=noise, unknowns="gamma", time={"dt": 1, "total": 4})
    expected = 16 / np.expm1(8 * gamma + 2 * 0.003**2 * (3 + np.exp(-4)))
    assert agrees(qctrl.evaluate(problem), expected)
    score, _ = qctrl.score_and_gradient(problem, problem.no_control())
    assert score == pytest.approx(expected, rel=0.01)
