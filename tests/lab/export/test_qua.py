import json
import re
from pathlib import Path

import numpy as np
import pytest

import qctrl
from tests.lab.export.random_pulses import (
    AWKWARD_CONTROLS,
    FULL_SCALE,
    HOSTILE_NAME,
    held,
    random_result,
)

pytestmark = pytest.mark.filterwarnings("ignore::qctrl.lab.export.exporting.ExportWarning")
SAMPLE = Path(__file__).parents[2] / "samples/v1/export_qua/qua_config.json"


def export(result, **settings):
    """Return the export, and the configuration in its file."""
    exported = qctrl.export(result, "qua", full_scale=FULL_SCALE, **settings)
    return exported, json.loads(exported.files["qua_config.json"])


@pytest.mark.parametrize(("steps", "length"), [(2, 16), (7, 36), (8, 40)])
@pytest.mark.parametrize(("unit", "dt"), [("us", 0.005), ("ns", 5)])
def test_the_waveforms_are_in_steps_of_the_output_and_below_half_a_volt(steps, length, unit, dt):
    result = random_result(steps=steps, unit=unit, dt=dt, unused=[2])
    exported, config = export(result)
    levels = np.rint(32767 * held(result, 5, length))
    inputs = {"I": "qctrl_pulse_u_x", "Q": "qctrl_pulse_u_y"}
    pulse = {"operation": "control", "length": length, "waveforms": inputs}
    assert config["pulses"] == {"qctrl_pulse": pulse}
    volts = np.transpose([entry["samples"] for entry in config["waveforms"].values()])
    assert volts == pytest.approx(levels[:, :2] / 2**16, abs=1e-15)
    assert volts.max() < 0.5
    assert exported.controls == pytest.approx(FULL_SCALE * levels / 32767, abs=1e-12)


def test_a_control_beyond_i_and_q_gets_a_pulse_of_its_own():
    result = random_result()
    exported, config = export(result, iq=["z", "x"], flip_q=True)
    x, y, z = held(result, 5, 36).T
    inputs = config["pulses"]["qctrl_pulse"]["waveforms"]
    inputs |= config["pulses"]["qctrl_pulse_u_y"]["waveforms"]
    for key, expected in {"I": z, "Q": -x, "single": y}.items():
        assert config["waveforms"][inputs[key]]["samples"] == pytest.approx(expected / 2, abs=2e-5)
    assert exported.controls == pytest.approx(FULL_SCALE * held(result, 5, 36), abs=1e-4)


def test_one_control_makes_a_pulse_for_a_single_input():
    _, config = export(random_result(["x"]))
    assert config["pulses"]["qctrl_pulse"]["waveforms"] == {"single": "qctrl_pulse_u_x"}


@pytest.mark.parametrize(("norm", "overflows"), [(4.0, False), (4.01, True)])
def test_it_warns_if_modulation_would_overflow(norm, overflows):
    phases = np.arange(1, 8)
    pulse = np.clip(norm * np.column_stack([np.cos(phases), np.sin(phases)]), -4, 4)
    exported, _ = export(qctrl.evaluate(random_result(["x", "y"]).problem, pulse))
    assert any("overflow" in warning for warning in exported.warnings) == overflows


def test_no_name_becomes_code_or_collides():
    result = random_result(AWKWARD_CONTROLS)
    exported, config = export(result, name=HOSTILE_NAME)
    assert (len(config["pulses"]), len(config["waveforms"])) == (6, 7)
    for name in config["pulses"] | config["waveforms"]:
        assert re.fullmatch(r"qctrl_\w+", name, re.ASCII)
    assert exported.controls == pytest.approx(FULL_SCALE * held(result, 5, 36), abs=1e-4)


@pytest.mark.parametrize(
    ("design", "settings", "message"),
    [
        ({"unit": None}, {}, "units.time=null must be"),
        ({"dt": 10}, {}, "70,000 samples, but the memory of instrument=qua holds 65,000"),
        ({}, {"max_samples": 35}, "36 samples"),
    ],
)
def test_what_it_cannot_play_is_refused(design, settings, message):
    with pytest.raises(qctrl.InputError, match=message):
        export(random_result(**design), **settings)


def test_the_file_is_that_of_the_stored_sample():
    assert export(random_result(steps=3))[1] == json.loads(SAMPLE.read_text())
