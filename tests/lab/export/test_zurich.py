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
SAMPLE = Path(__file__).parents[2] / "samples/v1/export_zurich"


def export(result, folder=None, **settings):
    return qctrl.export(result, "zurich", folder, full_scale=FULL_SCALE, **settings)


@pytest.mark.parametrize(("steps", "length"), [(2, 32), (7, 96), (8, 96)])
def test_the_files_hold_the_pulse_in_16_bits_and_then_zeros(tmp_path, steps, length):
    result = random_result(steps=steps, unused=[2])
    exported = export(result, tmp_path)
    expected = np.rint(32767 * held(result, 12, length)) / 32767
    written = [np.loadtxt(tmp_path / f"qctrl_pulse_wave{output}.csv") for output in (1, 2)]
    assert np.transpose(written) == pytest.approx(expected[:, :2], abs=1e-12)
    assert exported.controls == pytest.approx(FULL_SCALE * expected, abs=1e-12)
    assert len(exported.files) == 3


def test_i_and_q_come_first_and_other_controls_go_to_the_next_core(tmp_path):
    result = random_result()
    exported = export(result, tmp_path, iq=["z", "x"], flip_q=True)
    x, y, z = held(result, 12, 96).T
    for output, expected in enumerate([z, -x, y], 1):
        written = np.loadtxt(tmp_path / f"qctrl_pulse_wave{output}.csv")
        assert written == pytest.approx(expected, abs=2e-5)
    assert b"playWave(1, u_y, RATE);" in exported.files["qctrl_pulse_core2.seqc"]
    assert exported.controls == pytest.approx(FULL_SCALE * held(result, 12, 96), abs=1e-4)


@pytest.mark.parametrize(
    ("unit", "rate", "clock", "exponent"),
    [
        ("ns", None, 2.4e9, 0),
        ("us", "1.2GS/s", 2.4e9, 1),
        ("us", "1GS/s", 2e9, 1),
        ("ms", 2.4e6 / 2**13, 2.4e9, 13),
    ],
)
def test_the_clock_and_its_divider_give_the_sample_rate(unit, rate, clock, exponent):
    exported = export(random_result(unit=unit), sample_rate=rate)
    program = exported.files["qctrl_pulse_core1.seqc"].decode()
    assert f"freq to {clock:.0f} Hz" in program
    assert f"const RATE = {exponent};" in program


def test_no_name_becomes_code_or_collides():
    result = random_result(AWKWARD_CONTROLS)
    exported = export(result, name=HOSTILE_NAME)
    assert len({name.lower() for name in exported.files}) == 7 + 4
    for name, content in exported.files.items():
        assert re.fullmatch(r"qctrl_\w+\.(csv|seqc)", name, re.ASCII)
        assert b"ones(" not in content
    assert exported.controls == pytest.approx(FULL_SCALE * held(result, 12, 96), abs=1e-4)


@pytest.mark.parametrize(
    ("design", "settings", "message"),
    [
        ({}, {"sample_rate": "3GS/s"}, "sample_rate=3000 must be from 0.292969 to 2400"),
        ({}, {"sample_rate": 0.29}, "from 293 kS/s"),
        ({"unit": None}, {}, "units.time=null must be"),
        ({"unit": "s"}, {}, "84,000,000 samples"),
        ({"controls": "abcdefghi"}, {}, "uses 9 controls, but .* at most 8 outputs"),
    ],
)
def test_what_it_cannot_play_is_refused(tmp_path, design, settings, message):
    with pytest.raises(qctrl.InputError, match=message):
        export(random_result(**design), tmp_path, **settings)
    assert not list(tmp_path.iterdir())


def test_the_files_are_those_of_the_stored_sample():
    files = export(random_result(steps=3, unused=[2])).files
    assert files == {file.name: file.read_bytes() for file in SAMPLE.iterdir()}
