"""Input past any sane size is refused at once, by every reader."""

import os
import shutil
import threading
import time

import numpy as np
import pytest
import safetensors.numpy

import qctrl
from qctrl.store.formats.config_file import load_config
from qctrl.store.formats.pulse_file import save_pulse
from tests.store.formats.test_pulse_layouts import PULSE, dat, mat, npz, problem
from tests.store.formats.test_stored_files import SAMPLES

DEEP = "[" * 3000 + "]" * 3000


def ninefold(first, link):
    return "\n".join([f"k0: {first}", *(link(level) for level in range(1, 10))]) + "\n"


ALIASES = ninefold("&k0 1", lambda n: f"k{n}: &k{n} [{', '.join([f'*k{n - 1}'] * 9)}]")
YAML = {
    "nested": (f"probe: {DEEP}", "nested too deeply"),
    "indented": ("".join(" " * n + "a:\n" for n in range(1000)), "nested too deeply"),
    "aliases": (ALIASES, "too many values"),
    "a chain of aliases": (
        "k0: &k0 1\n" + "".join(f"k{n + 1}: &k{n + 1} [*k{n}]\n" for n in range(500)),
        "nested too deeply",
    ),
    "an alias inside itself": ("a: &a [*a]", r"\*a names nothing"),
    "long": ("a: [" + "1," * 400_000 + "]", "too many values"),
}


@pytest.fixture(autouse=True)
def within_seconds():
    started = time.process_time()
    yield
    assert time.process_time() - started < 15


def load_yaml(folder, text):
    (folder / "system").mkdir(exist_ok=True)
    (folder / "system/mine.yaml").write_text(text)
    return qctrl.load_problem("system=mine", config_dir=folder)


def load_operator(file):
    return qctrl.Jump(operator=file, rate=1)


def load_pulse(file):
    return qctrl.load_pulse(file, problem())


def load_spectrum(file):
    return qctrl.Spectrum(table=file)


def load_scan(file):
    return qctrl.load_scan(file, sequence="ramsey")


READERS = {
    "spectrum.csv": load_spectrum,
    "scan.dat": load_scan,
    "pulse.csv": load_pulse,
    "operator.npy": load_operator,
    "config.yaml": load_config,
    "result.json": lambda file: qctrl.load_result(file.parent),
    "history.csv": lambda file: qctrl.load_result(file.parent),
}


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(SAMPLES / "conditioned", tmp_path / "run")


@pytest.mark.parametrize("name", READERS)
def test_a_huge_file_is_not_read(run, name):
    with (run / name).open("wb") as file:
        file.truncate(240 * 10**6)
    with pytest.raises(qctrl.InputError, match=r"too large: the limit is \d+ MB"):
        READERS[name](run / name)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("name", READERS)
def test_a_device_or_an_idle_pipe_is_not_waited_for(run, name):
    (run / name).unlink(missing_ok=True)
    os.mkfifo(run / name)
    with pytest.raises(qctrl.InputError, match="pipe to which nothing is written"):
        READERS[name](run / name)
    (run / name).unlink()
    (run / name).symlink_to("/dev/zero")
    with pytest.raises(qctrl.InputError, match="a device"):
        READERS[name](run / name)


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs /dev/fd")  # noqa: PTH112
def test_a_pulse_may_come_through_a_pipe():
    reader, writer = os.pipe()
    late = threading.Timer(0.1, lambda: (os.write(writer, dat("").encode()), os.close(writer)))
    late.start()
    assert np.array_equal(load_pulse(f"/dev/fd/{reader}"), PULSE)
    os.close(reader)


@pytest.mark.parametrize("read", [load_pulse, load_operator, load_spectrum])
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b"0.5,0.25\n" * 300_000, "too many rows"),
        (lambda: b"0," * 5_000_000, "too many cells"),
        (lambda: b"1" * 5_000_000 + b"x", "no rows of numbers"),
        (lambda: npz(np.savez_compressed, u=np.zeros(3_000_000)), "too large once unpacked"),
        (lambda: mat(True, u=np.zeros(3_000_000)), "too large once unpacked"),
    ],
    ids=["rows", "cells", "digits", "npz", "mat"],
)
def test_a_small_file_that_would_take_much_memory(tmp_path, read, make, message):
    (tmp_path / "saved").write_bytes(make())
    with pytest.raises(qctrl.InputError, match=message):
        read(tmp_path / "saved")


@pytest.mark.parametrize(
    "title",
    ["(" * 10**6, "a (" * 6000, " " * 10**6 + "a", "# t" + "/" * 10**6 + " x", "xy8_order" * 10**5],
    ids=["brackets", "words", "spaces", "slashes", "orders"],
)
def test_a_long_title_takes_no_time(tmp_path, title):
    (tmp_path / "scan.dat").write_text(f"{title}\n1 1\n2 0.5\n3 0.2\n4 0.1")
    assert len(load_scan(tmp_path / "scan.dat").times) == 4


