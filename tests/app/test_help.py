"""What a newcomer meets at the command line."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest

import qctrl
from qctrl.app.job import Options, Target, Tracking
from qctrl.config.loader import Loader
from qctrl.core.activity import activity
from qctrl.core.meanings import meanings
from qctrl.core.registry import REGISTRIES
from qctrl.model.grids import Window
from qctrl.problem.options import Sampling, Units
from qctrl.report.terminal import waiting


def test_the_version_is_qctrls(qctrl_cli, capsys):
    with pytest.raises(SystemExit):
        qctrl_cli("--version")
    assert capsys.readouterr().out == f"qctrl {qctrl.__version__}\n"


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


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_long_wait_says_what_it_is(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(waiting, "rewrites_lines", lambda: is_terminal)
    seen, deadline = "", time.monotonic() + 30
    with waiting.watching(), activity("counting sheep"):
        while "counting sheep" not in seen and time.monotonic() < deadline:
            time.sleep(0.05)
            seen += capsys.readouterr().out
    assert "counting sheep" in seen and ("\r" in seen) == is_terminal


def test_a_sweep_checks_each_option_and_not_each_value(qctrl_cli, monkeypatch):
    composed, original = [], Loader.load_sweep_config

    def counting(self, master_config, sweep_overrides):
        composed.append(sweep_overrides)
        return original(self, master_config, sweep_overrides)

    monkeypatch.setattr(Loader, "load_sweep_config", counting)
    outcome = qctrl_cli(
        "-m noise=dephasing,emission,typo seed=range(100) tracking.enabled=false", status=2
    )
    assert "noise=typo is not a known option" in outcome.err
    assert len(composed) == 3
