"""`system=spins` against the full space of 2^N levels, and against `qutip.piqs`."""

import math
from functools import partial, reduce
from pathlib import Path

import numpy as np
import pytest
import qutip
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import qctrl
from qctrl.model import spaces
from qctrl.quantum import spins as spin_basis
from qctrl.quantum.blocks import blocks_of_size, spin_blocks
from tests import reference
from tests.combinations.solver import quantum_fisher_matrix
from tests.piqs import PULSE, Piqs
from tests.processes import read_result

X, Y, Z = (pauli().full() for pauli in (qutip.sigmax, qutip.sigmay, qutip.sigmaz))
kron = partial(sparse.kron, format="csr")
SHORT = {"dt": 0.4, "total": 1.6}


def on_each(operator, spins):
    one = sparse.identity(2)
    return [
        reduce(kron, [operator if n == k else one for n in range(spins)], 1).tocsr()
        for k in range(spins)
    ]


def full_space(spins, drift, local, collective, pulse, dt):
    """Return ρ and ∂ρ/∂ω from all spins along x. `drift` and `collective` take (Jx, Jy, Jz)."""
    jx, jy, jz = total = [sum(on_each(pauli / 2, spins)) for pauli in (X, Y, Z)]
    one = sparse.identity(2**spins)

    def commutator(hamiltonian):
        return -1j * (kron(hamiltonian, one) - kron(one, hamiltonian.T))

    constant = commutator(jz + drift(*total))
    for jump in [each for one in local for each in on_each(one, spins)] + collective(*total):
        loss = jump.conj().T @ jump / 2
        constant += kron(jump, jump.conj()) - kron(loss, one) - kron(one, loss.T)
    state = np.append(np.full(4**spins, 0.5**spins, complex), np.zeros(4**spins))
    for ux, uy in pulse:
        generator = constant + commutator(ux * jx + uy * jy)
        both = sparse.bmat([[generator, None], [commutator(jz), generator]], format="csr")
        state = expm_multiply(dt * both, state)
    return state.reshape(2, 2**spins, 2**spins)


def random_pulse(problem, seed=0):
    pulse = problem.no_control()
    pulse[:, :2] = np.random.default_rng(seed).normal(size=(len(pulse), 2))
    return pulse


@pytest.mark.parametrize("spins", range(1, 8))
def test_local_and_collective_noise_match_the_full_space(spins):
    noise = (
        qctrl.Dephasing(gamma=0.11, theta=1.0, phi=0.4)
        + qctrl.Emission(gamma_plus=0.07, gamma_minus=0.03)
        + qctrl.CustomNoise(jumps=[{"operator": "Jm + 0.3*Jz", "rate": 0.02}])
    )
    system = qctrl.Spins(spins=spins, drift="0.3*Jz**2 + 0.1*(Jx*Jy + Jy*Jx) + 0.2*Jx")
    problem = qctrl.Problem(system=system, noise=noise, time=SHORT)
    pulse = random_pulse(problem, spins)
    local = [
        reference.dephasing_jump(0.11, 1.0, 0.4).full(),
        0.07**0.5 * (X + 1j * Y) / 2,
        0.03**0.5 * (X - 1j * Y) / 2,
    ]
    rho, slope = full_space(
        spins,
        lambda x, y, z: 0.3 * z @ z + 0.1 * (x @ y + y @ x) + 0.2 * x,
        local,
        lambda x, y, z: [0.02**0.5 * (x - 1j * y + 0.3 * z)],
        pulse,
        0.4,
    )
    result = qctrl.evaluate(problem, pulse)
    assert result.qfi == pytest.approx(
        quantum_fisher_matrix(np.array([rho, slope]))[0, 0], rel=1e-9
    )
    assert result.qfi <= result.qfi_bound
    assert np.trace(result.state) == pytest.approx(1)

    # A count of the spins in |1⟩, and the best measurement, which attains F.
    ones = np.array([index.bit_count() for index in range(2**spins)])
    p, dp = (np.bincount(ones, each.diagonal().real) for each in (rho, slope))
    counted = problem.replace(objective={"name": "cfi", "povm": "Jz"})
    assert qctrl.evaluate(counted, pulse).objective_value == pytest.approx(np.sum(dp**2 / p), 1e-9)
    p, dp = result.measurement.probabilities(result.estimates.final_state)
    assert np.sum(dp**2 / p) == pytest.approx(result.qfi, rel=1e-8)