@pytest.mark.slow
def test_the_longest_pulse_is_within_the_limits(tmp_path):
    longest = qctrl.Problem(time={"dt": 1e-3, "total": 100})
    pulse = np.random.default_rng(0).uniform(*longest.bounds, longest.no_control().shape)
    save_pulse(tmp_path / "long.csv", longest, pulse)
    assert np.array_equal(qctrl.load_pulse(tmp_path / "long.csv", longest), pulse)


@pytest.mark.parametrize("form", YAML)
def test_yaml_of_a_user_and_of_a_run(tmp_path, form):
    text, message = YAML[form]
    with pytest.raises(qctrl.InputError, match=rf"mine\.yaml.*{message}"):
        load_yaml(tmp_path, text)
    with pytest.raises(qctrl.InputError, match=rf"mine\.yaml.*{message}"):
        load_config(tmp_path / "system/mine.yaml")


@pytest.mark.parametrize(
    "link",
    [
        lambda n: f"k{n}: " + f"${{system.k{n - 1}}}" * 9,
        lambda n: f"k{n}: " + str([f"${{..k{n - 1}}}"] * 9),
        lambda n: f"k{n}: " + f"${{oc.select:system.k{n - 1}}}" * 9,
    ],
    ids=["text", "lists", "resolver"],
)
def test_interpolations_that_multiply(tmp_path, link):
    with pytest.raises(qctrl.InputError, match="written out: it expands to too many values"):
        load_yaml(tmp_path, ninefold("ab", link))


def test_interpolations_inside_each_other(tmp_path):
    with pytest.raises(qctrl.InputError, match="line 1: it is nested too deeply"):
        load_yaml(tmp_path, "omega: " + "${" * 3000 + "a" + "}" * 3000)


def test_ordinary_aliases_and_interpolations_work(tmp_path):
    text = "defaults: [base_qubit]\nomega: ${time.dt}\nprobe: [&one 1, *one]"
    assert load_yaml(tmp_path, text).system == qctrl.Qubit(omega=0.1)


def test_a_file_that_includes_itself(tmp_path):
    with pytest.raises(qctrl.InputError, match="list itself"):
        load_yaml(tmp_path, "defaults: [mine]")


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        (f"system.probe={DEEP}", "nested too deeply"),
        ("+" + "a." * 3000 + "b=1", "nested too deeply"),
        ("system.omega=" + "${" * 500 + "a" + "}" * 500, "nested too deeply"),
        ("system.probe=[" + "1," * 50_000 + "1]", "too long"),
        ("system.probe=[" + "1," * 20_000 + "1]", "too many values"),
    ],
    ids=["list", "key", "interpolation", "long", "many"],
)
def test_an_argument(qctrl_cli, argument, message):
    assert message in qctrl_cli(argument, status=2).err


@pytest.mark.parametrize(
    "operator",
    ["X+" * 10**6 + "X", "X+" * 9000 + "X", "-" * 9000 + "X", "(" * 3000 + "X" + ")" * 3000],
    ids=["long", "terms", "signs", "brackets"],
)
def test_an_expression(operator):
    with pytest.raises(qctrl.InputError, match=r"the limit is|too deeply|not an expression"):
        load_operator(operator)


def test_a_list_from_python():
    deep, wide = [], [0]
    for _ in range(3000):
        deep = [deep]
    for _ in range(9):
        wide = [wide] * 9
    for operator in (deep, wide):
        with pytest.raises(qctrl.InputError, match=r"operator: it .* the limit is"):
            load_operator(operator)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DEEP, "nested too deeply"),
        (lambda: "[" * 100 + "]" * 100, "nested too deeply"),
        (lambda: "[" + "[]," * 2_000_000 + "1]", "too many values"),
        (lambda: "1" * 10_000, "damaged"),
    ],
    ids=["very deep", "deep", "long", "digits"],
)
def test_json_in_a_result_and_in_a_policy(tmp_path, make, message):
    (tmp_path / "result.json").write_text(make())
    safetensors.numpy.save_file({}, tmp_path / "policy.safetensors", {"qctrl": make()})
    for load in (qctrl.load_result, qctrl.load_policy):
        with pytest.raises(qctrl.InputError, match=message):
            load(tmp_path)


def test_a_huge_header_of_a_policy(tmp_path):
    safetensors.numpy.save_file({}, tmp_path / "policy.safetensors", {"qctrl": " " * 17 * 10**6})
    with pytest.raises(qctrl.InputError, match="header is too large"):
        qctrl.load_policy(tmp_path)
