"""`objective=bayes` against closed forms, published values, and simulated shots."""

import numpy as np
import pytest
from scipy.linalg import solve_sylvester

import qctrl
from qctrl.algos.diagnostics import SearchWarning
from tests import reference
from tests.processes import read_result

STEPS = np.arange(10)
PULSE = np.column_stack([0.3 * np.cos(STEPS), -0.2 + 0.05 * STEPS, 0.1 * (-1) ** STEPS])
COARSE = {"dt": 1, "total": 10}


def bayes(**keys):
    return {"name": "bayes", **keys}


def evaluate(pulse=None, **keys):
    problem = qctrl.Problem(**keys)
    return qctrl.evaluate(problem, problem.no_control() if pulse is None else pulse)


@pytest.mark.parametrize(("povm", "error"), [(None, 0.0373632), ("Z", 0.0393523)])
def test_the_reference_values_of_the_qubit(povm, error):
    result = evaluate(PULSE, time=COARSE, objective=bayes(sigma=0.2, povm=povm))
    assert result.objective_value == pytest.approx(error, abs=1e-7)
    assert result.van_trees_bound == pytest.approx(0.0316971, abs=1e-7)
    comparison = result.compare("objective")
    assert comparison.gain == pytest.approx(comparison.baseline_value / error, rel=1e-5)


def test_the_van_trees_bound_of_quanestimation():
    system = qctrl.CustomSystem(
        drift="pi/4*(cos(theta)*X + sin(theta)*Z)",
        parameters={"theta": {"value": 0}},
        controls={"x": "X"},
        probe=[1, 1],
    )
    result = evaluate(
        system=system, noise="none", time={"dt": 1, "total": 1}, objective=bayes(sigma=0.2)
    )
    assert result.van_trees_bound == pytest.approx(0.037088, rel=1e-4)
    # F = 2 − sin²θ, whose prior mean has a closed form.
    assert result.van_trees_bound == pytest.approx(1 / (26.5 + np.exp(-0.08) / 2), rel=1e-8)


@pytest.mark.parametrize("sigma", [1e-4, 0.05, 0.5, 20])
def test_ramsey_with_a_normal_prior(sigma):
    # The MSE is σ² − σ⁴T²W², where W = exp(−γT − σ²T²/2) is the coherence of the mean state.
    noise = qctrl.Dephasing(gamma=0.05, theta=0)
    result = evaluate(noise=noise, time={"dt": 1, "total": 3}, objective=bayes(sigma=sigma))
    coherence = np.exp(-0.15 - 4.5 * sigma**2)
    assert result.objective_value == pytest.approx(sigma**2 - 9 * sigma**4 * coherence**2, rel=1e-7)
    assert result.van_trees_bound == pytest.approx(1 / (9 * np.exp(-0.3) + sigma**-2))


@pytest.mark.parametrize("half_width", [0.01, 0.7, 30])
def test_ramsey_with_a_uniform_prior(half_width):
    result = evaluate(
        noise="none",
        time={"dt": 1, "total": 2},
        objective="bayes",
        window={"half_width": half_width},
    )
    angle = 2 * half_width
    first_moment = half_width * (np.sin(angle) - angle * np.cos(angle)) / angle**2
    assert result.objective_value == pytest.approx(half_width**2 / 3 - first_moment**2, rel=1e-8)
    assert sorted(result.outcome_estimates) == pytest.approx(
        1 + abs(first_moment) * np.array([-1, 1])
    )
    # For a constant F, the best weight function gives (1 − tanh x/x)/F, where x = w√F.
    bound = (1 - np.tanh(angle) / angle) / 4
    assert result.van_trees_bound == pytest.approx(bound, rel=1e-3)
    assert result.van_trees_bound <= min(bound * (1 + 1e-6), result.objective_value)


def test_simulated_shots_have_the_reported_error():
    result = evaluate(PULSE / 3, time=COARSE, objective=bayes(sigma=0.1))
    jumps = [reference.dephasing_jump()]
    nodes, weights = np.polynomial.hermite_e.hermegauss(16)
    error = 0.0
    for omega, weight in zip(1 + 0.1 * nodes, weights / weights.sum(), strict=True):
        rho = reference.evolve_qubit(PULSE / 3, 1.0, jumps, omega)[0]
        probabilities = np.einsum("mij,ji->m", result.measurement.effects, rho).real
        error += weight * probabilities @ (result.outcome_estimates - omega) ** 2
    assert result.objective_value == pytest.approx(error, rel=1e-7)


