"""Systems with many levels, through the public interface."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import qutip
from scipy import sparse

import qctrl
from tests import reference
from tests.budgets import BRIEF
from tests.engine.problems import SHORT, chain, losses, spin
from tests.reference import chain_pulse, slope_along


@pytest.mark.parametrize(
    ("spins", "gamma", "expected"),
    [
        (4, 0, 371.76706679),
        (6, 0, 553.67876801),
        (10, 0, 917.50134882),
        (4, 0.02, 253.91070524),
        (6, 0.02, 378.71027917),
    ],
)
def test_an_ising_chain_has_its_known_value_and_gradient(spins, gamma, expected):
    problem = chain(spins, gamma)
    pulse = chain_pulse()
    score, gradient = qctrl.score_and_gradient(problem, pulse)
    assert score == pytest.approx(expected, rel=1e-9)
    direction = np.random.default_rng(0).normal(size=pulse.shape)
    slope = slope_along(lambda p: qctrl.evaluate(problem, p).qfi, pulse, direction, 1e-3)
    assert np.sum(gradient * direction) == pytest.approx(slope, rel=1e-7)


@pytest.mark.parametrize(("spins", "gamma"), [(3, 0.05), (6, 0.01), (10, 0)])
def test_a_ghz_probe_follows_its_closed_form(spins, gamma):
    levels = 2**spins
    probe = f"basis({levels}, 0) + basis({levels}, {levels - 1})"
    problem = chain(spins, gamma, time=SHORT)
    result = qctrl.evaluate(problem.replace(system=problem.system.replace(drift=None, probe=probe)))
    t = np.array([0.2, 0.4, 0.6])
    assert result.qfi_trajectory == pytest.approx((spins * t) ** 2 * np.exp(-2 * spins * gamma * t))


@pytest.mark.parametrize(("j", "shape"), [(2, "square"), (5, "square"), (4.5, "gaussian")])
def test_a_lossy_spin_with_three_unknowns_matches_qutip(j, shape):
    problem = spin(
        j, noise=losses(j), pulse=shape, objective="qfim", unknowns=["omega", "loss", "drift"]
    )
    pulse = np.random.default_rng(0).uniform(*problem.bounds, (3, len(problem.columns)))
    x, y, z = qutip.jmat(j)
    lower = x - 1j * y
    derivatives = [qutip.liouvillian(z), *map(qutip.lindblad_dissipator, (lower, z))]
    evolved = reference.evolve(
        z + 0.05 * z * z,
        derivatives,
        [x, y],
        [0.1 * lower, 0.02**0.5 * z],
        qutip.spin_coherent(j, 1, 0.3).proj(),
        pulse,
        0.2,
        reference.gaussian if shape == "gaussian" else None,
    )
    result = qctrl.evaluate(problem, pulse)
    tolerance = 1e-9 if shape == "square" else 1e-6
    assert result.state == pytest.approx(evolved[0], abs=tolerance)
    assert result.qfim[0] == pytest.approx(reference.qfim(*evolved)[0], rel=100 * tolerance)


class Purity(qctrl.Objective):
    """A plugin that leans on the released coordinates: |r|² + |∂r|²."""

    def information_and_cotangent(self, problem, states):
        assert states.dtype == float
        assert states.shape[1:] == (1, 2, problem.system.levels**2 - 1)
        return (states**2).sum(axis=(1, 2, 3)), 2 * states


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("j", [1, 9])
@pytest.mark.parametrize("objective", ["qfi", "robust", "cfi", "plugin"])
def test_each_objective_has_its_gradient_on_kets_and_on_matrices(objective, j, noisy):
    special = {
        "cfi": {"name": "cfi", "povm": f"Jx({j})", "readout_error": 0.01},
        "plugin": Purity(),
    }
    problem = spin(j, objective=special.get(objective, objective), window={"points": 3})
    problem = problem.replace(noise=losses(j)) if noisy else problem
    pulse, direction = np.random.default_rng(0).normal(size=(2, 3, 2))
    score, gradient = qctrl.score_and_gradient(problem, pulse)
    slope = slope_along(lambda p: qctrl.evaluate(problem, p).score, pulse, direction, 1e-3)
    assert np.sum(gradient * direction) == pytest.approx(slope, rel=1e-5)
    if not noisy:  # A trace of noise takes the other way through the engine.
        faint = qctrl.CustomNoise(jumps=[{"operator": f"Jz({j})", "rate": 1e-16}])
        assert qctrl.evaluate(problem.replace(noise=faint), pulse).score == pytest.approx(score)


def test_a_mixed_probe_needs_no_jumps_to_have_many_levels():
    problem = spin(33)
    kets = [qutip.spin_coherent(33, theta, 0) for theta in (1, 2.5)]
    probes = [*kets, 0.3 * kets[0].proj() + 0.7 * kets[1].proj()]
    first, second, mixed = (
        qctrl.evaluate(problem.replace(system=problem.system.replace(probe=probe)), np.ones((3, 2)))
        for probe in probes
    )
    assert mixed.state == pytest.approx(0.3 * first.state + 0.7 * second.state, abs=1e-12)
    assert mixed.qfi == pytest.approx(0.3 * first.qfi + 0.7 * second.qfi, rel=1e-6)


@pytest.mark.parametrize("j", [10, 50])
def test_the_measurement_of_a_large_ket_attains_its_qfi(j):
    problem = spin(j)
    pulse = np.ones((3, 2))
    result = qctrl.evaluate(problem, pulse)
    effects = result.measurement.effects
    assert effects.sum(axis=0) == pytest.approx(np.eye(2 * j + 1), abs=1e-12)
    povm = {"basis": result.measurement.basis} if j == 10 else effects
    measured = qctrl.evaluate(problem.replace(objective={"name": "cfi", "povm": povm}), pulse)
    assert measured.objective_value == pytest.approx(result.qfi)


@pytest.mark.slow
@pytest.mark.parametrize("algo", BRIEF)
@pytest.mark.parametrize("noisy", [False, True])
def test_every_algorithm_runs_on_many_levels(algo, noisy):
    j = 8.5 if noisy else 40
    problem = spin(
        j,
        noise=losses(j) if noisy else "none",
        time={"dt": 0.05, "total": 0.1},
        window={"points": 2},
    )
    result = qctrl.optimize(problem, algo, **BRIEF[algo])
    assert result.qfi > 0.9 * result.qfi_no_control
    assert result.window.mean > 0


def test_the_probe_of_a_large_ket_is_optimised():
    problem = spin(10, pulse=qctrl.Square(max_amplitude=0))
    result = qctrl.optimize(problem, optimize_probe=True, starts=8, rounds=1)
    assert result.qfi == pytest.approx((20 * 0.6) ** 2, rel=1e-6)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_grape_squeezes_forty_spins(seed):
    result = qctrl.optimize(qctrl.load_problem("experiment=spin_squeezing"), seed=seed)
    assert (result.qfi_no_control, result.qfi_bound) == pytest.approx((4000, 160_000))
    assert result.qfi > 0.99 * 96_018


@pytest.mark.slow
def test_ppo_squeezes_them_too():
    problem = qctrl.load_problem("experiment=spin_squeezing")
    assert qctrl.optimize(problem, "a3c_ppo", epochs=100, episodes=32, workers=1).qfi > 4 * 4000


@pytest.mark.slow
def test_a_thousand_levels_are_stored_whole_and_small(qctrl_cli):
    problem = chain(10, 0, time=SHORT, window={"points": 2})
    result = qctrl.evaluate(problem, chain_pulse(3))
    qctrl.save_result("run", result)
    assert Path("run/result.json").stat().st_size < 150_000
    assert qctrl.load_result("run").problem == problem
    qctrl_cli("task=export task.run=run task.sample_rate=5 hydra.run.dir=export")
    assert json.loads(Path("run/result.json").read_text())["qfi"] == qctrl.load_result("run").qfi


@pytest.mark.slow
def test_dense_operators_of_many_levels_come_back_from_every_file(qctrl_cli):
    drift = qutip.rand_herm(100, density=1, seed=0).full()
    np.save("drift.npy", drift)
    job = "experiment=spin_squeezing system.drift=drift.npy time.total=0.4 window.points=2"
    job += " system.parameters.omega.generator='num(100)' system.probe='coherent(100,2)'"
    job += " system.controls.x='Jx(49.5)' system.controls.y='Jy(49.5)' tracking.enabled=false"
    sweep = "-m algo=a3c algo.epochs=1 algo.workers=1 hydra.sweep.dir=sweep"
    qctrl_cli(sweep, job)
    assert "skipped" in qctrl_cli("resume=sweep").out
    assert Path("sweep/0/config.yaml").stat().st_size < 5000
    for problem in (qctrl.load_result("sweep/0").problem, qctrl.load_policy("sweep/0").problem):
        assert np.array_equal(problem.at(0).dynamics.hamiltonian, drift)
    Path("sweep/0/matrices.safetensors").unlink()
    with pytest.raises(qctrl.InputError, match=r"matrices\.safetensors"):
        qctrl.load_result("sweep/0")


@pytest.mark.slow
def test_memory_follows_the_sparsity():
    problem = chain(10, 0)
    qctrl.score_and_gradient(problem, chain_pulse())
    tracemalloc.start()
    qctrl.score_and_gradient(problem, chain_pulse())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * 16 * 1024**2  # Three dense operators; the generator alone would be 10⁶.


@pytest.mark.slow
def test_a_costly_bound_is_left_out_and_says_so(qctrl_cli, summary):
    Path("conf/system").mkdir(parents=True)
    Path("conf/system/big.yaml").write_text(
        "defaults: [base_custom]\nparameters: {w: {value: 1, generator: ZIIII}}\n"
        "controls: {x: XIIII}\nprobe: coherent(32, 1)\n"
    )
    job = "--config-dir conf system=big task=evaluate time=coarse time.total=1 window.points=2"
    assert "left out: too costly" in qctrl_cli(job, "tracking.enabled=false").out
    assert "qfi_bound" not in (saved := summary(job))
    assert "too costly" in saved["qfi_bound_left_out"]
    assert summary(job, "noise=none")["qfi_bound"] == pytest.approx(4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: chain(7, 0.1), "128 levels; the limit is 64 with jumps"),
        (lambda: spin(512), "1,025 levels; the limit is 1,024"),
        (lambda: spin(1e15), "the limit is 1,024"),
        (lambda: qctrl.Jump(operator=sparse.eye(10**7), rate=1), "the limit is 1,024"),
        (lambda: qctrl.Jump(operator="(((Jx(500)**15)**15)**15)**15", rate=1), "too much work"),
        (lambda: qctrl.Estimator(spin(40)), "measurements for at most 64"),
    ],
)
def test_past_the_limits_is_refused(build, message):
    with pytest.raises(qctrl.InputError, match=message):
        build()