def test_a_plugins_jump_with_a_trace_acts_on_each_spin():
    operator = np.array([[0.9, 0.2j], [0.4, 0.1 + 0.3j]])

    class Lopsided(qctrl.Noise):
        def operators(self, levels):
            return [qctrl.Jump(operator=operator, rate=0.2)]

    problem = qctrl.Problem(system=qctrl.Spins(spins=4), noise=Lopsided(), time=SHORT)
    pulse = random_pulse(problem)
    rho, slope = full_space(
        4, lambda x, y, z: 0 * z, [0.2**0.5 * operator], lambda *_: [], pulse, 0.4
    )
    score = qctrl.score_and_gradient(problem, pulse)[0]
    assert score == pytest.approx(quantum_fisher_matrix(np.array([rho, slope]))[0, 0], rel=1e-9)


@pytest.mark.parametrize(
    ("spins", "qfi"),
    [
        (4, 235.626906),
        (20, 310.01977),
        pytest.param(50, 105.36339, marks=pytest.mark.slow),
        pytest.param(100, 26.07237, marks=pytest.mark.slow),
    ],
)
def test_the_reference_values(spins, qfi):
    problem = qctrl.load_problem("experiment=noisy_spins", f"system.spins={spins}")
    assert qctrl.evaluate(problem, PULSE).qfi == pytest.approx(qfi, rel=1e-5)


@pytest.mark.parametrize("spins", [11, 16])
def test_more_spins_match_piqs(spins):
    noise = qctrl.Emission(gamma_plus=0.05, gamma_minus=0.02) + qctrl.Dephasing(gamma=0.03, theta=0)
    problem = qctrl.load_problem("experiment=noisy_spins", f"system.spins={spins}")
    expected = Piqs(spins, gamma_plus=0.05, gamma=0.03, gamma_minus=0.02).qfi(PULSE)
    assert qctrl.evaluate(problem.replace(noise=noise), PULSE).qfi == pytest.approx(expected, 1e-5)


def test_each_number_of_spins_has_a_state_size_of_its_own():
    for spins in range(7, spin_basis.MAX_SPINS + 1):
        blocks = spin_blocks(spins)
        assert blocks.slices[0] == slice(0, spins + 1)
        assert blocks_of_size(blocks.size) is blocks
        assert blocks.size < 1.4 * math.comb(spins + 3, 3)


@pytest.mark.slow
def test_92_spins_whose_coordinates_could_pass_for_a_bloch_vector():
    noise = qctrl.Dephasing(gamma=0.3, theta=0)
    problem = qctrl.Problem(
        system=qctrl.Spins(spins=92), noise=noise, time={"dt": 0.05, "total": 0.05}
    )
    qfi = qctrl.evaluate(problem, problem.no_control()).qfi
    assert qfi == pytest.approx(92 * 0.05**2 * np.exp(-2 * 0.3 * 0.05), rel=1e-8)


FEATURES = {
    "signal": {"system": {"parameters": {"b": {"value": 0.2, "generator": "cos(3*t)*Jz"}}}},
    "frequency": {"system": {"drift": "sin(nu*t)*Jz", "parameters": {"nu": {"value": 2.0}}}},
    "mixed probe": {"system": {"probe": np.diag(np.arange(8) / 28)}},
    "shaped and filtered": {"pulse": {"name": "blackman", "bandwidth": 9}},
    "rate": {"unknowns": ["gamma_1"]},
    "two unknowns": {"unknowns": ["omega", "gamma_phi"], "objective": "qfim"},
    "robust": {"objective": "robust", "window": {"points": 3}},
    "counts": {
        "objective": {"name": "cfi", "povm": "Jx", "readout_error": 0.05},
        "readout": {"photons": np.linspace(3, 1, 8)},
    },
    "prior": {"objective": {"name": "bayes", "sigma": 0.2}},
    "prior and counts": {"objective": {"name": "bayes", "povm": "Jy"}},
    "discrete noise": {"noise": qctrl.Discrete(values=[-0.3, 0.4])},
    "sampled noise": {
        "noise": qctrl.OrnsteinUhlenbeck(sigma=0.2, tau=2, operator="Jx"),
        "sampling": {"members": 4},
    },
}


