"""Other encodings, slim containers, and what can be tried of Windows without it."""

import io
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from qctrl.app.sweep_folder import SweepFolder
from qctrl.core.streams import forgiving_streams
from tests import oldest
from tests.processes import Command, read_result

ROOT = Path(__file__).parents[2]
QUICK = "time=coarse algo.starts=1 algo.iterations=5"


def status_in(store, folder):
    return store.client.get_run(read_result(folder)["mlflow_run_id"]).info.status


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("utf-8", "2× at ω, ΔT ± 1 ⟨ ж"),
        ("cp1251", r"2x at omega, DeltaT ± 1 \u27e8 ж"),
        ("ascii", r"2x at omega, DeltaT +/- 1 \u27e8 \u0436"),
    ],
)
def test_what_an_encoding_lacks_is_spelled_out(monkeypatch, encoding, expected):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stderr", stream)
    with forgiving_streams():
        print("2× at ω, ΔT ± 1 ⟨ ж", end="", file=sys.stderr)
    assert sys.stderr is stream
    assert stream.buffer.getvalue().decode(encoding) == expected


@pytest.mark.slow
def test_a_run_finishes_in_a_narrow_encoding(qctrl_cli, store, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1251")
    monkeypatch.setattr(sys, "stdout", stream)
    qctrl_cli(QUICK, "hydra.run.dir='ω'")
    assert b"omega" in stream.buffer.getvalue()
    assert status_in(store, "ω") == "FINISHED"


@pytest.mark.processes
def test_so_do_the_jobs_of_a_parallel_sweep(workdir):
    Path("conf/plugins").mkdir(parents=True)
    Path("conf/plugins/talkative.py").write_text(
        "import qctrl\n"
        "@qctrl.register('talkative')\n"
        "class Talkative(qctrl.Algorithm):\n"
        "    def run(self, problem, context):\n"
        "        print('2× at ω')\n"
        "        return qctrl.evaluate(problem)\n",
        "utf-8",
    )
    sweep = "-m --config-dir conf hydra/launcher=local hydra.launcher.n_jobs=2 seed=0,1"
    sweep += " time=coarse algo=talkative tracking.enabled=false"
    with Command(sweep, env=os.environ | {"PYTHONIOENCODING": "ascii"}) as command:
        assert command.finish().count("2x at omega") == 2


@pytest.mark.processes
def test_a_run_finishes_when_nobody_reads_its_output(store):
    command = [sys.executable, "-m", "qctrl", *QUICK.split(), "hydra.run.dir=run"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)
    assert status_in(store, "run") == "FINISHED"


@pytest.mark.processes
def test_workers_end_without_pgrep(workdir):
    job = "time=coarse algo=a3c algo.workers=2 algo.epochs=4 tracking.enabled=false"
    with Command(job, env=os.environ | {"PATH": str(workdir)}) as command:
        assert "Failed to kill" not in command.finish(timeout=120)
        assert not command.workers()
    assert any(one.startswith("psutil") for one in oldest.PROJECT["dependencies"])


@pytest.mark.processes
def test_a_process_ends_with_its_parent_even_if_getppid_does_not_change():
    watching = "import sys, time; from qctrl.core.processes import exit_with_parent as watch;"
    watching += " watch(int(sys.argv[1])); print(flush=True); time.sleep(60)"
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as parent:
        command = [sys.executable, "-c", watching, str(parent.pid)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
            child.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(1)
            parent.kill()
            assert child.wait(20) == 1


@pytest.mark.parametrize("use", [SweepFolder.read, lambda sweep: sweep.write({})])
def test_sweep_json_is_never_open_in_two_places(tmp_path, use):
    sweep = SweepFolder(tmp_path)
    sweep.write({})
    with sweep.editing():
        other = threading.Thread(target=use, args=[SweepFolder(tmp_path)])
        other.start()
        other.join(0.2)
        assert other.is_alive()
    other.join(10)
    assert not other.is_alive()


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_the_makefile_finds_the_venv_of_windows():
    targets = ["run", "test", "lint", "test-oldest"]
    command = ["make", "--dry-run", "--always-make", "OS=Windows_NT", *targets]
    recipes = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert ".venv/Scripts/python -m pytest" in recipes
    assert "/bin/" not in recipes


def test_every_dependency_has_a_lower_bound_to_try():
    assert len(oldest.pins(oldest.PROJECT["dependencies"])) == len(oldest.PROJECT["dependencies"])
    assert oldest.pins(["a-b>=1.2,<2", "c<3,>=0.4", "d"]) == ["a-b==1.2", "c==0.4"]


@pytest.mark.processes
@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        ("-m --help", 0),
        ("-m algo=grape,sgd", 2),
        ("-m hydra/launcher=local noise.gama=0.1,0.2", 2),
        ("-m noise.gamma=-1,-2", 1),
    ],
)
def test_the_help_and_errors_of_a_sweep_load_no_heavy_library(workdir, arguments, status):
    with Command(arguments, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}) as command:
        imported = {line.rpartition("|")[2].strip() for line in command.finish(status).splitlines()}
    assert "hydra" in imported
    assert not imported & {"torch", "mlflow", "numba", "matplotlib"}


@pytest.mark.processes
def test_one_thread_holds_for_a_blas_that_is_first_used_inside_it(workdir):
    Path("script.py").write_text(
        "from threadpoolctl import threadpool_info\n"
        "from qctrl.core.processes import one_thread\n"
        "with one_thread():\n"
        "    import scipy.linalg\n"
        "    print({pool['num_threads'] for pool in threadpool_info()})\n"
    )
    with Command(module="script", env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}) as command:
        assert command.finish() == "{1}\n"
