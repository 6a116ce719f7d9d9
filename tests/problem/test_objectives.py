import numpy as np
import pytest
import qutip

import qctrl
from tests import reference
from tests.reference import COARSE, FIXED_PULSE, slope_along


@pytest.mark.parametrize(
    "changes",
    [
        {"objective": "robust"},
        {"objective": {"name": "robust", "worst_case": True}, "pulse": "blackman"},
        {"objective": {"name": "cfi", "povm": "Y", "readout_error": 0.05}},
        {"objective": {"name": "qfi", "energy_penalty": 0.5, "slew_penalty": 2}},
        {
            "objective": {"name": "qfim", "weights": [[1, 0.5], [0.5, 3]]},
            "unknowns": ["omega", "gamma"],
        },
        {"unknowns": ["gamma_plus"], "noise": "emission"},
    ],
)
def test_gradient_matches_finite_differences(changes):
    problem = qctrl.Problem(time=COARSE, **changes)
    direction = np.random.default_rng(0).normal(size=(10, 3))
    score, gradient = qctrl.score_and_gradient(problem, FIXED_PULSE)
    # For the worst case, the gradient is that of a smooth stand-in for the minimum.
    tolerance = 0.02 if "worst_case" in changes.get("objective", ()) else 1e-9
    assert score == pytest.approx(qctrl.evaluate(problem, FIXED_PULSE).score, rel=tolerance)
    slope = slope_along(
        lambda pulse: qctrl.score_and_gradient(problem, pulse)[0], FIXED_PULSE, direction
    )
    assert np.sum(gradient * direction) == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize(
    ("overrides", "known"),
    [
        (["experiment=dephasing_coarse"], 3.547),
        (["experiment=emission_coarse"], 4.125),
        (["experiment=dephasing_coarse", "system.controls=[x,y]"], 2.788),
    ],
)
def test_grape_finds_the_best_pulse_for_the_window(overrides, known):
    result = qctrl.optimize(qctrl.load_problem(*overrides, "objective=robust"))
    assert result.window.mean >= 0.995 * known
    assert result.objective_value == pytest.approx(result.window.mean * result.problem.time.total)


def test_the_worst_case_option_raises_the_minimum():
    mean, worst = (
        qctrl.optimize(
            qctrl.Problem(time=COARSE, objective={"name": "robust", "worst_case": flag}),
            starts=16,
            rounds=1,
        )
        for flag in (False, True)
    )
    assert (
        worst.score == worst.objective_value == pytest.approx(10 * worst.window.qfi_per_time.min())
    )
    assert worst.window.qfi_per_time.min() > mean.window.qfi_per_time.min()


@pytest.mark.parametrize("total", [2 * np.pi, np.pi, 2 * np.pi + 1e-4, 1.0])
def test_an_outcome_of_probability_zero_gives_the_limit(total):
    problem = qctrl.Problem(noise="none", objective="cfi", time={"dt": total / 10, "total": total})
    score, gradient = qctrl.score_and_gradient(problem, problem.no_control())
    assert score == pytest.approx(total**2, rel=1e-4)
    assert np.isfinite(gradient).all()


def test_readout_error_follows_its_closed_form():
    objective = {"name": "cfi", "povm": ["(I+X)/2", "(I-X)/2"], "readout_error": 0.1}
    result = qctrl.evaluate(
        qctrl.Problem(noise="none", objective=objective, time={"dt": 1, "total": 2})
    )
    assert result.objective_value == pytest.approx(
        (0.8 * 2 * np.sin(2)) ** 2 / (1 - (0.8 * np.cos(2)) ** 2)
    )


@pytest.mark.parametrize(
    ("povm", "message"),
    [
        (["(I+X)/2", "(I+Z)/2"], "add up to the identity"),
        (["I+X+Z", "-X-Z"], "positive effects"),
        ([[0, 1], [0, 0]], "must be Hermitian"),
        ("ZI", "objective.povm has 4 levels"),
        ("I", "at least two outcomes"),
    ],
)
def test_an_invalid_povm_is_refused_by_name(povm, message):
    with pytest.raises(qctrl.InputError, match=message) as caught:
        qctrl.Problem(objective={"name": "cfi", "povm": povm})
    assert "objective.povm" in str(caught.value)


def test_a_rate_and_a_frequency_together_match_qutip():
    problem = qctrl.Problem(
        noise="emission", time=COARSE, objective="qfim", unknowns=["gamma_plus", "omega"]
    )
    half_z = qutip.sigmaz() / 2
    derivatives = [qutip.lindblad_dissipator(qutip.sigmap()), qutip.liouvillian(half_z)]
    jumps = [np.sqrt(0.1) * qutip.sigmap()]
    expected = reference.qfim(
        *reference.evolve(
            half_z, derivatives, reference.PAULIS, jumps, reference.PLUS, FIXED_PULSE, 1
        )
    )
    result = qctrl.evaluate(problem, FIXED_PULSE)
    assert result.qfim == pytest.approx(expected, rel=1e-9)
    assert result.objective_value == pytest.approx(np.trace(np.linalg.inv(expected)))
    alone = qctrl.evaluate(problem.replace(unknowns="gamma_plus", objective="qfi"), FIXED_PULSE)
    assert alone.qfi == pytest.approx(expected[0, 0], rel=1e-9)
    assert alone.qfi_bound is None


def test_a_singular_matrix_names_the_combination():
    parameters = {"a": {"value": 1, "generator": "Z"}, "b": {"value": 0, "generator": "2*Z"}}
    system = qctrl.CustomSystem(parameters=parameters, controls={"x": "X"}, probe=[1, 1])
    problem = qctrl.Problem(system=system, objective="qfim", time=COARSE)
    with pytest.raises(qctrl.InputError, match=r"\+1 a -0\.5 b cannot be estimated"):
        qctrl.optimize(problem)
    assert qctrl.evaluate(problem).objective_value == np.inf


@pytest.mark.parametrize(
    ("penalty", "cost"),
    [
        ("energy_penalty", lambda u: np.sum(u**2)),
        ("slew_penalty", lambda u: np.sum(np.diff(u, axis=0) ** 2)),
    ],
)
def test_a_penalty_is_subtracted_and_tames_the_pulse(penalty, cost):
    plain = qctrl.Problem(time=COARSE)
    tamed = qctrl.optimize(
        plain.replace(objective={"name": "qfi", penalty: 20}), starts=32, rounds=1
    )
    qfi = reference.qubit_qfi(tamed.pulse, 1.0, [reference.dephasing_jump()])
    assert tamed.score == pytest.approx(qfi - 20 * cost(tamed.pulse))
    assert cost(tamed.pulse) < 0.7 * cost(qctrl.optimize(plain, starts=32, rounds=1).pulse)