@pytest.mark.parametrize("feature", FEATURES)
def test_block_coordinates_give_what_the_whole_density_matrix_gives(feature, monkeypatch):
    keys = dict(FEATURES[feature])
    system = qctrl.Spins(**{"spins": 7, "drift": "0.2*Jz**2"} | keys.pop("system", {}))
    noise = qctrl.Relaxation(t1=9, t2=5) + keys.pop("noise", qctrl.CustomNoise())
    in_blocks = qctrl.Problem(system=system, noise=noise, time=SHORT, **keys)
    pulse = random_pulse(in_blocks)
    score, gradient = qctrl.score_and_gradient(in_blocks, pulse)

    direction = np.random.default_rng(1).normal(size=pulse.shape)
    slope = reference.slope_along(
        lambda each: qctrl.score_and_gradient(in_blocks, each)[0], pulse, direction
    )
    assert np.sum(gradient * direction) == pytest.approx(slope, rel=1e-4)

    monkeypatch.setattr(spaces, "spin_blocks", lambda spins: None)
    whole = qctrl.Problem(**in_blocks.spec())
    assert whole.simulator.start.shape[-1] == 20**2 - 1 != in_blocks.simulator.start.shape[-1]
    expected_score, expected_gradient = qctrl.score_and_gradient(whole, pulse)
    assert score == pytest.approx(expected_score, rel=1e-8)
    assert gradient == pytest.approx(expected_gradient, abs=1e-7 * np.abs(gradient).max())


@pytest.mark.parametrize("spins", [3, 30, 100])
def test_the_bound_tends_to_that_of_independent_dephasing(spins):
    # Long after the coherence time, F ≤ N T/2γ (Escher et al. 2011). Early on, F ≤ N²T².
    noise = qctrl.Dephasing(gamma=2.0, theta=0)
    problem = qctrl.Problem(
        system=qctrl.Spins(spins=spins), noise=noise, time={"dt": 25, "total": 25}
    )
    bound = qctrl.Result(problem, problem.no_control()).qfi_bound
    assert bound == pytest.approx(spins * 25 / 4, rel=0.02)


def test_the_bound_for_a_signal_is_that_of_one_stronger_spin():
    def problem(system, gamma):
        return qctrl.Problem(system=system, noise=qctrl.Emission(gamma_plus=gamma), time=SHORT)

    many = qctrl.Spins(
        spins=12, drift="cos(t)*Jz**2", parameters={"b": {"value": 0, "generator": "cos(t)*Jz"}}
    )
    one = qctrl.CustomSystem(
        parameters={"b": {"value": 0, "generator": "6*cos(t)*Z"}}, controls={"x": "X"}, probe=[1, 1]
    )
    result = qctrl.evaluate(problem(many, 0.3), np.zeros((4, 2)))
    expected = qctrl.evaluate(problem(one, 12 * 0.3), np.zeros((4, 1))).qfi_bound
    assert result.qfi < result.qfi_bound == pytest.approx(expected, rel=1e-3)


def test_a_generator_that_is_no_sum_over_the_spins_has_no_bound():
    system = qctrl.Spins(spins=8, parameters={"chi": {"value": 0, "generator": "Jz**2"}})
    result = qctrl.evaluate(qctrl.Problem(system=system, time=SHORT), np.zeros((4, 2)))
    assert result.qfi_bound is None
    assert "not a sum over the spins" in result.bound_left_out


def test_a_hundred_spins_with_collective_dephasing():
    noise = qctrl.CustomNoise(jumps=[{"operator": "Jz", "rate": 1e-4}])
    ghz = "basis(101, 0) + basis(101, 100)"
    problem = qctrl.Problem(
        system=qctrl.Spins(spins=100, probe=ghz), noise=noise, time={"dt": 1, "total": 1}
    )
    assert qctrl.evaluate(problem, np.zeros((1, 2))).qfi == pytest.approx(1e4 * np.exp(-1))


@pytest.mark.parametrize("spins", [3, 8])
def test_an_optimised_probe_stays_symmetric_and_beats_the_ghz_state(spins):
    problem = qctrl.Problem(
        system=qctrl.Spins(spins=spins),
        noise=qctrl.Dephasing(gamma=0.2, theta=0),
        pulse=qctrl.Square(max_amplitude=0),
        time={"dt": 1, "total": 1},
    )
    result = qctrl.optimize(
        problem, {"name": "grape", "optimize_probe": True, "starts": 4, "rounds": 1}
    )
    assert len(result.problem.system.probe) == spins + 1
    assert spins**2 * np.exp(-0.4 * spins) < result.qfi < result.qfi_bound


def test_moving_a_rate_keeps_the_noise_on_each_spin():
    problem = qctrl.Problem(
        system=qctrl.Spins(spins=7),
        noise=qctrl.Relaxation(t1=4, t2=2),
        unknowns=["gamma_1"],
        time=SHORT,
    )
    moved = problem.at(0.3)
    assert [jump.rate for jump in moved.noise.operators(2)] == pytest.approx([0.3, 0.375])
    assert moved.dynamics.levels == problem.dynamics.levels


