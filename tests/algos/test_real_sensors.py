"""Algorithms and objectives with a changing signal, classical noise and the hardware's limits."""

import json

import numpy as np
import pytest

import qctrl
from qctrl.algos.variables import Variables
from qctrl.app import cli
from tests.budgets import BRIEF
from tests.processes import read_result

SHORT = ["experiment=nv_ac", "time.total=1", "sampling.members=32", "sampling.error=0.02"]


def short(*overrides):
    return qctrl.load_problem(*SHORT, "window.points=3", *overrides)


@pytest.mark.parametrize("algo", BRIEF)
def test_each_algorithm_keeps_to_the_hardware(algo, tmp_path):
    problem = short("pulse.zero_ends=true", "pulse.bandwidth=60")
    brief = BRIEF[algo] | ({"iterations": 6} if algo == "conditioned" else {})
    result = qctrl.optimize(problem, algo, seed=1, **brief)
    assert np.linalg.norm(result.pulse, axis=1).max() <= 10 * np.pi * (1 + 1e-12)
    assert not result.pulse[[0, -1]].any()
    assert result.qfi < result.qfi_bound
    # The reported F comes from the seed's own realisations, and not from those of the search.
    assert result.qfi == qctrl.evaluate(problem, result.pulse, seed=1).qfi
    if result.policy is not None:
        qctrl.save_result(tmp_path, result)
        assert np.array_equal(qctrl.load_policy(tmp_path).pulse(0.1), result.policy.pulse(0.1))


@pytest.mark.parametrize("objective", ["qfi", "robust", "cfi"])
def test_grape_beats_the_best_sequence(objective):
    extra = ["objective.povm=Y"] * (objective == "cfi")
    result = qctrl.optimize(short(f"objective={objective}", *extra), "grape", iterations=30)
    assert result.score > result.sequence.score


def test_a_sampled_search_resumes_to_exactly_the_same_end(tmp_path):
    options = BRIEF["grape"] | {"checkpoint": tmp_path / "checkpoint.safetensors"}

    def interrupt(event):
        if event.step > 50:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        qctrl.optimize(short(), "grape", progress=interrupt, **options)
    with pytest.raises(qctrl.InputError, match=r"pulse\.bandwidth=9"):
        qctrl.optimize(short("pulse.bandwidth=9"), "grape", **options)
    unbroken = qctrl.optimize(short(), "grape", **BRIEF["grape"])
    assert np.array_equal(qctrl.optimize(short(), "grape", **options).pulse, unbroken.pulse)


def test_the_gradient_through_a_bound_on_the_norm():
    pulse = qctrl.Square(max_amplitude=[1, 0.6, 2], max_norm=0.8, norm_controls=["x", "y"])
    problem = qctrl.Problem(pulse=pulse, time={"dt": 1, "total": 5})
    variables, random = Variables(problem, with_probe=False), np.random.default_rng(0)
    point, direction = variables.clip(4 * random.normal(size=(1, 15))), random.normal(size=15)
    pulses = variables.pulses(point)
    assert pulses == pytest.approx(problem.confined(pulses))
    assert variables.pulses(variables.pack(pulses)) == pytest.approx(pulses)
    low, (_, gradient), high = (
        variables.gradient(problem.simulator, point + h * direction) for h in (-1e-6, 0, 1e-6)
    )
    assert gradient @ direction == pytest.approx((high[0] - low[0]) / 2e-6, rel=1e-5)


def test_an_episode_ends_in_the_state_of_its_whole_pulse():
    environment = qctrl.gym_environment(short("pulse.bandwidth=20")).unwrapped
    environment.reset(seed=0)
    for action in np.random.default_rng(0).uniform(-1, 1, (20, 2)):
        info = environment.step(action)[4]
    whole = environment._environment.simulator.score(info["pulse"][None])[0]
    assert info["score"] == pytest.approx(whole, rel=5e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"kind": "cpmg", "pulses": 11}, "does not fit"), ({"kind": "xy8", "pulses": 4}, "of 8")],
)
def test_a_sequence_that_does_not_fit_is_refused(settings, message):
    with pytest.raises(qctrl.InputError, match=message):
        qctrl.optimize(short(), "sequence", **settings)


def test_what_cannot_follow_classical_noise_says_so():
    with pytest.raises(qctrl.InputError, match="classical"):
        qctrl.optimize(short(), "sequence").to_qutip()


@pytest.mark.slow
def test_dead_time_moves_the_best_sensing_time(workdir):
    # F = T² e^(−T), so F/T peaks at T = 1, and F/(T + 100) near T = 2.
    problem = ["noise.theta=0", "noise.gamma=0.5", "time.overhead=100", "time.total=1,2,3"]
    units = ["units.time=us", "units.parameter=nT", "units.parameter_scale=1000"]
    rest = ["algo=sequence", "algo.kind=ramsey", "tracking.enabled=false", "hydra.sweep.dir=scan"]
    assert cli.run(["-m", "hydra/launcher=local", *problem, *units, *rest]) == 0
    (scan,) = json.loads((workdir / "scan/time_scan.json").read_text())["scans"]
    expected = np.sqrt(102 / (4 * np.exp(-2)))
    assert scan["best_total"] == 2
    assert scan["best_sensitivity_in_units"] == [pytest.approx(expected), "nT/√Hz"]
    found = [read_result(file.parent)["sensitivity"] for file in workdir.glob("scan/*/result.json")]
    assert min(found) == pytest.approx(expected)
