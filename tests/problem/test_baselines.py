"""Every gain is against the best baseline for its own quantity, and names that baseline."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest

import qctrl
from qctrl.problem.early_stop import best_early_stop
from qctrl.problem.oscillation import signal_oscillates
from qctrl.problem.sequences import baseline_sequences
from qctrl.problem.simulator import Simulator
from qctrl.report.terminal.closing import closing_rows
from qctrl.store.formats.stored_gains import stored_gain
from tests.processes import read_result
from tests.reference import COARSE, FIXED_PULSE

BOUND = 10 * np.pi
SAMPLES = Path(__file__).parents[1] / "samples/v1"


def sensor(generator="cos(2*pi*t)*Z/2", controls=("X/2", "Y/2"), probe=(1, 1), **system):
    return {
        "name": "custom",
        "parameters": {"b": {"value": 0, "generator": generator}},
        "controls": {f"c{index}": control for index, control in enumerate(controls)},
        "probe": list(probe),
    } | system


def ac_problem(**changes):
    settings = {
        "system": sensor(),
        "noise": qctrl.Dephasing(gamma=0.1, theta=0),
        "pulse": {"name": "square", "max_amplitude": BOUND},
        "time": {"dt": 0.1, "total": 2.1},
        "window": {"points": 5},
    }
    return qctrl.Problem(**settings | changes)


def four_pi_pulses(problem, columns=(0,)):
    """Return π pulses of one step on the zeros of cos 2πt."""
    pulse = problem.no_control()
    pulse[np.ix_([2, 7, 12, 17], columns)] = BOUND
    return pulse


def printed_gains(result):
    """Return the gain and the baseline in each row of the closing table that has them."""
    rows = {label: text for section in closing_rows(result) for label, text in section.items()}
    pattern = r"\(gain ([\d.,]+)[^×]*× over (.+)\)"
    found = {label: re.search(pattern, text) for label, text in rows.items()}
    return {label: (float(m[1].replace(",", "")), m[2]) for label, m in found.items() if m}


@pytest.mark.parametrize(
    "changes",
    [
        {"objective": {"name": "cfi", "povm": "Y"}},
        {"objective": "robust"},
        {"objective": {"name": "robust", "worst_case": True}},
        {"objective": {"name": "qfi", "energy_penalty": 10}},
        {"readout": {"errors": [0.02, 0.2]}},
    ],
    ids=str,
)
def test_four_pi_pulses_gain_nothing_in_any_quantity(changes, tmp_path):
    problem = ac_problem(**changes)
    result = qctrl.evaluate(problem, four_pi_pulses(problem))
    gains = printed_gains(result)
    assert len(gains) == 2 + (changes.get("objective") != {"name": "qfi", "energy_penalty": 10})
    for gain, baseline in gains.values():
        assert gain == pytest.approx(1, abs=0.02)
        assert "4 pulses" in baseline
    qctrl.save_result(tmp_path, result)
    saved = read_result(tmp_path)
    for quantity in result.baselines.quantities:
        stored = stored_gain(saved, quantity)
        assert stored.gain == result.compare(quantity).gain == pytest.approx(1, abs=0.02)
        assert stored.baseline == result.compare(quantity).baseline
    assert saved["gain"] == pytest.approx(saved["qfi"] / saved["qfi_sequence"])


@pytest.mark.parametrize(
    ("povm", "readout"),
    [("X", {}), ("Z", {}), (["(I+Y)/4", "(I-Y)/4", "I/2"], {"photons": [1, 2, 3]})],
)
def test_the_gain_in_f_does_not_depend_on_the_measurement(povm, readout):
    problem = ac_problem(objective={"name": "cfi", "povm": povm}, readout=readout)
    result = qctrl.evaluate(problem, four_pi_pulses(problem))
    assert result.gain == pytest.approx(1, abs=0.02)
    assert result.gain == qctrl.evaluate(ac_problem(), result.pulse).gain


SPIN_ONE_Z = np.diag([1, 0, -1])
LOWER_TRANSITION = [np.pad([[0, part], [np.conj(part), 0]], (1, 0)) for part in (0.5, -0.5j)]


def jumps(rate, *operators):
    return {"name": "custom", "jumps": [{"operator": one, "rate": rate} for one in operators]}


@pytest.mark.parametrize(
    "changes",
    [
        *({"objective": {"name": "cfi", "povm": povm}} for povm in "XYZ"),
        {"objective": "robust"},
        {
            "system": sensor("cos(2*pi*t)*(ZI + IZ)/2", ["XI/2", "IX/2"], [1, 0, 0, 1]),
            "noise": jumps(0.05, "ZI", "IZ"),
        },
        {
            "system": sensor(
                {"operator": SPIN_ONE_Z, "coefficient": "cos(2*pi*t)"}, LOWER_TRANSITION, [0, 1, 1]
            ),
            "noise": jumps(0.2, SPIN_ONE_Z),
        },
    ],
    ids=["X", "Y", "Z", "robust", "GHZ", "spin 1"],
)
def test_grape_gains_next_to_nothing_where_four_pi_pulses_are_nearly_ideal(changes):
    result = qctrl.optimize(ac_problem(**changes), starts=2, rounds=1, iterations=40)
    assert result.compare("objective").gain == pytest.approx(1.005, abs=0.01)
    assert all(0.95 < gain < 1.02 for gain, _ in printed_gains(result).values())


@pytest.mark.slow
def test_a_probe_along_y_has_the_baseline_of_one_along_x():
    noise = qctrl.Static(sigma=3) + qctrl.Static(sigma=0.15, controls=["c0", "c1"])
    problem = ac_problem(system=sensor(probe=[1, 1j]), noise=noise, sampling={"error": 0.02})
    along_the_probe = qctrl.evaluate(problem, four_pi_pulses(problem, columns=[1]))
    assert along_the_probe.gain < 1.01
    along_x = qctrl.Result(problem.replace(system=sensor()), problem.no_control()).sequence
    assert along_the_probe.compare().baseline_value == pytest.approx(along_x.qfi, rel=0.05)


def test_a_delayed_line_keeps_its_baseline(tmp_path):
    (tmp_path / "delay.csv").write_text("t,h\n0.28,0\n0.30,1\n0.32,0\n")
    pulse = qctrl.Square(max_amplitude=BOUND, response=str(tmp_path / "delay.csv"))
    problem = ac_problem(noise="none", pulse=pulse, time={"dt": 0.05, "total": 4})
    assert 4.87 <= qctrl.evaluate(problem).compare().baseline_value < (8 / np.pi) ** 2


def test_an_echo_on_the_edge_of_a_step_is_the_baseline():
    problem = ac_problem(
        system=sensor("sin(pi*t/2)*Z/2"),
        noise=qctrl.Static(sigma=10),
        pulse=qctrl.Square(max_amplitude=31.42),
        time={"dt": 0.1, "total": 4},
    )
    comparison = qctrl.evaluate(problem).compare()
    assert comparison.baseline == "Hahn"
    assert comparison.baseline_value == pytest.approx(3.43, rel=0.01)


def test_a_baseline_that_stops_early_keeps_its_closing_pulse():
    # F(t)/t = t exp(−t/3) peaks at t = 3, but a readout along z sees it only after a π/2 pulse.
    problem = ac_problem(
        system=sensor("Z/2", probe=[1, 0]),
        noise=qctrl.Dephasing(gamma=1 / 6, theta=0),
        time={"dt": 0.1, "total": 10},
        objective={"name": "cfi", "povm": "Z"},
    )
    result = qctrl.optimize(problem, "sequence")
    stop = best_early_stop(result, is_cfi=True)
    assert (stop.baseline.name, stop.time) == ("Ramsey", pytest.approx(3, abs=0.15))
    assert stop.information.value / stop.time == pytest.approx(3 / np.e, rel=0.06)
    assert stop.gain.value == pytest.approx(10 * np.exp(-10 / 3) / (3 / np.e), rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_no_standard_sequence_has_a_gain_in_any_quantity(seed):
    random = np.random.default_rng(seed)
    # The frequency is unknown, and its window is wide, so each quantity has its own best sequence.
    problem = ac_problem(
        system=sensor(parameters={"w": {"value": random.uniform(4, 8)}}, drift="sin(w*t)*Z/2"),
        objective={"name": "cfi", "povm": "Y"} if seed else "qfi",
        readout={"errors": random.uniform(0, 0.3, 2).tolist()},
        window={"half_width": 4, "points": 5},
    )
    rivals = [problem.at(value) for value in problem.unknown_values["w"] + np.arange(-3, 4)]
    for sequence in (baseline_sequences(rival)[0] for rival in rivals):
        result = qctrl.evaluate(problem, sequence.pulse)
        for quantity in result.baselines.quantities:
            assert result.compare(quantity).gain < 1.01, (sequence.title, quantity)


def test_each_gain_is_the_ratio_of_the_values_beside_it():
    problem = qctrl.Problem(time=COARSE, readout={"errors": 0.1})
    result = qctrl.evaluate(problem, FIXED_PULSE)
    free = qctrl.evaluate(problem)
    assert result.compare().gain == result.gain == pytest.approx(result.qfi / free.qfi)
    readout = result.compare("readout")
    assert readout.gain == pytest.approx(result.readable_information / free.readable_information)
    assert readout.baseline == "no control"
    assert result.compare("sensitivity").gain == pytest.approx(
        free.sensitivity / result.sensitivity
    )
    window = result.compare("window_mean")
    assert (window.value, window.baseline_value) == (result.window.mean, free.window.mean)
    assert window.gain == pytest.approx(result.window.mean / free.window.mean)
    with pytest.raises(qctrl.InputError, match=r"quantity=cfi must be one .* qfi, objective"):
        result.compare("cfi")


def test_a_weighted_variance_gains_by_falling():
    problem = qctrl.load_problem("experiment=vector_field")
    problem = problem.replace(objective={"name": "qfim", "weights": [1, 2, 3]})
    result = qctrl.evaluate(problem, problem.no_control() - [0.6, 0.5, 0.4])
    expected = result.objective_no_control / (6 / (4 * 5**2))
    assert result.compare("objective").gain == pytest.approx(expected)
    assert result.compare("qfi").gain == pytest.approx(expected)
    assert printed_gains(result) == {
        "Tr W F⁻¹ of this pulse": (pytest.approx(expected, rel=0.01), "no control")
    }


def test_a_baseline_that_is_blind_to_a_parameter_gives_no_gain():
    parameters = {"a": {"value": 0, "generator": "Z/2"}, "b": {"value": 0, "generator": "X/2"}}
    problem = qctrl.Problem(
        system=sensor(parameters=parameters), noise="none", time=COARSE, objective="qfim"
    )
    result = qctrl.evaluate(problem, FIXED_PULSE[:, :2])
    assert np.isfinite(result.objective_value)
    assert [result.compare(one).gain for one in result.baselines.quantities] == [None] * 3


def test_an_optimised_probe_and_measurement_are_not_lent_to_the_baseline():
    problem = qctrl.Problem(system=qctrl.Qubit(probe=[2, 1]), time=COARSE, objective="cfi")
    result = qctrl.optimize(
        problem, starts=2, iterations=5, optimize_probe=True, optimize_measurement=True
    )
    assert result.baselines.quantities == ["qfi", "window_mean"]
    posed = qctrl.evaluate(problem).compare("qfi")
    assert result.gain == pytest.approx(result.qfi / posed.baseline_value)


def test_the_sequence_for_f_is_not_sampled_for_a_measurement_that_cannot_see_it():
    problem = ac_problem(noise=qctrl.Static(sigma=1), sampling={"error": 0.01})
    read_along_z = problem.replace(objective={"name": "cfi", "povm": "Z"})
    first, second = (
        qctrl.Result(one, one.no_control()).baselines.sequence("qfi").estimates.qfi
        for one in (problem, read_along_z)
    )
    assert (first.value, first.error) == (second.value, second.error)


@pytest.mark.slow
def test_close_sequences_are_told_apart_for_the_window_mean():
    # XY16 has a window mean of 0.857 and XY8 one of 0.836, but 512 realisations prefer XY8.
    problem = qctrl.load_problem("experiment=nv_shot")
    best = qctrl.Result(problem, problem.no_control()).baselines.best("window_mean")
    assert best.name == "XY16, 16 pulses"


def test_a_baseline_is_simulated_once_for_all_quantities(monkeypatch, tmp_path):
    problem = qctrl.Problem(time=COARSE, window={"points": 5})
    rows = []
    final = Simulator.final
    monkeypatch.setattr(
        Simulator, "final", lambda *given: rows.append(len(given[1])) or final(*given)
    )
    result = qctrl.evaluate(problem, FIXED_PULSE)
    qctrl.save_result(tmp_path, result)
    printed_gains(result)
    assert result.baseline.window.mean > 0
    # The pulse, no control and its early stop; and then the two windows.
    assert sorted(rows) == [1, 1, 1, 5, 5]


@pytest.mark.parametrize(
    ("system", "oscillates"),
    [
        (sensor(), True),
        (sensor("cos(t)*X/2 + sin(t)*Z/2"), True),
        (sensor("(0.5 + cos(2*pi*t))*Z/2"), True),
        (sensor("(1.5 + cos(2*pi*t))*Z/2"), False),
        (sensor("exp(-t)*Z/2"), False),
        (sensor("Z/2 + 5*cos(2*pi*t)*I"), False),
        (sensor("Z/2", drift="cos(2*pi*t)*X"), False),
    ],
)
def test_a_signal_oscillates_if_it_reverses(system, oscillates):
    assert signal_oscillates(ac_problem(system=system)) == oscillates


@pytest.mark.parametrize(
    ("center", "oscillates"), [(2 * np.pi, True), (0, False)], ids=["line", "slow"]
)
def test_a_noise_whose_strength_is_unknown_is_the_signal(center, oscillates):
    problem = qctrl.Problem(
        system=qctrl.Qubit(controls=["z"]),
        noise=qctrl.SpectralLine(sigma=0.3, center=center, width=0.1),
        unknowns=["spectral_line.sigma"],
        time={"dt": 0.1, "total": 2.1},
        sampling={"error": 0.02},
    )
    result = qctrl.Result(problem, problem.no_control())
    assert result.gain == (None if oscillates else 1)
    assert result.qfi_bound is result.bound_left_out is None


@pytest.mark.parametrize(
    "changes",
    [{"system": sensor(controls=["Z/2"])}, {"pulse": {"name": "square", "max_amplitude": 1}}],
    ids=["no control flips the signal", "no pi pulse fits"],
)
def test_without_a_sequence_an_oscillating_signal_has_no_gain(changes, tmp_path):
    problem = ac_problem(**changes)
    result = qctrl.evaluate(problem, problem.no_control() + 0.5)
    assert result.gain is result.gain_error is best_early_stop(result, is_cfi=False).gain is None
    assert "(gain" not in result._repr_html_()
    assert "no standard sequence could be built" in result._repr_html_()
    qctrl.save_result(tmp_path, result)
    saved = read_result(tmp_path)
    assert [key for key in saved if "gain" in key] == ["gain_left_out"]
    assert stored_gain(saved, "qfi") is None


@pytest.mark.slow
def test_the_command_line_prints_and_stores_the_fair_gain(qctrl_cli):
    np.savetxt(
        "pulse.csv", four_pi_pulses(ac_problem()), delimiter=",", header="u_x,u_y", comments=""
    )
    printed = qctrl_cli(
        "task=evaluate task.pulse_file=pulse.csv system=nv_ac noise.theta=0 window.points=3",
        "time=fine time.total=2.1 pulse.max_amplitude=10*pi objective=cfi objective.povm=Y",
        "tracking.enabled=false hydra.run.dir=run",
    ).out
    assert re.search(r"CFI/T of this pulse .*\(gain (1|0\.99\d)× over CPMG", printed)
    saved = read_result("run")
    assert saved["objective_gain"] == pytest.approx(1, abs=0.01)
    assert saved["baselines"]["objective"]["name"] == "CPMG, 4 pulses"


@pytest.mark.slow
def test_the_whole_shot_on_an_nv_ensemble_gains_less_than_twofold(summary):
    saved = summary("experiment=nv_ensemble system.probe=[1,0] objective=cfi objective.povm=Z")
    assert saved["objective_gain"] == pytest.approx(1.9, abs=0.1)
    assert saved["baselines"]["objective"]["value"] > 6.3
    assert 1 < saved["gain"] < saved["objective_gain"]


@pytest.mark.parametrize("bound", ["1", "10*pi"])
def test_mlflow_has_a_gain_only_if_it_is_fair(qctrl_cli, store, bound):
    problem = ac_problem(pulse=qctrl.Square(max_amplitude=bound))
    qctrl.save_result("run", qctrl.evaluate(problem, problem.no_control() + 0.5))
    for name in ("summary.png", "summary.pdf"):  # An upload draws any plot that is missing.
        Path("run", name).touch()
    qctrl_cli("task=upload task.run=run")
    saved = read_result("run")
    logged = store.client.get_run(saved["mlflow_run_id"]).data
    gains = {name: value for name, value in logged.metrics.items() if "gain" in name}
    assert gains == {name: saved[name] for name in saved if name.endswith("gain")}
    assert bool(gains) == (bound != "1")
    assert logged.tags["baseline.qfi"] == saved["baselines"]["qfi"]["name"]


def test_a_result_of_an_earlier_version_keeps_its_gain():
    saved = read_result(SAMPLES / "a3c")
    stored = stored_gain(saved, "qfi")
    assert (stored.gain, stored.baseline) == (saved["qfi"] / saved["qfi_no_control"], "no control")
    assert stored_gain(saved, "objective") is None


@pytest.mark.slow
def test_a_sweep_and_its_report_name_the_baseline_or_say_why_there_is_none(qctrl_cli):
    printed = qctrl_cli(
        "-m task=evaluate system=nv_ac time=fine time.total=2.1 noise.theta=0 window.points=3",
        "objective=cfi objective.povm=Y pulse.max_amplitude=1,31.416",
        "tracking.enabled=false hydra.sweep.dir=sweep",
    ).out
    assert "No gain is given for job 0: the signal oscillates" in printed
    for subject in ("F", "the objective"):
        assert re.search(rf"The gain in {subject} is over \w+, 4 pulses for job 1", printed)
    qctrl_cli("task=report task.run=sweep task.cost=false hydra.run.dir=page")
    weak, strong = csv.DictReader(Path("page/results.csv").read_text().splitlines())
    assert not weak["gain"]
    assert re.fullmatch(r"0\.00\d+× over \w+, 4 pulses", strong["gain"])
    assert Path("page/report.html").read_text().count("No gain is given") == 1
