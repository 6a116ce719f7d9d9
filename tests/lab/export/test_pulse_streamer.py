"""Tests of the Pulse Streamer's patterns. tests/instruments gives them to the vendor's package."""

import json
from pathlib import Path

import numpy as np
import pytest

import qctrl
from qctrl.lab.export import pulse_streamer
from qctrl.lab.export.switching import SwitchedPulses, rounded_edges
from qctrl.lab.export.waveform import Waveform

pytestmark = pytest.mark.filterwarnings("ignore:the design assumes", "ignore:a pulse lasts")

SAMPLE = Path(__file__).parents[2] / "samples/v3/pulse_streamer/patterns.json"
PULSE = 3.0 * np.array([[1, 0, 0], [0, 0, 0], [0, 1, 0], [-1, 0, 0], [0, 0, 0], [0, -1, 0]])


def exported(pulse=PULSE, dt=0.008, overrides=(), **settings):
    time = (f"time.total={len(pulse) * dt}", f"time.dt={dt}")
    problem = qctrl.load_problem("units.time=us", *time, *overrides)
    return qctrl.export(qctrl.evaluate(problem, pulse), "pulse_streamer", **settings)


def patterns(export):
    outputs = json.loads(export.files["patterns.json"])["outputs"]
    return {output["channel"]: output["pattern"] for output in outputs}


def test_each_phase_has_a_switch():
    export = exported()
    assert patterns(export) == {
        0: [[8, 1], [40, 0]],
        1: [[16, 0], [8, 1], [24, 0]],
        2: [[24, 0], [8, 1], [16, 0]],
        3: [[40, 0], [8, 1], [0, 0]],
    }
    assert export.full_scale.value == 3
    np.testing.assert_array_equal(export.controls, PULSE.repeat(8, axis=0))


def test_phase_bits_change_midway_between_pulses():
    export = exported(gate=1)
    assert patterns(export) == {
        1: [[8, 1], [8, 0], [16, 1], [8, 0], [8, 1], [0, 0]],
        0: [[12, 0], [12, 1], [12, 0], [12, 1], [0, 0]],
        2: [[24, 0], [24, 1], [0, 0]],
    }
    np.testing.assert_array_equal(export.controls, PULSE.repeat(8, axis=0))


def test_flip_q_swaps_the_switches_of_y():
    flipped = exported(flip_q=True)
    assert patterns(flipped)[1] == patterns(exported())[3]
    np.testing.assert_array_equal(flipped.controls, PULSE.repeat(8, axis=0))


def test_padding_to_whole_chunks_comes_after_the_pulse():
    assert patterns(exported(PULSE[:3], 0.01, channels=[6, 4])) == {
        6: [[10, 1], [22, 0]],
        4: [[20, 0], [10, 1], [2, 0]],
    }


@pytest.mark.parametrize("wiring", [{}, {"gate": 0}])
def test_a_pulse_that_is_always_off_plays(wiring):
    assert all(pattern == [[48, 0]] for pattern in patterns(exported(0 * PULSE, **wiring)).values())


def test_a_stored_sequence_plays_its_table_and_not_the_means_of_its_steps(tmp_path):
    problem = qctrl.load_problem(
        "units.time=us", "time.total=2", "time.dt=0.1", "pulse.max_amplitude=90"
    )
    result = qctrl.optimize(problem, "sequence", kind="xy8", pulses=8, phase_steps=4)
    qctrl.save_result(tmp_path / "run", result)
    assert np.abs(result.pulse).max() < 45
    export = qctrl.export(qctrl.load_result(tmp_path / "run"), "pulse_streamer")
    assert export.full_scale.value == pytest.approx(90)
    values = (export.controls @ [1, 1j, 0]) / 90
    starts, ends = np.flatnonzero(np.diff(values, prepend=0, append=0)).reshape(-1, 2).T
    table = result.table
    # The controls are σx and σy, so a π pulse lasts π/(2u), which is 17.45 ns.
    assert (ends - starts).tolist() == [17] * 8
    np.testing.assert_allclose((starts + ends) / 2, 500 * (table.start + table.end), atol=0.501)
    np.testing.assert_allclose(values[starts], np.exp(1j * table.phase), atol=1e-9)
    with pytest.raises(qctrl.InputError, match="amplitude of 90"):
        qctrl.export(result, "pulse_streamer", full_scale=60)


def test_a_loss_by_rounding_has_a_remedy_that_suits_switches():
    shot = ("system.probe=[1,0]", "objective=cfi", "objective.povm=Z")
    problem = qctrl.load_problem(
        "units.time=us", "time.total=2", "time.dt=0.1", "pulse.max_amplitude=410", *shot
    )
    result = qctrl.optimize(problem, "sequence", kind="cpmg", pulses=8, phase_steps=4)
    with pytest.warns(UserWarning, match="is lost by resampling.*whole nanoseconds"):
        qctrl.export(result, "pulse_streamer")


def test_equal_pulses_stay_equal_and_touching_pulses_do_not_drift():
    rng = np.random.default_rng(0)
    for length in [12.5, *rng.uniform(2, 30, 20)]:
        start = np.cumsum(length + rng.uniform(2, 30, 50))
        starts, ends = rounded_edges(SwitchedPulses(start, start + length, np.ones(50), 1), 1)
        assert set(ends - starts) == {np.floor(length + 0.5)}
        assert np.abs((starts + ends - length) / 2 - start).max() <= 0.501
        start = length * np.arange(50)
        starts, ends = rounded_edges(SwitchedPulses(start, start + length, np.ones(50), 1), 1)
        np.testing.assert_array_equal(starts[1:], ends[:-1])
        assert np.abs(starts - start).max() <= 0.501


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pulse": PULSE * [1, 0.5, 0]}, "0.5 of its peak at t=0.016.*phase_steps=4"),
        ({"pulse": np.array([[1.0, 1, 0]])}, "phase is 45.*phase_steps=4"),
        ({"pulse": np.array([[1.0, 0, 1]])}, "control z"),
        ({"pulse": np.ones((2, 6)) * 0.004, "overrides": ["pulse=gaussian"]}, "pulse=square"),
        ({"full_scale": 4}, "full scale of 4, but the pulses have an amplitude of 3"),
        ({"full_scale": 2}, "exceeds the range"),
        ({"dt": 0.001}, "high for only 1 ns"),
        ({"dt": 0.0002}, "less than 1 ns"),
        ({"channels": [0, 1]}, "needs the phase -y"),
        ({"channels": [0, 1, 2, 8]}, "channels"),
        ({"channels": [0, 1], "gate": 1}, "must differ"),
        ({"channels": [1, 2, 3], "gate": 0}, "two phase bits"),
        ({"overrides": ["units.time=null"]}, "units.time"),
    ],
)
def test_what_switches_cannot_make_is_refused(arguments, message):
    with pytest.raises(qctrl.InputError, match=message):
        exported(**arguments)


def test_patterns_beyond_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr(pulse_streamer, "_MAX_STEPS", 5)
    with pytest.raises(qctrl.InputError, match="6 steps, but the memory"):
        exported()


def test_the_stored_sample_reads_back():
    nothing = np.zeros((0, 3))
    waveform = Waveform(
        samples=nothing,
        steps=nothing,
        sample_rate=1000,
        problem=exported().problem,
        iq=(0, 1),
        name="qctrl_sample",
    )
    samples = pulse_streamer.PulseStreamer().read({SAMPLE.name: SAMPLE.read_bytes()}, waveform)
    np.testing.assert_array_equal(3 * samples, PULSE.repeat(8, axis=0))
