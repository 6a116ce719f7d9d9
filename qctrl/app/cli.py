"""The command line: parses the arguments, hands over to Hydra, and turns failures into messages."""

from __future__ import annotations

import argparse
import contextlib
import io
import os
import warnings
from collections.abc import Sequence

from hydra._internal.hydra import Hydra
from hydra._internal.utils import get_args_parser
from hydra.types import RunMode
from omegaconf import DictConfig
from threadpoolctl import threadpool_limits

from qctrl.app.launchers import check_extras, extras_explained
from qctrl.app.main import main
from qctrl.app.streams import forgiving_streams
from qctrl.app.sweep import run_sweep, saved_arguments
from qctrl.config.composition import config_loader, explained
from qctrl.config.optuna_search import maximise_by_default
from qctrl.config.overrides import inherited_keys, keys_of_some_jobs, loosened, without_credentials
from qctrl.core.errors import InputError, QctrlError
from qctrl.core.plugins import load_plugins
from qctrl.core.processes import ONE_THREAD
from qctrl.report import console
from qctrl.store.mlflow_store import redact


@forgiving_streams()
def run(arguments: Sequence[str]) -> int:
    """The exit status: 0, 1 for a failure, 2 for bad input, or 130 if interrupted."""
    if not ONE_THREAD.keys() & os.environ.keys():
        threadpool_limits(1)  # For NumPy, which is loaded already.
    for name, value in ONE_THREAD.items():
        os.environ.setdefault(name, value)
    warnings.showwarning = lambda message, *_, **__: console.warn(str(message))
    # `ray` is both our preset and the plugin's own schema, which Hydra remarks on.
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
        console.error(f"cannot use {error.filename or 'a file'}: {error.strerror or error}")
        return 1


def _dispatch(arguments: list[str]) -> int:
    parser = get_args_parser()
    parser.prog = "python -m qctrl"
    flags = saved_arguments(parser.parse_intermixed_args(arguments))
    if flags.config_path or flags.config_name or flags.experimental_rerun:
        raise InputError(
            "--config-path, --config-name and --experimental-rerun are not supported; "
            "use --config-dir with experiment=<name>, or resume=<run>"
        )
    loader = config_loader(flags.config_dir)
    load_plugins()
    maximise_by_default()
    check_extras(flags.overrides)
    flags.overrides = overrides = loosened(flags.overrides, inherited_keys(flags.overrides))
    hydra = Hydra("qctrl", loader)
    with explained(loader, overrides), extras_explained():
        if _inform(hydra, parser, flags):
            return 0
        optional = keys_of_some_jobs(loader, overrides)
        overrides = loosened(overrides, optional)
        config = loader.load_configuration(
            "config", overrides, RunMode.MULTIRUN, validate_sweep_overrides=False
        )
        check_extras([f"{group}={one}" for group, one in config.hydra.runtime.choices.items()])
        flags.overrides = overrides = without_credentials(overrides, config)
        if flags.multirun or config.hydra.mode == RunMode.MULTIRUN:
            return run_sweep(hydra, flags, config, optional)
        _run_one(hydra, overrides)
    return 0


def _run_one(hydra: Hydra, overrides: list[str]) -> None:
    """Hydra prints a line of its own for a job that raises, so failures are carried past it."""

    def job(config: DictConfig) -> float | Exception:
        try:
            return main(config)
        except (QctrlError, OSError) as error:
            return error

    if isinstance(outcome := hydra.run("config", job, overrides).return_value, Exception):
        raise outcome


def _inform(hydra: Hydra, parser: argparse.ArgumentParser, flags: argparse.Namespace) -> bool:
    """Answer the flags that only print something. Returns whether there was one."""
    if flags.shell_completion:
        hydra.shell_completion("config", flags.overrides)
        return True
    with contextlib.redirect_stdout(io.StringIO()) as text:
        _show(hydra, parser, flags)
    print(redact(text.getvalue()), end="")
    return bool(text.getvalue())


def _show(hydra: Hydra, parser: argparse.ArgumentParser, flags: argparse.Namespace) -> None:
    if flags.help:
        hydra.app_help("config", parser, flags)
    elif flags.hydra_help:
        hydra.hydra_help("config", parser, flags)
    elif flags.cfg:
        hydra.show_cfg("config", flags.overrides, flags.cfg, flags.package, flags.resolve)
    elif flags.info:
        hydra.show_info(flags.info, "config", flags.overrides)
