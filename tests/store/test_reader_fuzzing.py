"""Whatever a reader is given, it answers or raises InputError, quickly and in little memory.

The inputs are seeded. QCTRL_FUZZ=50 tries fifty times as many.
"""

import os
import random
import re
import shutil
import time
import tracemalloc

import numpy as np
import pytest

import qctrl
from qctrl.problem.options import Units
from qctrl.store.formats.checkpoint_file import load_checkpoint
from qctrl.store.formats.config_file import load_config
from qctrl.store.formats.run_folder import read_history
from qctrl.store.formats.tensor_file import load_tensors
from tests.model.test_systems import TWO_SPINS
from tests.parsing import instrument_files
from tests.parsing.helpers import SAVERS
from tests.store.formats import test_pulse_file, test_pulse_layouts
from tests.store.formats.test_stored_files import SAMPLES

pytestmark = pytest.mark.filterwarnings("ignore")

SCALE = int(os.environ.get("QCTRL_FUZZ", "1"))
MAX_SECONDS = 5
MAX_BYTES = 200e6
WORDS = r"""
0 1 -1 . , ; | # % " ' ( ) [ ] { } : - + * / ^ ** e j i I X ZI Sz pi π ² √ é \ = ? ~
1e999 1e-320 1e308 nan inf 99999999999999999999 0x1f null true t u_x Q (MHz) exp( kron(
&a *a <<: !!set !!int !!binary --- ${ ${system} ${.x} ??? _self_ defaults: @package
"""
PIECES = [*WORDS.split(), "\n", "\r", "\t", " ", "\0", "\n- ", "\n  ", "\ufeff", "\u2028"]


def mutated(content, draw):
    """Return `content` after a few random edits, each to a byte, a word or a stretch of it."""
    content = bytearray(content if isinstance(content, bytes) else content.encode())
    for _ in range(draw.choice([1, 1, 2, 5])):
        at = draw.randrange(len(content) + 1)
        length = draw.choice([1, 1, 2, 4, 30])
        piece = draw.choice(PIECES).encode()
        match draw.randrange(7):
            case 0:
                content[at : at + 1] = draw.randbytes(1)
            case 1:
                content[at : at + 1] = bytes([draw.choice([0, 1, 5, 14, 127, 255])])
            case 2:
                del content[at : at + length]
            case 3:
                content[at:at] = content[at : at + length] * draw.choice([1, 3, 200])
            case 4:
                content[at:at] = piece
            case _:
                spans = [word.span() for word in re.finditer(rb"[\w.]+", bytes(content))]
                content[slice(*draw.choice(spans or [(0, 0)]))] = piece
    return bytes(content)


def fuzz(read, seeds, count):
    """Check that `read` accepts or cleanly refuses `count` mutations of the valid `seeds`."""
    draw = random.Random(SCALE)
    seeds = list(seeds)
    refused = 0
    read(seeds[0] if isinstance(seeds[0], bytes) else seeds[0].encode())
    for trial in range(count * SCALE):
        content = mutated(draw.choice(seeds), draw)
        started = time.process_time()
        if trial % 10 == 0:  # Tracing makes Python several times slower.
            tracemalloc.start()
        try:
            read(content)
        except qctrl.InputError as error:
            refused += 1
            assert len(str(error)) < 2000, content
        except Exception as error:
            raise AssertionError(content) from error
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert time.process_time() - started < MAX_SECONDS, content
        assert peak < MAX_BYTES, content
    assert refused


def through(file, read):
    """Return a function that writes its bytes to `file`, and then reads that with `read`."""

    def write_and_read(content):
        file.write_bytes(content)
        read(file)

    return write_and_read


def test_expressions():
    def read(content):
        text = content.decode(errors="surrogateescape")
        if content.startswith(b"2"):
            assert np.isfinite(qctrl.Qubit(omega=text).omega)
        else:
            qctrl.Jump(operator=text, rate=1)

    seeds = ["(X + 1i*Y)/2", "exp(1j*π/4)*kron(Sz^2, I) - kron(Sx, σx)", "2*10⁻³/√2 + acos(0.5)"]
    fuzz(read, seeds, 1500)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("forms", "problem"),
    [
        (test_pulse_file, test_pulse_file.PROBLEM),
        (test_pulse_layouts, test_pulse_layouts.problem()),
    ],
    ids=["three controls", "two controls"],
)
def test_pulses(tmp_path, forms, problem):
    def read(file):
        pulse = qctrl.load_pulse(file, problem)
        assert pulse.shape == problem.no_control().shape
        assert np.isfinite(pulse).all()

    fuzz(through(tmp_path / "saved", read), forms.SAME.values(), 1000)


