"""The version, the help text and tab completion."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import qctrl
from qctrl.app.job import Options, Target, Tracking
from qctrl.core.meanings import meanings
from qctrl.core.registry import REGISTRIES
from qctrl.model.grids import Window
from qctrl.problem.options import Sampling, Units


def test_the_version_is_qctrls(qctrl_cli, capsys):
    with pytest.raises(SystemExit):
        qctrl_cli("--version")
    assert capsys.readouterr().out == f"qctrl {qctrl.__version__}\n"


@pytest.mark.slow
def test_every_key_has_a_meaning(qctrl_cli):
    schemas = [one for registry in REGISTRIES.values() for one in registry.classes.values()]
    schemas += [qctrl.Problem, qctrl.Time, qctrl.Readout, Window, Sampling, Units, Target, Tracking]
    ours = [one for one in schemas if one.__module__.startswith("qctrl.")]
    assert not [(one, key) for one in ours for key, text in meanings(one).items() if not text]
    assert all(meanings(Options)[key] for key in ("seed", "resume", "checkpoint_seconds"))
    assert re.search(
        r"noise.gamma_plus=0.1 +γ₊, the rate from", qctrl_cli("--help noise=emission").out
    )


@pytest.mark.processes
@pytest.mark.skipif(sys.platform == "win32", reason="needs bash")
def test_the_tab_key_completes_in_bash(workdir):
    script = """eval "$(qctrl -sc install=bash)"; complete -p qctrl
    COMP_LINE="qctrl noise=emission noise.gamma_p"; COMP_CWORD=2
    hydra_bash_completion; echo "${COMPREPLY[@]}" """
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-c", script], env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.stdout.splitlines()[-1] == "noise.gamma_plus=", done.stderr
