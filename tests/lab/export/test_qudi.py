"""Tests of the qudi plugin as text. tests/instruments loads it into qudi."""

import ast
from pathlib import Path

import numpy as np
import pytest

import qctrl
from qctrl.lab.export.qudi import Qudi
from qctrl.lab.export.waveform import Waveform

pytestmark = pytest.mark.filterwarnings("ignore:the design assumes")

SAMPLE = Path(__file__).parents[2] / "samples/v3/qudi/qctrl_sample.py.txt"
PULSE = np.array([[1, 0, 0], [1, 0, 0], [0, 0, 0], [0, 2, 0], [-1, -1, 0]], float)


def exported(pulse=PULSE, overrides=(), **settings):
    problem = qctrl.load_problem("units.time=us", "time.total=0.5", "time.dt=0.1", *overrides)
    return qctrl.export(qctrl.evaluate(problem, pulse), "qudi", **{"full_scale": 2, **settings})


def constants(export):
    (plugin,) = export.files.values()
    assignments = [node for node in ast.parse(plugin).body if isinstance(node, ast.Assign)]
    return {node.targets[0].id: ast.literal_eval(node.value) for node in assignments}


def elements(export):
    return np.array(constants(export)["ELEMENTS"].split(), float).reshape(-1, 3)


def test_each_run_of_equal_samples_is_one_element():
    export = exported()
    expected = [[200, 0.5, 0], [100, 0, 0], [100, 1, 90], [100, 0.5**0.5, -135]]
    np.testing.assert_allclose(elements(export), expected, atol=1e-11)
    np.testing.assert_allclose(export.controls, PULSE.repeat(100, axis=0), atol=1e-11)
    assert constants(export)["SAMPLE_RATE"] == 1e9
    assert abs(export.loss) < 1e-9


def test_flip_q_reverses_the_phases_in_the_file():
    export = exported(flip_q=True)
    np.testing.assert_allclose(elements(export)[:, 2], [0, 0, -90, 135])
    np.testing.assert_allclose(export.controls, exported().controls, atol=1e-11)


def test_steps_between_samples_keep_their_area():
    export = exported(sample_rate="125MS/s")
    assert constants(export)["SAMPLE_RATE"] == 125e6
    np.testing.assert_allclose(export.controls.sum(axis=0) / 125, PULSE.sum(axis=0) / 10, atol=1e-9)


@pytest.mark.parametrize("name", ["class", '"""; import os #', "$elements", "a\nb", "π", "1"])
def test_a_name_does_not_become_code(name):
    def kinds(export):
        (plugin,) = export.files.values()
        return [type(node) for node in ast.walk(ast.parse(plugin))]

    assert kinds(exported(name=name)) == kinds(exported())


@pytest.mark.parametrize(
    ("row", "message"), [([1.5, 1.5, 0], "1.06066 times.*max_norm"), ([1, 0, 0.1], "control z")]
)
def test_a_pulse_that_one_output_cannot_play_is_refused(row, message):
    with pytest.raises(qctrl.InputError, match=message):
        exported(np.tile(row, (5, 1)))


def test_a_problem_without_a_unit_of_time_is_refused():
    with pytest.raises(qctrl.InputError, match=r"units\.time"):
        exported(overrides=["units.time=null"])


def test_the_stored_sample_reads_back():
    export = exported()
    nothing = np.zeros((0, 3))
    waveform = Waveform(
        samples=nothing,
        steps=nothing,
        sample_rate=1000,
        problem=export.problem,
        iq=(0, 1),
        name="qctrl_sample",
    )
    samples = Qudi().read({"qctrl_sample.py": SAMPLE.read_bytes()}, waveform)
    np.testing.assert_allclose(2 * samples, PULSE.repeat(100, axis=0), atol=1e-11)
