"""Priors and identical spins, in random combinations with the other features."""

import warnings
from functools import reduce

import numpy as np
import pytest
from scipy.linalg import solve_sylvester

import qctrl
from tests.combinations.draw import X, Y, Z, _Draw, draw_case
from tests.combinations.figures import ExactFigures
from tests.combinations.solver import ClassicalNoise, Sensor, final_states, ladder_of
from tests.combinations.test_random_combinations import assert_agrees, check_gradient
from tests.thorough import seeds


def exact_error(case, pulse, width, is_normal, effects):
    """Return the mean squared error by Gauss's quadrature, in the reference's units."""
    rule = np.polynomial.hermite_e.hermegauss if is_normal else np.polynomial.legendre.leggauss
    nodes, weights = rule(8)
    offsets = width * nodes
    weights = weights / weights.sum()
    states = final_states(case.sensor, case.unknowns, [(pulse, x) for x in offsets])[:, 0]
    mean, first = np.tensordot([weights, weights * offsets], states, 1)
    if effects is None:
        mean = mean + 1e-13 * np.eye(len(mean))
        reduction = np.trace(first @ solve_sylvester(mean, mean, 2 * first)).real
    else:
        probabilities, moments = np.einsum("aij,mji->am", [mean, first], effects).real
        reduction = np.sum(moments**2 / np.maximum(probabilities, 1e-13))
    return weights @ offsets**2 - reduction


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(quick=10, thorough=300))
def test_a_prior_agrees_with_the_reference(seed):
    case = draw_case(seed)
    case.unknowns = case.unknowns[:1]
    print(", ".join(case.features))
    is_normal = seed % 2
    value = case.sensor.parameters[case.unknowns[0]]
    problem = case.problem(objective="qfi", readout={}, unknowns=case.unknowns, window={})
    width = value / 8 if problem.dynamics.unknowns[0].is_noise else 0.4 / case.total
    given = case.settings["objective"]
    has_povm = case.objective == "cfi" and "readout_error" not in given
    objective = {"name": "bayes", "sigma": width / case.unit if is_normal else None}
    problem = problem.replace(
        objective=objective | {"povm": given["povm"] if has_povm else None},
        readout=case.settings.get("readout", {}) if has_povm else {},
        window={"half_width": width / case.unit},
    )
    pulse = case.pulse * case.column_units
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*short of sampling.error")
        result = qctrl.evaluate(problem, pulse, seed=seed)
    exact = exact_error(case, case.pulse, width, is_normal, case.effects if has_povm else None)
    scale = case.unit**2
    assert_agrees("the MSE", result.objective_value * scale, result.objective_error * scale, exact)
    assert result.van_trees_bound * scale <= exact * (1.01 if case.sensor.noises else 1 + 1e-5)

    direction = np.random.default_rng(seed).normal(size=pulse.shape) * case.column_units
    score, gradient = qctrl.score_and_gradient(problem, pulse)
    ahead, behind = qctrl.score_and_gradient(
        problem, [pulse + h * direction for h in (1e-5, -1e-5)]
    )[0]
    assert_agrees(
        "the gradient", np.sum(gradient * direction), 0, (ahead - behind) / 2e-5, 50 * score
    )


def draw_spins(seed):
    """Return a case of two or three spins, which the reference solves in the full space."""
    draw = _Draw(seed)
    case = draw.case
    spins = int(draw.random.integers(2, 4))
    draw.levels = 2**spins
    jx, jy, jz = (
        sum(
            reduce(np.kron, [p if n == k else np.eye(2) for n in range(spins)])
            for k in range(spins)
        )
        / 2
        for p in (X, Y, Z)
    )
    twist, omega, frequency = draw.random.uniform(0.2, 1.5, 3).tolist()
    frequency *= draw.choose("constant signal", "cosine") == "cosine"
    generator = f"cos({draw.angular(frequency)}*t)*Jz" if frequency else "Jz"
    case.settings["system"] = qctrl.Spins(
        spins=spins,
        drift=f"{twist / draw.unit!r}*Jz**2",
        parameters={"omega": {"value": draw.angular(omega), "generator": generator}},
    )
    case.settings["time"] = {"dt": draw.time(draw.dt), "total": draw.time(draw.total)}

    def hamiltonian(t, theta):
        return twist * jz @ jz + np.multiply.outer(theta["omega"] * np.cos(frequency * t), jz)

    probe = np.full((draw.levels,) * 2, 1 / draw.levels, complex)
    case.sensor = Sensor(draw.dt, probe, {"omega": omega}, hamiltonian, [jx, jy])
    draw.pulse()
    while not case.sensor.jumps or "loss" in draw.noise_names:  # A random jump is not symmetric.
        draw.noises.clear()
        draw.noise_names.clear()
        draw.jumps()
    if draw.choose("no classical noise", "discrete") == "discrete":
        values = draw.random.uniform(-0.5, 0.5, 2)
        draw.noises.append(qctrl.Discrete(values=[*map(draw.angular, values)]))
        ladder = ladder_of(values, np.full(2, 0.5))
        case.sensor.noises = [ClassicalNoise(lambda t: np.ones(1), operator=jz, ladder=ladder)]
    case.unknowns = case.settings["unknowns"] = [draw.choose("omega", "omega", *draw.noise_names)]
    case.settings["noise"] = {"name": "combined", "models": draw.noises}
    if draw.choose("qfi", "counts") == "counts":
        case.objective = "cfi"
        case.effects = np.array([np.diag(jz.diagonal() == spins / 2 - k) for k in range(spins + 1)])
        case.effects = np.tensordot(draw.readout(spins + 1).T, case.effects, 1)
        case.settings["objective"] = {"name": "cfi", "povm": "Jz"}
    return case


@pytest.mark.parametrize("seed", seeds(quick=6, thorough=200))
def test_spins_agree_with_the_reference_in_the_full_space(seed):
    case = draw_spins(seed)
    print(", ".join(case.features))
    problem = case.problem()
    exact = ExactFigures(case)
    result = qctrl.evaluate(problem, case.pulse * case.column_units)
    assert_agrees("F", result.qfi, 0, exact.qfim[0, 0])
    assert_agrees("the objective", result.objective_value, 0, exact.objective_value, result.qfi)
    assert result.qfi_bound is None or result.qfi <= result.qfi_bound
    check_gradient(case, problem, exact, seed)
