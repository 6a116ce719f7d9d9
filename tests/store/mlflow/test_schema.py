"""qctrl migrates only the databases that it created. Older MLflows wrote the samples."""

import contextlib
import lzma
import os
import shutil
import signal
import sqlite3
from pathlib import Path

import pytest

from qctrl.core.errors import InputError, StorageError
from qctrl.store.mlflow import schema
from qctrl.store.mlflow.store import Store, import_mlflow
from tests.processes import Command, free_port, read_result

SAMPLES = Path(__file__).parents[2] / "samples/foreign_stores"
JOB = "task=evaluate time=coarse window.points=3"
RUN_ID = "0123456789abcdef0123456789abcdef"


def execute(file, script):
    with contextlib.closing(sqlite3.connect(file)) as database:
        database.executescript(f"PRAGMA synchronous = OFF; {script}")


def query(file, statement):
    with contextlib.closing(sqlite3.connect(file)) as database:
        return database.execute(statement).fetchall()


def old_store(version, file="theirs/mlflow.db"):
    file = Path(file).resolve()
    file.parent.mkdir(exist_ok=True)
    execute(file, lzma.decompress((SAMPLES / f"mlflow_{version}.sql.xz").read_bytes()).decode())
    return file


def as_of_the_first_release(file, delay):
    """Make the sample's experiment one that qctrl created `delay` ms after the database."""
    execute(
        file,
        "UPDATE experiments SET artifact_location = 'file:///lab/mlflow-artifacts/c7b19d041b1f', "
        f"creation_time = {delay} + (SELECT creation_time FROM experiments WHERE name = 'Default') "
        "WHERE experiment_id = 1",
    )


@pytest.mark.slow
@pytest.mark.parametrize("version", ["2.22", "3.17"])
def test_no_route_changes_a_store_of_an_older_mlflow(qctrl_cli, version):
    qctrl_cli(JOB, "tracking.enabled=false hydra.run.dir=done")
    shutil.copytree("done", "many/0")
    shutil.copytree("done", "many/1")
    file = old_store(version)
    (file.parent / "mlflow-artifacts").mkdir()
    before = file.read_bytes()
    os.environ["MLFLOW_TRACKING_URI"] = f"sqlite:///{file}"
    for command in (
        JOB,
        f"-m {JOB} seed=0,1",
        f"task=ui task.port={free_port()}",
        "task=upload task.run=many",
        "task=report task.run=thesis",
        f"task=generate task.run={RUN_ID}",
        f"resume={RUN_ID}",
    ):
        complaint = qctrl_cli(command, status=2).err
        assert complaint.count("has the schema of an older MLflow") == 1
        assert "mlflow db upgrade" in complaint
        assert file.read_bytes() == before
    assert {path.name for path in file.parent.iterdir()} == {"mlflow.db", "mlflow-artifacts"}
    assert not list(Path("outputs").rglob("*.*"))


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("UPDATE alembic_version SET version_num = 'ffffffffffff'", "newer than qctrl's MLflow"),
        ("DROP TABLE alembic_version", "older MLflow"),
        ("DROP TABLE runs", "is not an MLflow store"),
    ],
)
def test_other_databases_are_refused_with_their_own_cause(workdir, script, message):
    file = old_store("2.22")
    execute(file, script)
    before = file.read_bytes()
    with pytest.raises(InputError, match=message):
        Store(f"sqlite:///{file}").experiment_id("qctrl")
    assert file.read_bytes() == before


def test_a_store_that_the_first_release_only_joined_is_not_its_own(workdir):
    file = old_store("3.17")
    as_of_the_first_release(file, delay=3_600_000)
    with pytest.raises(InputError, match="older MLflow"):
        Store(f"sqlite:///{file}").check_usable()


def test_a_database_on_a_server_is_never_migrated(workdir):
    """Without a file, the schema is read through SQLAlchemy, as it is for PostgreSQL."""
    import_mlflow()
    file = old_store("3.17")
    as_of_the_first_release(file, delay=500)
    with pytest.raises(InputError, match="older MLflow"):
        schema.needs_upgrade(f"sqlite:///{file}", "the server's", None)


@pytest.mark.parametrize("mark", ["application_id", "first experiment"])
def test_its_own_store_is_backed_up_and_migrated(workdir, empty_database, mark):
    file = old_store("3.17")
    if mark == "application_id":
        ((application,),) = query(empty_database, "PRAGMA application_id")
        execute(file, f"PRAGMA application_id = {application}")
    else:
        as_of_the_first_release(file, delay=500)
    old_revision = query(file, "SELECT * FROM alembic_version")
    with pytest.warns(UserWarning, match="Its backup is"):
        (run,) = Store(f"sqlite:///{file}").client.search_runs(["1"])
    assert run.data.metrics == {"loss": 0.25}
    (backup,) = file.parent.glob("*.backup")
    assert query(backup, "SELECT * FROM alembic_version") == old_revision
    assert query(backup, "SELECT key, value FROM metrics") == [("loss", 0.25)]


def test_a_failed_migration_leaves_the_store_as_it_was(workdir):
    file = old_store("2.22")
    as_of_the_first_release(file, delay=500)
    execute(file, "CREATE TABLE logged_models (in_the_way INTEGER)")
    before = file.read_bytes()
    with pytest.warns(UserWarning, match="backup"), pytest.raises(StorageError, match="exists"):
        Store(f"sqlite:///{file}").experiment_id("qctrl")
    assert file.read_bytes() == before


@pytest.mark.slow
def test_a_foreign_store_of_the_current_schema_works_and_stays_foreign(qctrl_cli, store):
    execute(store.database, "PRAGMA application_id = 0")
    theirs = "file:///elsewhere/mlflow-artifacts/7"
    import_mlflow().MlflowClient(store.uri).create_experiment("thesis", theirs)
    store.client.create_experiment("moved", "file:///elsewhere/mlflow-artifacts/c7b19d041b1f")
    (store.database.parent / "mlflow-artifacts").mkdir()
    qctrl_cli(JOB, "hydra.run.dir=run")
    assert store.client.get_run(read_result("run")["mlflow_run_id"]).info.status == "FINISHED"
    assert store.client.get_experiment_by_name("thesis").artifact_location == theirs
    assert query(store.database, "PRAGMA application_id") == [(0,)]


@pytest.mark.processes
def test_stores_that_the_environment_names_beside_qctrls_are_left_alone(workdir, store):
    files = [old_store("2.22"), old_store("2.22", "mlflow.db")]
    before = [file.read_bytes() for file in files]
    for name in ("TRACKING", "REGISTRY", "REGISTRY_STORE", "WORKSPACE_STORE", "BACKEND_STORE"):
        os.environ[f"MLFLOW_{name}_URI"] = f"sqlite:///{files[0]}"
    own = "tracking.uri=sqlite:///outputs/mlflow.db"
    with Command("time=coarse algo=conditioned algo.iterations=1", own) as command:
        assert "warning: the MLflow" not in command.finish()
    with Command(f"task=ui task.port={free_port()}", own) as ui:
        ui.wait_for(lambda: "/#/" in ui.output)
        ui.process.send_signal(signal.SIGTERM)
        ui.finish()
    assert [file.read_bytes() for file in files] == before
