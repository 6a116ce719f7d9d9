"""Defers Ctrl-C and SIGTERM until the work is at a point where it can be saved."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any


class StopRequest:
    """A flag, `made`, that is set once a signal has asked the process to stop."""

    def __init__(self) -> None:
        self.made = False


@contextlib.contextmanager
def deferred_signals(on_request: Callable[[], object] = lambda: None) -> Iterator[StopRequest]:
    """Yield a `StopRequest` that Ctrl-C or SIGTERM sets, in place of stopping the process.

    Each such signal also calls `on_request`. A Ctrl-C after the first signal raises
    KeyboardInterrupt at once.
    """
    request = StopRequest()

    def handle(number: int, frame: Any) -> None:
        if request.made and number == signal.SIGINT:
            raise KeyboardInterrupt
        request.made = True
        on_request()

    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield request
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
