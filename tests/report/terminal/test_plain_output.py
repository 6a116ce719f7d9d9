"""What the console leaves out or spells out: rounding errors, repeats, long numbers, the tilt."""

import re
import time

import numpy as np
import pytest

import qctrl
from qctrl.core.activity import activity
from qctrl.report.terminal import waiting

QUICK = "task=evaluate time.dt=1 time.total=3 tracking.enabled=false"


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["", "-m seed=0,1"])
def test_a_rounding_error_is_printed_as_zero(qctrl_cli, mode):
    # The probe is an eigenstate of the generator up to the rounding of its amplitudes.
    system = "system=custom +system.parameters={b:{value:0.7,generator:'0.3*X+0.4*Z'}}"
    rest = "+system.controls={y:Y} system.probe=[3,1] noise=none"
    problem = qctrl.load_problem(*f"{system} {rest} time.dt=1 time.total=3".split())
    assert 0 < abs(qctrl.evaluate(problem).qfi) < 1e-25
    assert not re.search(r"\de[+-][123]\d", qctrl_cli(mode, system, rest, QUICK).out)


@pytest.mark.slow
def test_a_small_information_that_is_real_is_printed(qctrl_cli):
    out = qctrl_cli("noise.theta=0 noise.gamma=5", QUICK).out
    assert f"{3 * np.exp(-30):.7g}" in out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "is_tilted"),
    [
        ("", True),
        ("noise=combined noise.models=[{name:emission},{name:dephasing}]", True),
        ("noise.theta=0", False),
        ("noise=emission", False),
    ],
)
def test_a_run_says_if_its_dephasing_axis_is_the_papers(qctrl_cli, noise, is_tilted):
    assert ("tilted by 45°" in qctrl_cli(noise, QUICK).out) == is_tilted


@pytest.mark.slow
def test_a_name_has_no_long_computed_number(qctrl_cli):
    out = qctrl_cli("units.time=us pulse.max_amplitude=2.5MHz noise.gamma=0.123456", QUICK).out
    assert " max_amplitude=15.71 " in out
    assert " gamma=0.123456 " in out


def test_a_log_does_not_repeat_a_status_line(monkeypatch, capsys):
    monkeypatch.setattr(waiting, "_POLL_SECONDS", 0.005)
    monkeypatch.setattr(waiting, "_LINE_SECONDS", 0.005)
    lines = []
    with waiting.showing_activity():
        for text in ("first", "second"):
            with activity(text):
                while text not in lines:
                    time.sleep(0.1)
                    lines += capsys.readouterr().out.splitlines()
    assert lines == ["first", "second"]
