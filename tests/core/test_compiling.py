"""The cache of compiled kernels, on a small package that stands where qctrl does."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from qctrl.core import compiling

FILES = {
    "__init__.py": "",
    "constants.py": "SCALE = 2.0\n",
    "helpers.py": """
from numba import njit
from sample.constants import SCALE

@njit
def scaled(x):
    return SCALE * x
""",
    "__main__.py": """
from sample import helpers
from sample.compiling import cached_njit

@cached_njit()
def kernel(x):
    return helpers.scaled(x) + 1

print(kernel(10.0), "loaded" if kernel.stats.cache_hits else "compiled")
""",
}


@pytest.fixture
def package(workdir):
    folder = workdir / "sample"
    folder.mkdir()
    shutil.copy(compiling.__file__, folder)
    for name, source in FILES.items():
        (folder / name).write_text(source)
    return folder


def run(**variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    command = [sys.executable, "-B", "-m", "sample"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return done.stdout + done.stderr


def edit(file, old, new):
    file.write_text(file.read_text().replace(old, new))


@pytest.mark.processes
def test_an_upgrade_of_any_file_that_a_kernel_draws_on_gives_the_new_numbers(package):
    assert [run(), run()] == ["21.0 compiled\n", "21.0 loaded\n"]
    edit(package / "helpers.py", "SCALE * x", "SCALE + x")
    assert run() == "13.0 compiled\n"
    edit(package / "constants.py", "2.0", "3.0")
    assert run() == "14.0 compiled\n"
    (build,) = package.rglob("*.nbc")
    build.write_bytes(build.read_bytes()[:100])
    assert run() == "14.0 compiled\n"


@pytest.mark.processes
def test_with_nowhere_to_write_it_compiles_and_says_so(package):
    # Not even root can make a folder where a file is.
    for blocked in (package / "__pycache__", Path("home")):
        blocked.write_text("")
    printed = run(HOME=str(Path("home").resolve()), XDG_CACHE_HOME=str(Path("home").resolve()))
    assert printed.startswith("21.0 compiled\n")
    assert "set NUMBA_CACHE_DIR" in printed


def test_the_engines_kernels_depend_on_their_helpers_in_other_files():
    from qctrl.engine.kernels import bloch, chebyshev, cubic, ket, lanes, vectors

    for kernel, modules in (
        (bloch.evolve, (cubic, lanes, vectors)),
        (ket.backward, (chebyshev, ket)),
    ):
        ingredients = list(compiling._build_inputs(kernel.py_func))
        assert all(compiling._file_digest(module.__file__) in ingredients for module in modules)


EVALUATE = """
import sys
import qctrl

system = qctrl.CustomSystem(
    parameters={"w": {"value": 0, "generator": "Jz(3/2)"}}, controls={"x": "Jx(3/2)"},
    probe=[1, 0, 0, 1],
)
for rate in sys.argv[1:]:
    noise = {"name": "custom", "jumps": [{"operator": "Jz(3/2)", "rate": float(rate)}]}
    print(qctrl.evaluate(qctrl.Problem(system=system, noise=noise, time={"total": 1})).qfi)
"""


@pytest.mark.processes
def test_kernels_that_different_processes_compiled_can_be_loaded_together(workdir):
    def evaluated(*rates):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(workdir)}
        command = [sys.executable, "-c", EVALUATE, *rates]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        return done.stdout.split()

    # Without jumps the state is a ket, which has another kernel.
    apart = evaluated("0") + evaluated("0.1")
    assert evaluated("0", "0.1") == apart
