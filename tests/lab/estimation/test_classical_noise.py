"""The estimator and `task=estimate` under classical noise, whose states are sampled."""

import warnings

import numpy as np
import pytest

import qctrl
from qctrl.lab.estimation.adapted_time_rule import AdaptedTimeRule
from qctrl.lab.estimation.sampled_states import SamplingPlan
from qctrl.lab.estimation.simulation import simulate, simulated_lab
from qctrl.lab.estimation.whole_pulse_rule import WholePulseRule
from qctrl.problem.sampling import SamplingWarning
from tests.lab.estimation.simulated_lab import Lab, bloch_vector
from tests.processes import read_result

RAMSEY = qctrl.load_problem("experiment=ramsey", "time.total=5", "window.half_width=0.25")
NOISE = qctrl.Static(sigma=0.25, operator="(X + Z)/2")
ROUGH = RAMSEY.replace(noise=NOISE, sampling={"error": 0.5})
SHORT_AC = "experiment=nv_ac time.total=2 sampling.error=0.05 tracking.enabled=false"


def play(estimator, shots, random):
    estimate = estimator.estimate()
    while estimate.shots < shots:
        estimate = estimator.update(Lab().counts(NOISE, 0.6, estimator.propose(), random))
    return estimate


@pytest.mark.parametrize("noise", [NOISE, qctrl.OrnsteinUhlenbeck(sigma=0.4, tau=1)])
def test_the_table_is_right_within_its_errors_at_every_time_and_over_several_fringes(noise):
    problem = RAMSEY.replace(noise=noise, window={"half_width": 2}, sampling={"error": 0.02})
    table = AdaptedTimeRule(problem, problem.no_control()).table
    rows = np.arange(len(table.times))
    offsets = np.linspace(-2, 2, 9)
    exact = [[bloch_vector(noise, 0.5 + offset, t) for offset in offsets] for t in table.times]
    errors = np.linalg.norm(table.errors(rows, offsets), axis=2)[..., 1:]
    assert errors.max() < 0.005
    assert np.all(np.abs(table.states(rows, offsets)[..., 1:] - exact) < 5 * errors + 2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("adapt_time", [False, True])
def test_the_interval_stops_narrowing_at_the_error_of_the_table_with_one_warning(adapt_time):
    estimator = qctrl.Estimator(ROUGH, adapt_time=adapt_time)
    random = np.random.default_rng(0)
    play(estimator, 100, random)
    with pytest.warns(SamplingWarning, match="limits the precision") as caught:
        earlier = play(estimator, 10**6, random) if adapt_time else play(estimator, 10**8, random)
        later = estimator.update(Lab().counts(NOISE, 0.6, estimator.propose(10**13), random))
    assert len(caught) == 1
    assert later.consistent and later.interval[0] < 0.6 < later.interval[1]
    assert 0.3 < later.std / earlier.std < 3


@pytest.mark.parametrize(
    ("noise", "coherence"),
    [
        (qctrl.Lorentzian(width=0.1), np.exp(-0.5)),
        (qctrl.Discrete(values=[-0.2, 0, 0.2]), (1 + 2 * np.cos(1)) / 3),
        (qctrl.Telegraph(amplitude=0.3, rate=0.5), np.exp(-2.5) * (np.cosh(2) + 1.25 * np.sinh(2))),
    ],
    ids=["lorentzian", "discrete", "telegraph"],
)
def test_noise_that_is_not_gaussian(noise, coherence):
    estimator = qctrl.Estimator(RAMSEY.replace(noise=noise, sampling={"error": 0.03}))
    spin = coherence * np.array([np.cos(3), np.sin(3), 0])
    random = np.random.default_rng(0)
    estimate = estimator.estimate()
    while estimate.shots < 10**5:
        proposal = estimator.propose()
        first = random.binomial(proposal.shots, (1 + spin @ proposal.measurement.axis) / 2)
        estimate = estimator.update([first, proposal.shots - first])
    assert estimate.std == pytest.approx(1 / (5 * coherence * np.sqrt(estimate.shots)), rel=0.15)
    assert abs(estimate.value - 0.6) < 3.5 * estimate.std


def test_a_lower_sampling_error_gives_a_finer_table():
    def error_at(sampling_error):
        problem = ROUGH.replace(sampling={"error": sampling_error})
        table = WholePulseRule(problem, problem.no_control()).table
        return np.linalg.norm(table.errors(np.array([0]), np.zeros(1)))

    assert error_at(0.01) < error_at(0.5) / 3


@pytest.mark.slow
@pytest.mark.parametrize("adapt_time", [False, True])
def test_a_restored_estimator_goes_on_the_same_way(adapt_time, tmp_path):
    estimator = qctrl.Estimator(ROUGH, adapt_time=adapt_time)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)
        play(estimator, 10**5, np.random.default_rng(0))
        qctrl.save_estimator(tmp_path / "estimator.safetensors", estimator)
        restored = qctrl.load_estimator(tmp_path / "estimator.safetensors")
        first, second = (
            play(one, 2 * 10**5, np.random.default_rng(1)) for one in (estimator, restored)
        )
    assert first == second


