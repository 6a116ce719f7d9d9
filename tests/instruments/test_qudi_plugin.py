"""Loads the plugin into qudi's own sequence generator, which samples it for its dummy pulser."""

import sys

import numpy as np
import pytest
from qudi.hardware.dummy.pulser_dummy import PulserDummy
from qudi.logic.pulsed.sequence_generator_logic import SequenceGeneratorLogic

import qctrl

pytestmark = pytest.mark.filterwarnings(
    "ignore:the design assumes", "ignore:as played", "ignore:ScalarConstraint"
)

CARRIER = 2.87e9
RATE = 12e9
VOLTS = 0.25
FULL_SCALE = 6


class RecordingPulser(PulserDummy):
    def write_waveform(self, name, analog_samples, digital_samples, **chunk):
        self.written = {**analog_samples, **digital_samples}
        return super().write_waveform(name, analog_samples, digital_samples, **chunk)


@pytest.fixture
def start_qudi(tmp_path, monkeypatch):
    """Return a function that starts qudi's logic on the plugins in `tmp_path`."""
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setattr(sys, "path", list(sys.path))

    def start(rate=RATE, **parameters):
        pulser = RecordingPulser(qudi_main_weakref=None, name="pulser")
        pulser.module_state.activate()
        config = {
            "assets_storage_path": str(tmp_path / "assets"),
            "additional_predefined_methods_path": str(tmp_path),
        }
        logic = SequenceGeneratorLogic(qudi_main_weakref=None, name="logic", config=config)
        logic.pulsegenerator.connect(pulser)
        logic.module_state.activate()
        logic.set_pulse_generator_settings(sample_rate=rate)
        logic.set_generation_parameters(
            {"microwave_frequency": CARRIER, "microwave_amplitude": VOLTS, **parameters}
        )
        return logic, pulser

    yield start
    sys.modules.pop("qctrl_pulse", None)


def export_random_pulse(folder, shape="square", **settings):
    overrides = ("units.time=us", "time.total=0.25", "time.dt=0.0125", f"pulse={shape}")
    problem = qctrl.load_problem(*overrides)
    pulse = np.random.default_rng(0).uniform(*problem.bounds, (20, len(problem.columns)))
    pulse[:, 2] = 0
    pulse[5:8, :3] = 0
    result = qctrl.evaluate(problem, pulse)
    return qctrl.export(result, "qudi", folder, full_scale=FULL_SCALE, **settings)


def demodulated(volts, count):
    """Return I and Q (count, 2) of I cos ωt − Q sin ωt, by least squares in `count` intervals."""
    # qudi's sine is a cosine whose clock starts a quarter of a period later.
    angles = 2 * np.pi * CARRIER * np.arange(len(volts)) / RATE - np.pi / 2
    carriers = np.column_stack([np.cos(angles), -np.sin(angles)]).reshape(count, -1, 2)
    return (np.linalg.pinv(carriers) @ volts.reshape(count, -1, 1))[..., 0]


@pytest.mark.parametrize(
    "settings", [{}, {"flip_q": True}, {"sample_rate": "2GS/s"}, {"shape": "gaussian"}]
)
def test_qudi_samples_the_controls_of_the_export(tmp_path, start_qudi, settings):
    export = export_random_pulse(tmp_path, **settings)
    logic, pulser = start_qudi()
    assert logic.generate_method_params["qctrl_pulse"] == {"name": "qctrl_pulse"}
    logic.generate_predefined_sequence("qctrl_pulse", {"name": "shot"})
    logic.sample_pulse_block_ensemble("shot")

    end = round(0.25e-6 * RATE)
    volts = pulser.written["a_ch1"] * pulser.amplitude_dict["a_ch1"] / 2
    played = demodulated(volts[:end], len(export.controls)) * FULL_SCALE / VOLTS
    signs = [1, -1 if settings.get("flip_q") else 1]
    np.testing.assert_allclose(played * signs, export.controls[:, :2], atol=1e-6)
    assert not volts[end:].any()
    laser = np.flatnonzero(pulser.written["d_ch1"])
    np.testing.assert_array_equal(laser, end + np.arange(round(3e-6 * RATE)))


def test_the_measurement_information_is_that_of_qudis_own_methods(tmp_path, start_qudi):
    export_random_pulse(tmp_path)
    logic, pulser = start_qudi(sync_channel="d_ch2", gate_channel="d_ch3")
    logic.generate_predefined_sequence("qctrl_pulse", {})
    logic.generate_predefined_sequence("rabi", {"tau_start": 0.25e-6, "num_of_points": 1})
    markers = []
    for name in ("qctrl_pulse", "rabi"):
        logic.sample_pulse_block_ensemble(name)
        markers.append([pulser.written[f"d_ch{channel}"] for channel in (1, 2, 3)])
    np.testing.assert_array_equal(*markers)
    ours = logic.get_ensemble("qctrl_pulse").measurement_information
    theirs = logic.get_ensemble("rabi").measurement_information
    assert ours.keys() == theirs.keys()
    for key in ("number_of_lasers", "counting_length", "controlled_variable", "alternating"):
        assert ours[key] == pytest.approx(theirs[key])


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"rate": 1.25e9}, "instrument.sample_rate=1250000000Hz"),
        ({"microwave_amplitude": 0.0}, "volts at full scale"),
        ({"microwave_amplitude": 2.0}, "peak to peak"),
        ({"microwave_channel": "d_ch2"}, "analog channel"),
    ],
)
def test_the_plugin_refuses_to_play_anything_else(tmp_path, start_qudi, parameters, message):
    export_random_pulse(tmp_path)
    logic, _ = start_qudi(**parameters)
    with pytest.raises(ValueError, match=message):
        logic.generate_methods["qctrl_pulse"]()
