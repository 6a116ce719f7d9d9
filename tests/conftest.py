import json
import os
import shutil
from dataclasses import dataclass

from qctrl.processes import ONE_THREAD

os.environ.update(ONE_THREAD)
os.environ.pop("MLFLOW_TRACKING_URI", None)

import pytest
from hypothesis import settings

from qctrl.app import cli
from qctrl.store.mlflow_store import Store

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
