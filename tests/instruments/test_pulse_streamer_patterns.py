"""Gives the patterns to the offline `Sequence` of Swabian's package, and decodes its steps."""

import json

import numpy as np
import pytest
from pulsestreamer import Sequence

import qctrl

pytestmark = pytest.mark.filterwarnings(
    "ignore:the design assumes", "ignore:a pulse lasts", "ignore:as played"
)


def sequence_of(export):
    sequence = Sequence()
    for output in json.loads(export.files["patterns.json"])["outputs"]:
        sequence.setDigital(output["channel"], output["pattern"])
    return sequence


def bit_masks(sequence):
    """Return the outputs in each nanosecond, as the package sends them to the instrument."""
    steps = sequence.getData(as_ndarray=True)
    return np.repeat(steps["digi"], steps["count"])


@pytest.mark.parametrize(
    ("wiring", "phasors"),
    [
        ({}, {1: 1, 2: 1j, 4: -1, 8: -1j}),
        ({"channels": [7, 2, 5, 0], "flip_q": True}, {128: 1, 4: -1j, 32: -1, 1: 1j}),
        ({"gate": 4, "channels": [1, 0]}, {16: 1, 18: 1j, 17: -1, 19: -1j}),
    ],
)
def test_the_steps_are_the_controls_of_the_export(wiring, phasors):
    problem = qctrl.load_problem(
        "units.time=us", "time.total=2.5", "time.dt=0.05", "pulse.max_amplitude=90"
    )
    result = qctrl.optimize(problem, "sequence", kind="xy16", pulses=16, phase_steps=4)
    export = qctrl.export(result, "pulse_streamer", **wiring)
    masks = bit_masks(sequence_of(export)).tolist()
    assert len(masks) == 2504
    assert set(phasors) <= set(masks)
    played = 90 * np.array([phasors.get(mask, 0) for mask in masks])
    np.testing.assert_allclose(played, export.controls @ [1, 1j, 0], atol=1e-9)


@pytest.mark.parametrize("wiring", [{}, {"gate": 0}])
def test_a_last_pulse_is_off_during_the_readout(wiring):
    problem = qctrl.load_problem("units.time=us", "time.total=0.016", "time.dt=0.008")
    result = qctrl.evaluate(problem, np.array([[0, 0, 0], [1.0, 0, 0]]))
    laser = Sequence()
    laser.setDigital(7, [(24, 1)])
    shot = sequence_of(qctrl.export(result, "pulse_streamer", **wiring)) + laser
    assert bit_masks(shot * 2).tolist() == ([0] * 8 + [1] * 8 + [128] * 24) * 2
