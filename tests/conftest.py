import contextlib
import json
import os
import re
import runpy
import shlex
import shutil
import sqlite3
import tarfile
from dataclasses import dataclass
from pathlib import Path

# Before NumPy loads: the tests run side by side.
os.environ.update({f"{library}_NUM_THREADS": "1" for library in ("OMP", "MKL", "OPENBLAS")})
os.environ.pop("MLFLOW_TRACKING_URI", None)

import pytest
from hypothesis import settings

from qctrl.app import cli
from qctrl.store.mlflow.store import Store

DOCS = Path(__file__).parents[1] / "docs"

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def workdir(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = dict(os.environ)
    yield tmp_path
    os.environ.clear()
    os.environ.update(before)


@pytest.fixture
def qctrl_cli(workdir, capsys):
    """The real command line, in this process and an empty folder."""

    def run(*arguments, status=0):
        capsys.readouterr()
        outcome = Outcome(
            cli.run([part for a in arguments for part in a.split()]), *capsys.readouterr()
        )
        assert outcome.status == status, outcome.err
        return outcome

    return run


@pytest.fixture
def summary(qctrl_cli, workdir):
    """Runs an untracked job and gives its result.json."""

    def run(*arguments):
        folder = workdir / f"run{len(list(workdir.glob('run*')))}"
        qctrl_cli(*arguments, "tracking.enabled=false", f"hydra.run.dir={folder.name}")
        return json.loads((folder / "result.json").read_text())

    return run


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    store = Store(f"sqlite:///{tmp_path_factory.mktemp('store')}/mlflow.db")
    assert store.client.search_experiments()
    return store.database


@pytest.fixture
def store(workdir, empty_database):
    """The default store, copied from an empty one because MLflow takes seconds to make it."""
    (workdir / "outputs").mkdir()
    shutil.copy(empty_database, workdir / "outputs")
    return Store(None)


@pytest.fixture
def released_store(workdir):
    """The default store as version 0.1 left it in another folder: a network, and a sweep."""
    from importlib.metadata import version

    from packaging.version import Version

    if Version(version("mlflow")) < Version("3.18"):
        pytest.skip("MLflow cannot open the database of a newer MLflow")
    with tarfile.open(Path(__file__).parent / "samples/v1/mlflow_store.tar.xz") as archive:
        archive.extractall("outputs", filter="data")
    with contextlib.closing(sqlite3.connect("outputs/mlflow.db")) as database:
        database.executescript(Path("outputs/mlflow.sql").read_text())
    return Store(None)


@pytest.fixture
def follow_page(workdir):
    """Writes the files of a docs page and runs its commands and its Python. Gives the variables."""

    def follow(name):
        variables = {}
        for language, block in re.findall(r"```(\w+)\n(.*?)```", (DOCS / name).read_text(), re.S):
            if block.startswith("# my_conf/"):
                file = workdir / block.split()[1]
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_text(block)
            elif language == "python":
                (workdir / "block.py").write_text(block)
                variables = runpy.run_path("block.py", variables)
            elif language == "sh" and name != "../README.md":
                for command in block.replace("\\\n", "").splitlines():
                    assert cli.run(shlex.split(command.removeprefix("qctrl"))) == 0
        return variables

    return follow