def load_spectrum(file):
    return qctrl.Spectrum(table=file).table


def load_waveform(file):
    generator = {"operator": "Z", "coefficient": {"file": file, "column": 1}}
    return qctrl.CustomSystem(
        parameters={"b": {"generator": generator, "value": 0}}, controls={"x": "X"}, probe=[1, 1]
    )


@pytest.mark.parametrize(
    ("read", "seeds"),
    [
        (load_spectrum, instrument_files.SPECTRA),
        (lambda file: load_spectrum({"file": file, "reference": 1}), instrument_files.DECIBELS),
        (load_waveform, instrument_files.WAVEFORMS | instrument_files.CHANNELS),
        (
            lambda file: qctrl.Square(response={"file": file, "kind": "step"}),
            instrument_files.WAVEFORMS,
        ),
        (
            lambda file: qctrl.load_scan(file, sequence="xy8", pulses=16, axis="tau"),
            instrument_files.SCANS,
        ),
    ],
    ids=["spectra", "decibels", "waveforms", "responses", "scans"],
)
def test_curves(tmp_path, read, seeds):
    with Units(time="us").converting():
        fuzz(through(tmp_path / "saved.csv", read), seeds.values(), 300)


@pytest.mark.slow
def test_operator_files(tmp_path):
    for name, save in SAVERS.items():
        save(tmp_path / name)
    seeds = [(tmp_path / name).read_bytes() for name in SAVERS]
    fuzz(through(tmp_path / "saved", lambda file: qctrl.Jump(operator=file, rate=1)), seeds, 1000)


def test_states_and_measurements(tmp_path):
    seeds = [
        "system: {name: qubit, probe: [[0.5, 0.5j], [-0.5j, 0.5]]}",
        "system: {name: qubit, probe: [1, 1j]}",
        "objective: {name: cfi, povm: {basis: [[1, 1], [1, -1]]}}",
        "objective: {name: cfi, povm: {observable: [[0, 1], [1, 0]]}}",
        "objective: {name: cfi, povm: [[1, 1j], [1, -1j]]}",
        "objective: {name: cfi, povm: [(I+Z)/2, [[0, 0], [0, 1]]]}",
        "objective: {name: qfim, weights: [[1]]}",
    ]

    def read(content):
        (tmp_path / "config.yaml").write_bytes(b"format_version: 1\n" + content)
        problem = qctrl.Problem(**load_config(tmp_path / "config.yaml"))
        assert np.isfinite(problem.dynamics.probe).all()

    fuzz(read, seeds, 500)


@pytest.mark.slow
def test_a_users_yaml(tmp_path):
    (tmp_path / "system").mkdir()
    seeds = [
        TWO_SPINS,
        "# @package system\ndefaults:\n  - base_qubit\n  - _self_\nomega: ${time.dt}\n"
        "probe: [&a 1, *a]\ncontrols:\n  - x\n",
    ]
    read = lambda _: qctrl.load_problem("system=mine", config_dir=tmp_path)  # noqa: E731
    fuzz(through(tmp_path / "system/mine.yaml", read), seeds, 25)


@pytest.mark.parametrize(
    "name",
    ["config.yaml", "result.json", "history.csv", "policy.safetensors", "checkpoint.safetensors"],
)
def test_the_files_of_a_run(tmp_path, name):
    run = shutil.copytree(SAMPLES / "interrupted_conditioned", tmp_path / "run")
    identity = load_tensors(run / "checkpoint.safetensors", "checkpoint", 1)[0]["identity"]
    read = {
        "config.yaml": load_config,
        "result.json": lambda _: qctrl.load_result(run),
        "history.csv": lambda _: read_history(run),
        "policy.safetensors": qctrl.load_policy,
        "checkpoint.safetensors": lambda file: load_checkpoint(file, identity),
    }[name]
    fuzz(through(run / name, read), [(run / name).read_bytes()], 100)
