"""From the link that qctrl prints to what MLflow's UI shows, and the models in the store."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import qctrl
from qctrl.app import cli
from qctrl.store.mlflow.lookup import find_folders
from qctrl.store.mlflow.store import QUIET_DEFAULTS, Store, import_mlflow
from tests import browser
from tests.conftest import DOCS
from tests.processes import Command, free_port, read_result


def link_in(printed):
    (link,) = re.findall(r"http://\S+/#/\S+", printed)
    return link


def view_behind(link, store):
    experiment, key = re.search(r"experiments/(\d+)/.*viewStateShareKey=(.+)", link).groups()
    view = store.client.get_experiment(experiment).tags[f"mlflow.sharedViewState.{key}"]
    assert len(view) < 5000
    return json.loads(view)


def load_model(store, run_id):
    mlflow = import_mlflow()
    mlflow.set_tracking_uri(store.uri)
    try:
        return mlflow.pyfunc.load_model(f"runs:/{run_id}/policy")
    finally:
        mlflow.set_tracking_uri(None)


def groups_in(rows):
    """The rows of the runs below each group's own row."""
    groups = {}
    for row in rows:
        if match := re.match("Group: (.*)", row["Run Name"]):
            members = groups[match[1]] = []
        else:
            members.append(row | {"Run Name": row["Run Name"].splitlines()[-1]})
    return groups


@browser.needs_chromium
@pytest.mark.processes
def test_the_printed_links_compare_old_and_new_runs_in_a_new_browser(qctrl_cli, released_store):
    port = free_port()
    with Command(f"task=ui task.port={port}") as ui:
        ui.wait_for(lambda: "/#/" in ui.output)
        with browser.opened(link_in(ui.output)) as page:
            groups = groups_in(browser.table(page, "params.`noise.gamma`"))
        assert {name: [row["algo"] for row in rows] for name, rows in groups.items()} == {
            "dephasing window.points=3 dt=1 T=3": ["conditioned", "grape", "grape"],
            "dephasing gamma=0.2 window.points=3 dt=1 T=3": ["grape", "grape"],
        }

        # The same store, now as a tracking server.
        server = f"tracking.uri=http://127.0.0.1:{port}"
        assert link_in(qctrl_cli("task=ui", server).out) == link_in(ui.output)
        assert "dephasing" not in ui.output  # The UI simulates nothing, so it has no noise to note.
        sweep = "-m time=coarse algo=grape_paper noise=dephasing,emission algo.iterations=3,30"
        link = link_in(qctrl_cli(sweep, server, "hydra.sweep.dir=sweep").out)
        with browser.opened(link) as page:
            groups = groups_in(browser.table(page, "params.`algo.iterations`"))
            curves = browser.first_chart(page)
        assert list(groups) == ["emission dt=1 T=10", "dephasing dt=1 T=10"]
        rows = [row for rows in groups.values() for row in rows]
        assert len(curves) == 4
        for row, job in zip(rows, (3, 2, 1, 0), strict=True):
            saved = read_result(f"sweep/{job}")
            assert row["Run Name"].startswith(f"{row['noise']} iterations={row['algo.iterations']}")
            columns = ("qfi_per_time", "gain", "window_mean_fixed_pulse")
            assert [float(row[name]) for name in columns] == [
                saved["qfi_per_time"],
                saved["qfi"] / saved["qfi_no_control"],
                saved["window"]["mean"],
            ]
            assert "seed" not in row
            assert curves[row["Run Name"]][-1] == pytest.approx(saved["qfi_per_time"])

        printed = qctrl_cli("task=evaluate time=coarse").out
        assert link_in(printed) == link_in(ui.output)
        assert f"task=ui task.port={port}" in printed
        ui.process.send_signal(signal.SIGTERM)
        ui.finish()


@pytest.mark.slow
def test_several_parameters_are_ranked_by_their_score(qctrl_cli, store):
    sweep = "-m experiment=vector_field algo.starts=1 algo.iterations=0,2 hydra.sweep.dir=sweep"
    link = link_in(qctrl_cli(sweep).out)
    view = view_behind(link, store)
    assert (view["orderByKey"], view["orderByAsc"]) == ("metrics.`score_per_time`", False)
    assert view["selectedColumns"] == [
        "metrics.`score_per_time`",
        "metrics.`gain`",
        "metrics.`objective`",
        "params.`algo.iterations`",
        "metrics.`seconds`",
    ]
    jobs = store.client.search_runs([store.experiment_id("qctrl")], view["searchFilter"])
    assert len(jobs) == 2
    assert len({run.data.tags["problem"] for run in jobs}) == 1
    assert link_in(qctrl_cli("resume=sweep").out) == link


def test_the_ui_names_the_experiments_that_there_are(qctrl_cli, released_store):
    complaint = qctrl_cli(f"task=ui task.port={free_port()} tracking.experiment=qctr", status=2).err
    assert re.search("tracking.experiment=qctr must be one of .*: Default, qctrl", complaint)


