import json
from pathlib import Path

import numpy as np
import pytest
import qutip

import qctrl
from tests import reference
from tests.budgets import BRIEF

TWO_SPINS = """\
# Two spins — naïve model
defaults: [base_custom]
drift: "0.2*ZZ"
parameters:
  omega: {value: 1.0, generator: "0.5*ZI + 0.5*IZ"}
controls: {x1: XI, x2: IX}
probe: [1, 0, 0, 1]
"""


def two_spins(**changes):
    fields = {
        "parameters": {"omega": {"value": 1, "generator": "0.5*ZI + 0.5*IZ"}},
        "controls": {"x1": "XI"},
    }
    return qctrl.CustomSystem(**{**fields, "probe": [1, 0, 0, 1], **changes})


@pytest.mark.slow
@pytest.mark.parametrize("levels", [3, 16])
def test_a_random_system_from_qutip_objects_matches_qutip(levels):
    drift, first, second, control = (
        qutip.rand_herm(levels, density=1, seed=seed) for seed in range(4)
    )
    jump, probe = qutip.rand_unitary(levels, seed=4) * drift, qutip.rand_dm(levels, rank=2, seed=5)
    system = qctrl.CustomSystem(
        drift=drift,
        parameters={
            "a": {"value": 0.3, "generator": first},
            "b": {"value": -1, "generator": second.full()},
        },
        controls={"c": control},
        probe=probe,
    )
    noise = qctrl.CustomNoise(jumps=[qctrl.Jump(operator=jump, rate=0.05)])
    problem = qctrl.Problem(
        system=system, noise=noise, objective="qfim", time={"dt": 0.5, "total": 1}
    )
    pulse = np.array([[0.7], [-1.5]])
    derivatives = [qutip.liouvillian(first), qutip.liouvillian(second)]
    evolved = reference.evolve(
        drift + 0.3 * first - second, derivatives, [control], [0.05**0.5 * jump], probe, pulse, 0.5
    )
    assert qctrl.evaluate(problem, pulse).qfim == pytest.approx(reference.qfim(*evolved), rel=1e-8)
    assert qctrl.Problem(**json.loads(json.dumps(problem.spec()))).spec() == problem.spec()


@pytest.mark.slow
def test_grape_reaches_the_optimum_for_a_vector_field():
    result = qctrl.optimize(qctrl.load_problem("experiment=vector_field"))
    assert result.objective_value == pytest.approx(3 / (4 * 5**2), rel=0.005)


@pytest.mark.slow
def test_nv_center_without_control_and_with_grape():
    problem = qctrl.load_problem("experiment=nv_center")
    assert qctrl.evaluate(problem).objective_value == pytest.approx(0.00403497, rel=2e-6)
    assert qctrl.optimize(problem).objective_value <= 0.001933


def test_ppo_beats_no_control_for_several_parameters():
    result = qctrl.optimize(
        qctrl.load_problem("experiment=vector_field"), "a3c_ppo", epochs=40, workers=1, episodes=32
    )
    assert result.objective_value < 0.7 * result.objective_no_control


@pytest.mark.parametrize("algo", BRIEF)
def test_every_algorithm_runs_on_two_spins_with_shaped_pulses(algo):
    problem = qctrl.Problem(system=two_spins(), pulse="gaussian", time={"dt": 0.5, "total": 1})
    result = qctrl.optimize(problem, algo, **BRIEF[algo])
    assert 0 < result.qfi <= result.qfi_bound <= 4


def test_the_probe_is_optimised_with_the_pulse():
    system = two_spins(probe=[1, 0, 0, 0])
    problem = qctrl.Problem(
        system=system, noise="none", pulse=qctrl.Square(max_amplitude=0), time={"dt": 1, "total": 3}
    )
    result = qctrl.optimize(problem, optimize_probe=True, starts=8, rounds=1)
    assert result.qfi == pytest.approx(4 * 3**2, rel=1e-6)
    assert result.qfi_no_control == pytest.approx(0, abs=1e-9)
    assert np.diag(result.problem.dynamics.probe).real == pytest.approx([0.5, 0, 0, 0.5], abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": "ZZ + 1j*XI"}, r"system.drift=.* must be Hermitian"),
        ({"drift": "Z"}, "system.drift has 2 levels, but the system has 4"),
        ({"drift": "Z + ZZ"}, "mixes operators of 2 and 4 levels"),
        ({"drift": "Z" * 40}, "the limit is 1,024"),
        ({"drift": np.broadcast_to(0.0, (10**5, 10**5))}, "the limit is 1,024"),
        ({"drift": "__import__('os').getcwd()"}, "may hold only numbers"),
        ({"drift": "9**9**9*ZZ"}, "finite"),
        ({"drift": [[1, 0], [0]]}, "rows of equal length"),
        ({"drift": "absent.npy"}, "cannot be read"),
        ({"controls": {"x": "II"}}, "system.controls.x is a multiple of the identity"),
        (
            {"parameters": {"w": {"value": 1, "generator": [[0, 1], [0, 0]]}}},
            "system.parameters.w.generator=.* Hermitian",
        ),
    ],
)
def test_a_wrong_operator_is_refused_by_name(changes, message):
    with pytest.raises(qctrl.InputError, match=message):
        two_spins(**changes)


def test_a_pickle_in_an_npy_file_is_not_loaded(tmp_path):
    np.save(tmp_path / "drift.npy", np.array([{"a": 1}], dtype=object))
    with pytest.raises(qctrl.InputError, match="pickles are not loaded"):
        two_spins(drift=tmp_path / "drift.npy")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_users_yaml_file_as_windows_saves_it(workdir, encoding):
    for group in ("system", "noise"):
        Path("my_conf", group).mkdir(parents=True)
    Path("my_conf/system/mine.yaml").write_text(TWO_SPINS, encoding, newline="\r\n")
    # Named like a built-in, which it replaces.
    jumps = "defaults: [base_custom]\njumps:\n\t- {operator: jump.npy, rate: 5e-2}\n"
    Path("my_conf/noise/emission.yaml").write_text(jumps, encoding, newline="\r\n")
    np.save("my_conf/noise/jump.npy", np.diag([1, 1, -1, -1]))
    problem = qctrl.load_problem("system=mine", "noise=emission", config_dir="my_conf")
    # The coherence of the Bell state turns at 2ω and decays at twice the rate.
    assert qctrl.evaluate(problem).qfi == pytest.approx(400 * np.exp(-2), rel=1e-9)


@pytest.mark.slow
def test_what_does_not_apply_to_several_parameters_is_left_out_or_refused(qctrl_cli, summary):
    saved = summary("experiment=vector_field task=evaluate")
    assert np.shape(saved["qfim"]) == (3, 3)
    assert not {"qfi", "window", "qfi_bound", "measurement"} & set(saved)
    for argument in (
        "objective=robust",
        "objective=qfi",
        "algo=conditioned",
        "task=estimate",
        "window.half_width=0.1",
    ):
        assert (
            "needs one unknown parameter"
            in qctrl_cli("experiment=vector_field", argument, status=2).err
        )
    assert "acts on qubits" in qctrl_cli("system=nv_center objective=qfim", status=2).err
