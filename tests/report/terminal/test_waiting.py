"""The status line names the current activity."""

import time

import pytest

from qctrl.core.activity import activity
from qctrl.report.terminal import waiting


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_long_wait_says_what_it_is(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(waiting, "rewrites_lines", lambda: is_terminal)
    seen, deadline = "", time.monotonic() + 30
    with waiting.showing_activity(), activity("counting sheep"):
        while "counting sheep" not in seen and time.monotonic() < deadline:
            time.sleep(0.05)
            seen += capsys.readouterr().out
    assert "counting sheep" in seen and ("\r" in seen) == is_terminal
