import math
import re
import shlex
from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

import qctrl
from qctrl.report.terminal.closing import closing_rows
from qctrl.report.terminal.console import argument
from tests.processes import read_result
from tests.reference import COARSE, FIXED_PULSE

QUICK = "time=coarse algo.starts=1 tracking.enabled=false hydra.sweep.dir=sweep"


def table_values(result):
    rows = {label: text for section in closing_rows(result) for label, text in section.items()}
    del rows["stopped"]
    return {label: float(re.match(r"[^ ,]+", text)[0]) for label, text in rows.items()}


def rows_of(printed):
    lines = (line for line in printed.splitlines() if line.startswith("│"))
    return [[cell.strip() for cell in line.split("│")[1:-1]] for line in lines]


def test_the_information_of_a_measurement_is_on_the_scale_of_its_bounds():
    result = qctrl.evaluate(qctrl.Problem(time=COARSE, objective="cfi"), FIXED_PULSE)
    shown = table_values(result)
    assert shown["CFI/T of this pulse"] == pytest.approx(result.objective_value / 10)
    assert shown["CFI/T with no control"] == pytest.approx(result.objective_no_control / 10)
    assert (
        shown["CFI/T of this pulse"]
        <= shown["F(T)/T of this pulse"]
        <= shown["F(T)/T bound for any control"]
    )


def test_a_robust_objective_is_the_window_mean_beside_it():
    objective = {"name": "robust", "energy_penalty": 0.01}
    result = qctrl.evaluate(qctrl.Problem(time=COARSE, objective=objective), FIXED_PULSE)
    shown = table_values(result)
    mean = shown["window mean of F(T)/T, this pulse"]
    assert shown["objective=robust over T of this pulse"] == pytest.approx(mean, rel=1e-4)
    assert shown["score/T of this pulse, after penalties"] == pytest.approx(result.score / 10)


def test_a_variance_is_not_divided_by_the_time():
    problem = qctrl.load_problem("experiment=vector_field")
    result = qctrl.evaluate(problem, problem.no_control() - [0.6, 0.5, 0.4])
    assert table_values(result)["Tr W F⁻¹ of this pulse"] == pytest.approx(3 / (4 * 5**2))


def test_the_window_mean_of_a_network_is_told_from_that_of_its_saved_pulse():
    result = qctrl.load_result(Path(__file__).parents[2] / "samples/v1/conditioned")
    shown, fixed = table_values(result), qctrl.evaluate(result.problem, result.pulse).window.mean
    assert shown["window mean of F(T)/T, this pulse"] == pytest.approx(fixed, rel=1e-4)
    assert shown["window mean of F(T)/T, the network"] == pytest.approx(result.window.mean, 1e-4)
    assert result.window.mean > 1.01 * fixed
    assert "trials" not in result._repr_html_()
    assert shown["window mean of F(T)/T, a single rollout"] == pytest.approx(
        result.window.mean, 1e-4
    )


@pytest.mark.slow
def test_a_sweep_ranks_jobs_within_each_problem(qctrl_cli):
    printed = qctrl_cli("-m algo.iterations=0,5 noise.gamma=0.2,0.1", QUICK).out
    assert [row[:2] for row in rows_of(printed)] == [["1", "2"], ["2", "0"], ["1", "3"], ["2", "1"]]
    assert "2 different problems, and are ranked within each" in printed
    assert "score/T" not in printed[printed.index("rank") :]


@pytest.mark.slow
def test_a_sweep_shows_the_score_beside_f_where_they_differ(qctrl_cli):
    printed = qctrl_cli("-m algo.iterations=0 objective=cfi time.total=4,6", QUICK).out
    saved = read_result("sweep/0")
    assert rows_of(printed)[0][2:4] == [f"{saved['score'] / 4:.6g}", f"{saved['qfi'] / 4:.6g}"]
    assert re.search("score/T *┃ F\\(T\\)/T", printed)
    assert "the best CFI/T is" in printed


@pytest.mark.parametrize("windows", [False, True])
@pytest.mark.parametrize(
    "value",
    ["outputs/runs/1", "C:/My Runs/a,b=c", "it's", "Ω (2)#?", r"C:\a b\\", "${x}", "1e3", "null"],
)
def test_a_printed_argument_reaches_the_config_as_it_was(value, windows):
    printed = argument("resume", value, windows)
    if windows:  # There, only double quotes hold a word together.
        (passed,) = re.findall(r'(?:"[^"]*"|[^\s"])+', printed)
        passed = passed.replace('"', "")
    else:
        (passed,) = shlex.split(printed)
    parsed = OverridesParser.create().parse_override(passed)
    assert OmegaConf.create({parsed.key_or_group: parsed.value()}).resume == value


@pytest.mark.parametrize(("objective", "symbol"), [("qfi", "F(t)"), ("cfi", "CFI")])
def test_no_control_is_also_given_at_its_own_best_time(objective, symbol):
    # A quarter turn in each unit of time, so that an X readout attains F at odd times.
    problem = qctrl.Problem(
        system=qctrl.Qubit(omega=math.pi / 2),
        noise=qctrl.Dephasing(gamma=1 / 6, theta=0),
        time=COARSE,
        objective=objective,
    )
    shown = table_values(qctrl.evaluate(problem, FIXED_PULSE))
    assert shown[f"{symbol}/t with no control, stopped at t = 3"] == pytest.approx(3 / math.e)
    short = table_values(
        qctrl.evaluate(problem.replace(time={"dt": 1, "total": 3}), FIXED_PULSE[:3])
    )
    assert not [label for label in short if "stopped at" in label]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"objective": {"name": "cfi", "povm": "Y"}},
        {"objective": "robust"},
        {"readout": {"errors": 0.1}},
    ],
)
def test_every_sampled_result_is_printed_and_stored_with_its_error(settings, tmp_path):
    problem = qctrl.Problem(
        noise=qctrl.Static(sigma=0.1), time=COARSE, window={"points": 5}, **settings
    )
    result = qctrl.evaluate(problem, FIXED_PULSE)
    rows = {label: text for section in closing_rows(result) for label, text in section.items()}
    for label, text in rows.items():
        if label != "stopped" and not re.search("bound|axis", label):
            assert text.count("±") == 1 + ("gain" in text), label
    qctrl.save_result(tmp_path / "run", result)
    saved = read_result(tmp_path / "run")
    for key in ("qfi", "qfi_per_time", "qfi_no_control", "gain", "sensitivity", "score"):
        assert 0 < saved[f"{key}_error"] < 0.01 * saved[key]
    assert saved["objective"]["value_error"] == result.objective_error > 0
    assert saved["window"]["mean_error"] == result.window.mean_error > 0
