"""qctrl and its servers as real processes."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest


class Command:
    """A process in a group of its own, so that all of its children can be found and ended."""

    def __init__(self, *arguments, module="qctrl", python=sys.executable, **options):
        words = [part for argument in arguments for part in argument.split()]
        self.log = Path(f"{module}-{time.monotonic_ns()}.log").resolve()
        with self.log.open("w") as log:
            command = [python, "-m", module, *words]
            self.process = subprocess.Popen(
                command, stdout=log, stderr=log, start_new_session=True, **options
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    @property
    def output(self):
        return self.log.read_text()

    def finish(self, status=0, timeout=240):
        assert self.process.wait(timeout) == status, self.output
        return self.output

    def wait_for(self, condition):
        wait_until(lambda: condition() or self.process.poll() is not None)
        assert condition(), self.output

    def members(self):
        """The command line of each live process of the group, by its id."""
        found = {}
        for folder in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                state, _, group = (folder / "stat").read_text().rpartition(")")[2].split()[:3]
                if int(group) == self.process.pid and state != "Z":
                    found[int(folder.name)] = (folder / "cmdline").read_text()
        return found

    def workers(self):
        return [pid for pid, command in self.members().items() if "LokyProcess" in command]


needs_proc = pytest.mark.skipif(
    not Path("/proc/self/stat").exists(), reason="lists processes by /proc"
)


def wait_until(condition, timeout=240):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def read_result(folder):
    return json.loads(Path(folder, "result.json").read_text())
