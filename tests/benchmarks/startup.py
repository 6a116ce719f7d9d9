"""Whole processes."""

import os
import subprocess
import sys
import tempfile

from qctrl.store.mlflow.store import QUIET_DEFAULTS
from tests.benchmarks.timing import Row, duration, medians


def evaluate():
    with tempfile.TemporaryDirectory() as folder:

        def python(*arguments):
            options = {
                "cwd": folder,
                "env": QUIET_DEFAULTS | dict(os.environ),
                "capture_output": True,
            }
            return subprocess.run([sys.executable, *arguments], check=True, text=True, **options)

        python("-m", "qctrl", "algo.starts=1", "hydra.run.dir=first")
        command = ("-m", "qctrl", "task=evaluate", "task.pulse_file=first/pulse.csv")
        imports = python("-X", "importtime", *command).stderr
        assert "torch" not in {line.rpartition("|")[2].strip() for line in imports.splitlines()}
        times = medians(
            {"qctrl": lambda: python(*command), "bare": lambda: python("-c", "import mlflow")},
            turns=5,
        )
    peer = f"import mlflow {duration(times['bare'])}"
    yield Row(
        "task=evaluate, whole process",
        duration(times["qctrl"]),
        peer,
        times["qctrl"] / times["bare"],
    )
