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