def test_a_released_store_gives_its_runs_and_its_model(qctrl_cli, released_store):
    results = list(map(qctrl.load_result, find_folders("task.run", "qctrl", None)))
    assert [result.qfi_per_time for result in results] == pytest.approx(
        [2.14787, 2.10218, 2.10218, 1.5377, 1.5377], rel=1e-5
    )
    (run,) = released_store.client.search_runs(["1"], "params.algo = 'conditioned'")
    (pulse,) = load_model(released_store, run.info.run_id).predict([1.0])
    assert pulse == pytest.approx(results[0].pulse, abs=1e-5)

    # A new run joins the old ones of its problem.
    printed = qctrl_cli("task=evaluate time=coarse time.total=3 window.points=3").out
    view = view_behind(link_in(printed), released_store)
    assert view["orderByKey"] == "metrics.`qfi_per_time`"
    runs = released_store.client.search_runs(["1"], view["searchFilter"])
    problems = [run.data.tags["problem"] for run in runs]
    assert sorted(map(problems.count, set(problems))) == [2, 4]

    # The old runs' window means appear in the column that fits each.
    assert "metrics.`window_mean`" not in view["selectedColumns"]
    for run in runs:
        kind = "network" if run.data.params.get("algo") == "conditioned" else "fixed_pulse"
        assert f"metrics.`window_mean_{kind}`" in view["selectedColumns"]
        named = {name for name in run.data.metrics if name.startswith("window_mean_")}
        named.discard("window_mean_gain")
        assert {name.removesuffix("_error") for name in named} == {f"window_mean_{kind}"}
        assert run.data.metrics[f"window_mean_{kind}"] == run.data.metrics["window_mean"]


@pytest.mark.slow
def test_a_networks_window_mean_is_logged_apart_from_its_fixed_pulses(qctrl_cli, store):
    shutil.copytree(Path(__file__).parents[1] / "samples/v1/interrupted_conditioned", "run")
    saved = read_result("run")
    saved["window"] |= {"mean_error": 0.01, "mean_fixed_pulse": 1.5, "mean_fixed_pulse_error": 0.02}
    Path("run/result.json").write_text(json.dumps(saved))
    qctrl_cli("task=upload task.run=run")
    metrics = store.client.get_run(read_result("run")["mlflow_run_id"]).data.metrics
    assert {name: value for name, value in metrics.items() if name.startswith("window_mean")} == {
        "window_mean": saved["window"]["mean"],
        "window_mean_error": 0.01,
        "window_mean_network": saved["window"]["mean"],
        "window_mean_network_error": 0.01,
        "window_mean_fixed_pulse": 1.5,
        "window_mean_fixed_pulse_error": 0.02,
    }


@pytest.mark.processes
def test_the_model_loads_in_a_new_process_as_the_docs_say(qctrl_cli, store):
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", (DOCS / "tracking.md").read_text(), re.S))
    qctrl_cli(blocks["sh"].removeprefix("qctrl"))
    script = blocks["python"] + "import numpy; numpy.save('pulses.npy', pulses)"
    subprocess.run(
        [sys.executable, "-c", script], check=True, env=QUIET_DEFAULTS | dict(os.environ)
    )
    expected = qctrl.load_policy("outputs/network").pulse(0.9)
    assert np.load("pulses.npy")[1] == pytest.approx(expected)
    assert list(Path().rglob("mlflow.db")) == [Path("outputs/mlflow.db")]
    for name in ("requirements.txt", "conda.yaml"):
        (file,) = Path("outputs").rglob(name)
        assert "qctrl" not in file.read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["my%20runs", "why? #1 Ω 100%"])
def test_the_store_stays_in_a_folder_of_any_name(qctrl_cli, empty_database, workdir, capsys, name):
    (workdir / name / "outputs").mkdir(parents=True)
    shutil.copy(empty_database, workdir / name / "outputs")
    os.chdir(name)
    job = "time=coarse algo=conditioned algo.iterations=1 hydra.run.dir=run"
    assert "MLflow" not in qctrl_cli(job).err
    run_id, expected = read_result("run")["mlflow_run_id"], qctrl.load_policy("run").pulse(0.9)
    assert load_model(Store(None), run_id).predict([0.9])[0] == pytest.approx(expected)
    shutil.rmtree("run")

    # From elsewhere, by the URI that qctrl prints and by the path as it is.
    uri = Store(None).uri
    os.chdir(workdir)
    assert Store(f"sqlite:///{name}/outputs/mlflow.db").uri == uri
    assert cli.run(["task=generate", f"task.run={run_id}", f"tracking.uri='{uri}'"]) == 0
    printed = re.search("MLflow UI: (.*)", capsys.readouterr().out)[1]
    assert shlex.split(printed)[-1] in (f'tracking.uri="{uri}"', f"tracking.uri={uri}")
    assert {path.name for path in workdir.iterdir()} == {name, "outputs"}
    assert [path.parts[-3] for path in workdir.rglob("mlflow.db")] == [name]


@pytest.mark.parametrize(
    ("name", "stray"), [("my%20runs", "my runs/outputs/mlflow.db"), ("why?", "why")]
)
def test_a_database_that_the_release_made_elsewhere_comes_back(released_store, name, stray):
    shutil.move("outputs", Path(name, "outputs"))
    Store(f"sqlite:///{name}/outputs/mlflow.db")._relocate_artifacts()
    Path(stray).parent.mkdir(parents=True, exist_ok=True)
    shutil.move(Path(name, "outputs/mlflow.db"), stray)
    os.chdir(name)
    assert len(find_folders("task.run", "qctrl", None)) == 5
    assert Path("..", stray).is_file()
