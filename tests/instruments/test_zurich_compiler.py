"""Compiles the exported programs with Zurich Instruments' own compiler, which needs no device."""

import re
import struct

import numpy as np
import pytest
from zhinst.seqc_compiler import compile_seqc

import qctrl
from tests.lab.export.random_pulses import AWKWARD_CONTROLS, FULL_SCALE, HOSTILE_NAME, random_result

pytestmark = pytest.mark.filterwarnings("ignore::qctrl.lab.export.exporting.ExportWarning")


def elf_sections(elf):
    """Return the contents of each section of a 32-bit ELF file, by name."""
    (table,) = struct.unpack_from("<I", elf, 32)
    entry_size, count, names_index = struct.unpack_from("<3H", elf, 46)
    headers = [struct.unpack_from("<I12xII", elf, table + n * entry_size) for n in range(count)]
    contents = {name: elf[offset : offset + size] for name, offset, size in headers}
    names = contents[headers[names_index][0]]
    return {names[name:].split(b"\0")[0].decode(): data for name, data in contents.items()}


def compiled(program):
    """Return the compiler's messages, and the interleaved samples of the one waveform."""
    code = program.read_text()
    elf, report = compile_seqc(
        code,
        "HDAWG8",
        "",
        int(program.stem[-1]) - 1,
        samplerate=float(re.search(r"freq to (\S+) Hz", code)[1]),
        wavepath=str(program.parent),
        waveforms=";".join(file.name for file in program.parent.glob("*.csv")),
    )
    assert not report["wavemem"]["exceedsFpgaMemory"]
    (samples,) = (data for name, data in elf_sections(elf).items() if name.startswith(".wf_"))
    return report["messages"], np.frombuffer(samples, "<i2")


@pytest.mark.parametrize(
    ("design", "settings", "columns"),
    [
        ({}, {}, [0, 1, 2]),
        ({"steps": 2}, {}, [0, 1]),
        ({"controls": ["x"]}, {"sample_rate": "1.7GS/s"}, [0]),
        ({"pulse": "gaussian", "dt": 0.0123}, {"iq": ["z", "x"], "flip_q": True}, [2, 0, 1]),
        ({"unit": "ms", "dt": 0.1}, {"sample_rate": "300kS/s"}, [0, 1, 2]),
        ({"controls": AWKWARD_CONTROLS}, {"name": HOSTILE_NAME}, list(range(7))),
        ({"dt": 60, "unused": [2]}, {}, [0, 1]),
    ],
    ids=["default", "shortest", "one control", "shaped", "slow", "awkward names", "a million"],
)
def test_the_compiled_samples_are_those_that_were_simulated(tmp_path, design, settings, columns):
    result = random_result(**design)
    exported = qctrl.export(result, "zurich", tmp_path, full_scale=FULL_SCALE, **settings)
    outputs = []
    for program in sorted(tmp_path.glob("*.seqc")):
        messages, samples = compiled(program)
        assert messages == ""
        outputs.append(samples.reshape(len(exported.controls), -1))
    expected = exported.controls[:, columns]
    if settings.get("flip_q"):
        expected[:, 1] *= -1
    np.testing.assert_allclose(np.hstack(outputs) / 32767 * FULL_SCALE, expected, atol=1e-12)


@pytest.mark.parametrize(("length", "padded"), [(16, 32), (40, 48)])
def test_the_compiler_would_pad_any_other_length(tmp_path, length, padded):
    qctrl.export(random_result(["x"]), "zurich", tmp_path, full_scale=FULL_SCALE)
    (tmp_path / "qctrl_pulse_wave1.csv").write_text("0.5\n" * length)
    messages, _ = compiled(tmp_path / "qctrl_pulse_core1.seqc")
    assert f"zero-extended to {padded} samples" in messages