def test_a_policy_gives_a_few_pulses():
    trained = qctrl.optimize(RAMSEY, "conditioned", iterations=20).policy
    rule = WholePulseRule(ROUGH, trained)
    assert 1 < len(np.unique(rule.pulses, axis=0)) <= 5
    run = simulate(rule, 5 * 300, 10, 0.8, seed=0)
    assert run.coverage >= 0.8
    assert run.mse[-1] < 4 * run.cramer_rao[-1]


def test_the_simulated_lab_has_realisations_of_its_own():
    rule = WholePulseRule(ROUGH, ROUGH.no_control())
    tables = [rule.table, simulated_lab(rule, 5, 0), simulated_lab(rule, 5, 1)]
    again = WholePulseRule(ROUGH, ROUGH.no_control(), SamplingPlan()).table
    states = [table.states(np.array([0]), np.zeros(1)).tobytes() for table in (*tables, again)]
    assert len(set(states)) == 3 and states[0] == states[-1]


def test_a_window_of_too_many_fringes_is_refused():
    problem = ROUGH.replace(time={"dt": 1, "total": 1000}, window={"half_width": 1.5})
    with pytest.raises(qctrl.InputError, match=r"half_width=1\.5 is too wide"):
        qctrl.Estimator(problem, adapt_time=True)


@pytest.mark.slow
def test_the_gain_of_the_task_is_against_the_best_sequence(qctrl_cli, store):
    qctrl_cli(SHORT_AC, "algo=sequence algo.kind=ramsey hydra.run.dir=design")
    task = "task=estimate task.run=design task.trials=10 task.shots=300"
    printed = qctrl_cli(task, "hydra.run.dir=run").out
    saved = read_result("run")
    baseline, designed = saved["estimation"]
    gain = saved["estimation_gain"]
    assert "pulses" in baseline and f"against {baseline}" in printed
    assert (gain["baseline"], gain["pulses"]) == (baseline, designed)
    errors = [curve["mse"][-1] for curve in saved["estimation"].values()]
    assert gain["value"] == pytest.approx(errors[0] / errors[1])
    assert gain["value"] < 0.1
    assert store.client.get_run(saved["mlflow_run_id"]).data.metrics[f"mse/{baseline}"] == errors[0]


@pytest.mark.slow
def test_the_task_gives_no_gain_for_an_oscillating_signal_without_a_sequence(qctrl_cli):
    weak = "pulse.max_norm=0.1 algo.iterations=2 algo.starts=1 algo.rounds=1"
    qctrl_cli(SHORT_AC, weak, "hydra.run.dir=design")
    task = "task=estimate task.run=design task.trials=2 task.shots=20 tracking.enabled=false"
    printed = qctrl_cli(task, "hydra.run.dir=run").out
    assert "no gain is given" in printed and "gain in" not in printed
    assert read_result("run")["estimation_gain"] is None


@pytest.mark.slow
@pytest.mark.processes
def test_worker_processes_change_no_number(qctrl_cli, monkeypatch):
    task = f"task=estimate {SHORT_AC} task.adapt_time=true task.trials=200 task.shots=3"
    for cores in "12":
        monkeypatch.setenv("QCTRL_CORES", cores)
        qctrl_cli(task, f"hydra.run.dir=on{cores}")
    assert read_result("on1")["estimation"] == read_result("on2")["estimation"]
