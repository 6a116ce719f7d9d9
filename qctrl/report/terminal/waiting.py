"""The status line: a thread shows the current activity whenever nothing else is printed."""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator

from qctrl.core import activity
from qctrl.core.processes import calling_periodically

_POLL_SECONDS = 0.2
# A line that rewrites itself waits this long after other output.
_PAUSE_SECONDS = 0.6
# In a file or a pipe, lines come this far apart: during the early phase of a run, and after it.
_LINE_SECONDS = 1.5
_LATER_LINE_SECONDS = 30.0
_EARLY_PHASE_SECONDS = 60.0
# There, the same line is not printed again within this time.
_REPEAT_SECONDS = 30.0

_lock = threading.RLock()
_started = _last_output = time.monotonic()
_status_width = 0
_printed_at: dict[str, float] = {}


def rewrites_lines() -> bool:
    """Return whether standard output can overwrite a line, as a terminal and a notebook can."""
    return sys.stdout.isatty() or type(sys.stdout).__module__.startswith("ipykernel")


def clear_status_line() -> None:
    """Erase the status line and postpone the next one. Call this before printing."""
    global _last_output, _status_width
    with _lock:
        _last_output = time.monotonic()
        if _status_width:
            print("\r" + " " * _status_width, end="\r", flush=True)
            _status_width = 0


def _print_status() -> None:
    """Print the current activity, if nothing else has been printed for long enough."""
    global _last_output, _status_width
    with _lock:
        now = time.monotonic()
        text = activity.current()
        if text is None:
            return
        if rewrites_lines():
            if now - _last_output > _PAUSE_SECONDS:
                width = shutil.get_terminal_size().columns - 1 if sys.stdout.isatty() else 200
                line = f"{now - _started:3.0f} s  {text}"[:width].ljust(_status_width)
                # The cursor goes back, so that the line of another process replaces this one.
                print("\r" + line, end="\r" * sys.stdout.isatty(), flush=True)
                _status_width = len(line)
        elif now - _last_output > (
            _LINE_SECONDS if now - _started < _EARLY_PHASE_SECONDS else _LATER_LINE_SECONDS
        ) and is_news(text):
            print(text, flush=True)
            _last_output = now


def is_news(line: str) -> bool:
    """Return whether a status line was not printed lately. If so, it counts as printed now."""
    with _lock:
        now = time.monotonic()
        for old in [text for text, at in _printed_at.items() if now - at >= _REPEAT_SECONDS]:
            del _printed_at[old]
        if line in _printed_at:
            return False
        _printed_at[line] = now
        return True


@contextlib.contextmanager
def showing_activity() -> Iterator[None]:
    """Show the current activity from a background thread for the duration of the context."""
    global _started, _last_output
    _printed_at.clear()
    _started = time.monotonic()
    _last_output = _started - _LINE_SECONDS / 2  # Loading qctrl has been silent already.
    before = os.environ.get(activity.WATCHED_VARIABLE, "")
    os.environ[activity.WATCHED_VARIABLE] = "1"
    try:
        with calling_periodically(
            _print_status, _POLL_SECONDS, OSError, ValueError
        ):  # The output may be closed.
            yield
    finally:
        clear_status_line()
        os.environ[activity.WATCHED_VARIABLE] = before
