"""A slip on the command line or in a YAML file gets the spelling that works."""

import re
from pathlib import Path

import numpy as np
import pytest

import qctrl

SENSOR = """\
defaults: [base_custom]
parameters: {omega: {value: 1, generator: ZI}}
probe: [1, 0, 1, 0]
"""


def write_sensor(lines):
    Path("lab/system").mkdir(parents=True, exist_ok=True)
    Path("lab/system/mine.yaml").write_text(SENSOR + lines)


@pytest.mark.parametrize(
    ("argument", "hint"),
    [
        ("omega=0.8", "did you mean system.omega?"),
        ("T=5", "did you mean time.total?"),
        ("gamma_plus=0.2", "did you mean noise.gamma_plus, with noise=emission?"),
        ("system=mine", "my_conf/system/mine.yaml, add --config-dir my_conf"),
        ("--config-dir . system=mine", "system/mine.yaml"),
    ],
)
def test_a_key_or_an_option_in_the_wrong_place(qctrl_cli, argument, hint):
    assert hint in " ".join(qctrl_cli(argument, status=2).err.split())


def test_a_file_nearby_is_pointed_out(qctrl_cli):
    write_sensor("controls: {x: XI}")
    assert "add --config-dir lab" in " ".join(qctrl_cli("system=mine", status=2).err.split())


@pytest.mark.parametrize(("value", "number"), [("2*π", 2 * np.pi), ("10^-3", 1e-3), ("sqrt(4)", 2)])
def test_the_quotes_that_are_advised_work(value, number):
    with pytest.raises(qctrl.InputError) as caught:
        qctrl.load_problem(f"system.omega={value}")
    advised = re.search(r'as in "(.*)"', str(caught.value))[1]
    assert qctrl.load_problem(advised).system.omega == pytest.approx(number)


@pytest.mark.parametrize(
    ("lines", "hint"),
    [
        ("controls: {x: kron(X,I)}", r"line 4: .* `kron\(X`; put the expression in quotes"),
        ("controls: {x: kron(X, I), y: kron(Y, I)}", "put the expression in quotes"),
        ("controls: {x: XI}\ndrift: [[010, 0], [0, 1]]", "line 5: YAML reads 010 in base 8"),
    ],
)
def test_what_yaml_would_read_as_something_else(workdir, lines, hint):
    write_sensor(lines)
    with pytest.raises(qctrl.InputError, match=hint):
        qctrl.load_problem("system=mine", config_dir="lab")


def test_a_basis_on_the_command_line():
    problem = qctrl.load_problem("objective=cfi", "objective.povm={basis:[[1,1],[1,-1]]}")
    assert problem.objective.fixed_measurement.axis == pytest.approx([1, 0, 0])


@pytest.mark.slow
def test_a_sweep_with_the_folder_of_a_single_run(qctrl_cli):
    arguments = "task=evaluate time=coarse tracking.enabled=false hydra.run.dir=out"
    assert "hydra.sweep.dir=out" in qctrl_cli("-m seed=0,1", arguments).err
    assert "hydra.sweep.dir" not in qctrl_cli(arguments).err