@pytest.mark.parametrize(("spins", "error"), [(12, 0.072010), (26, 0.036052), (64, 0.015421)])
def test_spins_along_x(spins, error):
    result = evaluate(
        system=qctrl.Spins(spins=spins),
        noise="none",
        time={"dt": 1, "total": 1},
        objective=bayes(sigma=0.7),
    )
    assert result.objective_value == pytest.approx(error, abs=1e-6)


@pytest.mark.parametrize(
    ("spins", "error"), [(12, 0.037701), pytest.param(26, 0.011035, marks=pytest.mark.slow)]
)
def test_the_best_probe(spins, error):
    problem = qctrl.Problem(
        system=qctrl.Spins(spins=spins),
        noise="none",
        pulse=qctrl.Square(max_amplitude=0),
        time={"dt": 1, "total": 1},
        objective=bayes(sigma=0.7),
    )
    algo = {"name": "grape", "optimize_probe": True, "starts": 2, "rounds": 1}
    assert qctrl.optimize(problem, algo).objective_value == pytest.approx(error, rel=1e-4)


def test_a_frequency_inside_the_hamiltonian_is_integrated_accurately():
    system = qctrl.CustomSystem(
        drift="1.5*sin(nu*t)*Z", parameters={"nu": {"value": 2}}, controls={"x": "X"}, probe=[1, 1]
    )
    result = evaluate(
        system=system, noise="none", time={"dt": 1, "total": 4}, objective=bayes(sigma=0.25)
    )
    offsets = np.linspace(-1.9, 1.9, 4001)
    weights = np.exp(-(offsets**2) / 2 / 0.25**2)
    weights /= weights.sum()
    coherences = np.exp(-3j * (1 - np.cos(4 * (2 + offsets))) / (2 + offsets))
    mean, first = (
        np.array([[w.sum(), w @ coherences], [w @ coherences.conj(), w.sum()]]) / 2
        for w in (weights, weights * offsets)
    )
    estimator = solve_sylvester(mean, mean, 2 * first)
    assert result.objective_value == pytest.approx(0.25**2 - np.trace(first @ estimator).real, 1e-6)


def test_a_state_that_jumps_across_the_prior_gives_a_warning():
    system = qctrl.CustomSystem(
        drift="(a + tanh(300*(a - 1.13)))*Z/2",
        parameters={"a": {"value": 1}},
        controls={"x": "X"},
        probe=[1, 1],
    )
    with pytest.warns(SearchWarning, match="does not change smoothly"):
        evaluate(
            system=system, noise="none", time={"dt": 1, "total": 1}, objective=bayes(sigma=0.3)
        )


@pytest.mark.parametrize("povm", [None, "Z"])
def test_the_sensitivity_is_that_of_the_measurement_at_the_prior_mean(povm):
    result = evaluate(PULSE, time=COARSE, objective=bayes(sigma=0.2, povm=povm))
    local = evaluate(PULSE, time=COARSE, objective={"name": "cfi", "povm": povm} if povm else "qfi")
    assert result.sensitivity == pytest.approx(local.sensitivity)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("objective.sigma=1e4", "objective.sigma=10000 gives a prior that is too wide"),
        ("objective.sigma=1e300", "too wide to integrate"),
        ("window.half_width=5000", "window.half_width=5000 gives a prior that is too wide"),
        ("objective.sigma=0", "objective.sigma=0"),
        ("objective.sigma=0.05 unknowns=[gamma]", "has no negative values"),
        ("unknowns=[omega,gamma]", "needs one unknown"),
        ("readout.errors=0.1", "only for a perfect detector"),
        ("objective.povm=ZZ", "objective.povm has 4 levels"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(qctrl_cli, arguments, message):
    assert message in qctrl_cli("objective=bayes", arguments, status=2).err


def test_a_prior_cannot_be_tuned():
    problem = qctrl.Problem(objective=bayes(povm="Z"))
    with pytest.raises(qctrl.InputError, match="objective=bayes cannot be tuned"):
        qctrl.Tuner(problem, problem.no_control())


@pytest.mark.slow
def test_a_run_stores_the_estimates_and_the_bound_for_its_shots(qctrl_cli):
    outcome = qctrl_cli(
        "objective=bayes objective.sigma=10kHz units.time=us noise.theta=0 time.dt=1 time.total=2",
        "task=evaluate target.shots=50 tracking.enabled=false hydra.run.dir=run",
    )
    stored = read_result("run")
    sigma = 0.02 * np.pi
    assert stored["van_trees_bound"] == pytest.approx(1 / (200 * np.exp(-0.4) + sigma**-2))
    assert np.dot(stored["outcome_probabilities"], stored["outcome_estimates"]) == pytest.approx(1)
    assert "Van Trees bound for 50 shots" in outcome.out
    assert qctrl.load_result("run").van_trees_bound == pytest.approx(stored["van_trees_bound"])