def test_the_baseline_for_an_ac_signal_is_a_sequence_of_collective_pulses():
    system = qctrl.Spins(spins=16, parameters={"b": {"value": 0, "generator": "cos(pi*t)*Jz"}})
    problem = qctrl.Problem(
        system=system,
        noise="emission",
        pulse=qctrl.Square(max_amplitude=30),
        time={"dt": 0.125, "total": 2},
    )
    comparison = qctrl.evaluate(problem, problem.no_control()).compare()
    assert "2 pulses" in comparison.baseline
    assert comparison.baseline_value == pytest.approx(16 * (4 / np.pi) ** 2 * np.exp(-0.2), rel=0.1)


def test_qutip_replays_the_blocks():
    problem = qctrl.Problem(system=qctrl.Spins(spins=7), time=SHORT)
    result = qctrl.evaluate(problem, random_pulse(problem))
    model = result.to_qutip()
    replay = qutip.mesolve(
        model.hamiltonian, model.probe, model.times, model.jumps, options=model.options
    )
    assert replay.final_state.full() == pytest.approx(result.state, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algo",
    [
        {"name": "grape", "iterations": 10, "starts": 2, "rounds": 1},
        {"name": "grape_paper", "iterations": 5},
        {"name": "cma", "generations": 5},
        {"name": "conditioned", "iterations": 5},
        {"name": "a3c_ppo", "epochs": 3},
        {"name": "a3c", "epochs": 3, "observation": "density"},
    ],
    ids=lambda algo: algo["name"],
)
def test_every_algorithm_improves_on_no_control_and_its_result_is_stored(algo, tmp_path):
    system = qctrl.Spins(spins=7, probe="spin_coherent(3.5, 1, 0)")
    problem = qctrl.Problem(system=system, time=SHORT, window={"points": 2})
    result = qctrl.optimize(problem, algo)
    assert result.qfi > result.qfi_no_control
    qctrl.save_result(tmp_path, result)
    assert qctrl.load_result(tmp_path).qfi == pytest.approx(result.qfi, rel=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("system.spins=101", "system.spins=101 must be at most 100"),
        ("system.spins=0", "system.spins=0"),
        ("system.controls.x=XII", "permutation symmetry"),
        ("system.drift=0.1*ZZ", "permutation symmetry"),
        ("system.drift=[[1,0],[0,-1]]", "permutation symmetry"),
        ("system.drift='cos(t)*Jz+Jx(5)'", "permutation symmetry"),
        ("system.drift=Jx*Jz", "must be Hermitian"),
        ("system.drift=Jz/N", "write the number of spins as a number"),
        ("noise.qubits=[0]", "only some of the spins"),
        ("noise=custom noise.jumps=[{operator:ZI,rate:1}]", "permutation symmetry"),
        ("noise=static noise.operator=Z", "permutation symmetry"),
        ("system.probe=[1,0,0,0]", "11 Dicke states"),
        ("objective=cfi objective.povm=ZI", "permutation symmetry"),
        ("readout.errors=0.1", "objective.povm"),
        ("objective=cfi algo.optimize_measurement=true", "with noise on each spin"),
        ("task=estimate", "give yours"),
        ("system=qubit noise=static noise.operator=Jz", "a spin j has Jx(j)"),
        ("system=qubit objective=cfi objective.povm=Jz", "a spin j has Jx(j)"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(qctrl_cli, arguments, message):
    system = "" if "system=qubit" in arguments else "system=spins"
    outcome = qctrl_cli(system, arguments, "tracking.enabled=false", status=2)
    assert message in outcome.err
    assert "Traceback" not in outcome.err


@pytest.mark.slow
def test_a_sweep_over_the_spins_plots_the_quantum_limits(qctrl_cli):
    outcome = qctrl_cli(
        "-m system=spins system.spins=2,8 task=evaluate noise.theta=0 time.dt=1 time.total=2",
        "tracking.enabled=false hydra.sweep.dir=sweep",
    )
    assert "sweep/spin_scan.png" in outcome.out
    rows = [line.split(",") for line in Path("sweep/spin_scan.csv").read_text().splitlines()[1:]]
    at_8 = {row[1]: float(row[3]) for row in rows if float(row[2]) == 8}
    assert at_8["standard quantum limit"] == pytest.approx(8 * 4)
    assert at_8["Heisenberg limit"] == pytest.approx(64 * 4)
    assert at_8["this pulse"] == pytest.approx(8 * 4 * np.exp(-0.4))
    assert at_8["bound for any control"] == pytest.approx(read_result("sweep/1")["qfi_bound"])
