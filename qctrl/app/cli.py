"""The command line: parses the arguments, hands over to Hydra, and turns failures into messages."""

from __future__ import annotations

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from threadpoolctl import threadpool_limits

from qctrl.app.help import explained_keys
from qctrl.app.main import main
from qctrl.app.sweep import run_sweep, saved_arguments
from qctrl.config.command import Command, parse_flags
from qctrl.core.activity import activity
from qctrl.core.errors import InputError, QctrlError, cause_of
from qctrl.core.processes import ONE_THREAD
from qctrl.core.streams import forgiving_streams
from qctrl.report.terminal import console
from qctrl.report.terminal.waiting import showing_activity


@forgiving_streams()
def run(arguments: Sequence[str]) -> int:
    """Run the command line and return its exit status.

    The status is 0 for success, 1 for a failure, 2 for bad input, and 130 after an interruption.
    """
    if not ONE_THREAD.keys() & os.environ.keys():
        threadpool_limits(1)  # NumPy is loaded already, so the variables come too late for it.
    for name, value in ONE_THREAD.items():
        os.environ.setdefault(name, value)
    warnings.showwarning = lambda message, *_, **__: console.warn(str(message))
    # `ray` is both our preset and the plugin's own schema, which Hydra warns about.
    warnings.filterwarnings("ignore", message=r"\s*'hydra/launcher/ray' is validated")
    try:
        return _dispatch(list(arguments))
    except KeyboardInterrupt:
        console.error("interrupted")
        return 130
    except QctrlError as error:
        console.error(str(error))
        return 2 if isinstance(error, InputError) else 1
    except OSError as error:
        console.error(
            f"cannot use {error.filename or 'a file'}: {error.strerror or cause_of(error)}"
        )
        return 1


def _dispatch(arguments: list[str]) -> int:
    """Print the requested help, or run one job or a sweep, and return the exit status."""
    command = Command(saved_arguments(parse_flags(arguments)))
    with command.translating_errors():
        if command.print_info(explained_keys):
            return 0
        with showing_activity(), activity("working"):
            config = command.compose()
            if command.is_sweep(config):
                return run_sweep(command, config)
            command.run(main)
    return 0


def entry() -> NoReturn:
    """Run the `qctrl` command, and exit with its status."""
    # Importing MLflow, numba and matplotlib makes a million objects that are never freed. Searching
    # them for garbage, as they load and again at exit, would take a quarter of a short job.
    gc.set_threshold(200_000)
    # Plots go only to files. Matplotlib does not even load if this names a backend that it lacks.
    os.environ["MPLBACKEND"] = "agg"
    status = run(sys.argv[1:])
    gc.freeze()
    sys.exit(status)
