import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import qutip

from tests import reference
from tests.processes import Command, read_result

EXAMPLE = Path(__file__).parents[1] / "plugin_example"


@pytest.mark.processes
def test_an_installed_package_adds_a_noise_a_shape_and_an_algorithm(workdir):
    source = shutil.copytree(EXAMPLE, workdir / "source")
    install = [
        "install",
        "--quiet",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        "site",
        source,
    ]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    broken = workdir / "site/broken-1.0.dist-info"
    broken.mkdir()
    (broken / "METADATA").write_text("Name: broken\nVersion: 1.0\n")
    (broken / "entry_points.txt").write_text("[qctrl.plugins]\nfaulty = no_such_module\n")

    sweep = "-m hydra/launcher=local time=coarse noise=bit_flip,strong_bit_flip"
    sweep += " pulse=sine algo=random_search,grape_paper"
    environment = os.environ | {"PYTHONPATH": str(workdir / "site")}
    with Command(sweep, "tracking.enabled=false hydra.sweep.dir=sweep", env=environment) as command:
        assert "plugin faulty (no_such_module) was skipped" in command.finish()
    for job, rate in enumerate([0.05, 0.05, 0.2, 0.2]):
        assert read_result(f"sweep/{job}")["qfi"] > read_result(f"sweep/{job}")["qfi_no_control"]
        assert read_result(f"sweep/{job}")["problem"]["noise"] == {"name": "bit_flip", "rate": rate}
    pulse = np.loadtxt("sweep/2/pulse.csv", delimiter=",", skiprows=1)[:, 2:]
    expected = reference.qubit_qfi(
        pulse,
        1.0,
        [np.sqrt(0.2) * qutip.sigmax()],
        envelope=lambda t, dt, _: np.sin(np.pi * t / dt),
    )
    assert read_result("sweep/2")["qfi"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.processes
def test_a_local_folder_does_the_same_and_reaches_the_workers(workdir):
    (workdir / "my_conf/plugins").mkdir(parents=True)
    shutil.copy(EXAMPLE / "qctrl_example/__init__.py", "my_conf/plugins/example.py")
    Path("my_conf/plugins/unfinished.py").write_text("def (")
    job = "--config-dir my_conf time=coarse noise=bit_flip pulse=sine"
    job += " algo=a3c algo.epochs=4 algo.workers=2"
    with Command(job, "tracking.enabled=false hydra.run.dir=run") as command:
        assert "unfinished.py was skipped: SyntaxError" in command.finish()
    assert read_result("run")["problem"]["pulse"]["name"] == "sine"


@pytest.mark.processes
def test_a_class_from_an_unguarded_script_reaches_the_workers(workdir):
    script = (EXAMPLE / "qctrl_example/__init__.py").read_text()
    script += "problem = qctrl.Problem(noise=BitFlip(), time=qctrl.Time(dt=1))\n"
    script += "print(qctrl.optimize(problem, 'a3c', epochs=4, workers=2).stop_reason)\n"
    Path("script.py").write_text(script)
    with Command(module="script") as command:
        assert command.finish() == "epoch limit\n"
