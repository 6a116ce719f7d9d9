"""Loads the exported entries with qm-qua's schema, which needs no server and checks few limits."""

import os
import re
import runpy
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

import qctrl
from tests.lab.export.random_pulses import AWKWARD_CONTROLS, FULL_SCALE, HOSTILE_NAME, random_result

pytestmark = pytest.mark.filterwarnings(
    "ignore::qctrl.lab.export.exporting.ExportWarning",
    "ignore:::marshmallow.fields",
    "ignore:The `context` parameter",
)
PAGE = Path(__file__).parents[2] / "docs/instrument-formats.md"


@pytest.fixture(scope="module")
def load_config(tmp_path_factory):
    """qm-qua's loader. On import it would upload its logs, if ~/.qm/config.json asked for that."""
    home = str(tmp_path_factory.mktemp("home"))
    with patch.dict(os.environ, HOME=home, USERPROFILE=home):
        from qm import QopCaps, QuantumMachinesManager
        from qm.program._qua_config_schema import load_config
        from qm.utils.config_utils import get_logical_pb_config
    QuantumMachinesManager.set_capabilities_offline(QopCaps.qop2_caps())
    return lambda config: get_logical_pb_config(load_config(config))


@pytest.fixture
def add_pulse(tmp_path):
    """The manual's function that merges an export into a configuration."""
    blocks = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.S)
    (snippet,) = (block for block in blocks if "def add_pulse" in block)
    (tmp_path / "snippet.py").write_text(snippet)
    return runpy.run_path(str(tmp_path / "snippet.py"))["add_pulse"]


def lab_config():
    ports = {"I": ("con1", 1), "Q": ("con1", 2)}
    return {
        "controllers": {"con1": {"analog_outputs": {1: {"offset": 0.0}, 2: {"offset": 0.0}}}},
        "elements": {"spin": {"mixInputs": ports, "intermediate_frequency": 0}},
        "waveforms": {"zero": {"type": "constant", "sample": 0.0}},
    }


@pytest.mark.parametrize(
    ("design", "settings", "columns"),
    [
        ({}, {}, [0, 1, 2]),
        ({"steps": 2}, {}, [0, 1]),
        ({"pulse": "gaussian", "dt": 0.0123}, {"iq": ["z", "x"], "flip_q": True}, [2, 0, 1]),
        ({"controls": AWKWARD_CONTROLS}, {"name": HOSTILE_NAME}, list(range(7))),
    ],
    ids=["default", "shortest", "shaped", "awkward names"],
)
def test_the_loaded_samples_are_those_that_were_simulated(
    load_config, add_pulse, tmp_path, design, settings, columns
):
    result = random_result(**design)
    exported = qctrl.export(result, "qua", tmp_path, full_scale=FULL_SCALE, **settings)
    config = lab_config()
    operation = add_pulse(config, "spin", tmp_path / "qua_config.json")
    loaded = load_config(config)
    assert "zero" in loaded.waveforms

    inputs = loaded.pulses[loaded.elements["spin"].operations[operation]].waveforms
    names = [inputs["I"], inputs["Q"]]
    names += [loaded.pulses[name].waveforms["single"] for name in list(config["pulses"])[1:]]
    waveforms = [loaded.waveforms[name].arbitrary for name in names]
    assert {pulse.length for pulse in loaded.pulses.values()} == {len(exported.controls)}
    assert {waveform.samplingRate.value for waveform in waveforms} == {1e9}
    assert not any(waveform.HasField("maxAllowedError") for waveform in waveforms)
    expected = exported.controls[:, columns]
    if settings.get("flip_q"):
        expected[:, 1] *= -1
    volts = np.transpose([waveform.samples for waveform in waveforms])
    np.testing.assert_allclose(volts / (0.5 - 2**-16) * FULL_SCALE, expected, atol=1e-12)


def test_the_snippet_replaces_no_entry(add_pulse, tmp_path):
    qctrl.export(random_result(), "qua", tmp_path, full_scale=FULL_SCALE)
    config = lab_config()
    add_pulse(config, "spin", tmp_path / "qua_config.json")
    with pytest.raises(ValueError, match="qctrl_pulse"):
        add_pulse(config, "spin", tmp_path / "qua_config.json")
