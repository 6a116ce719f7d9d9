"""One command line as Hydra sees it: its flags, its composed config, and the launch of its jobs."""

from __future__ import annotations

import argparse
import contextlib
import io
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from hydra._internal.hydra import Hydra
from hydra._internal.utils import get_args_parser
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from qctrl.config.composition import config_loader, translate_hydra_errors
from qctrl.config.extras import check_extras, explain_missing_extras
from qctrl.config.optuna_search import maximize_by_default
from qctrl.config.overrides import (
    force_add,
    inherited_keys,
    option_specific_keys,
    without_credentials,
)
from qctrl.config.sweep_check import quick_sweep_validation
from qctrl.core.errors import InputError, QctrlError
from qctrl.core.plugins import load_plugins
from qctrl.core.version import VERSION
from qctrl.store.mlflow.store import redact

JobFunction = Callable[[Any], float]

# The failures that `Command.translating_errors` turns into messages.
CONFIG_ERRORS = (HydraException, OmegaConfBaseException)


def parse_flags(arguments: Sequence[str]) -> argparse.Namespace:
    """Return the parsed flags and overrides, and refuse the flags that qctrl does not support."""
    flags = _parser().parse_intermixed_args(arguments)
    if flags.config_path or flags.config_name or flags.experimental_rerun:
        raise InputError(
            "--config-path, --config-name and --experimental-rerun are not supported; "
            "use --config-dir with experiment=<name>, or resume=<run>"
        )
    return flags


def current_job() -> Any:
    """Return the `hydra` part of the config of the job that is running."""
    return HydraConfig.get()


def _parser() -> argparse.ArgumentParser:
    """Return Hydra's argument parser, with qctrl's name and version."""
    parser = get_args_parser()
    parser.prog = "qctrl"
    parser._option_string_actions["--version"].version = f"qctrl {VERSION}"  # type: ignore[attr-defined]
    return parser


class Command:
    """One invocation of `qctrl`, which prints information, runs one job, or runs a sweep."""

    def __init__(self, flags: argparse.Namespace) -> None:
        self.flags = flags
        self._loader = config_loader(flags.config_dir)
        load_plugins()
        maximize_by_default()
        check_extras(flags.overrides)
        flags.overrides = force_add(flags.overrides, inherited_keys(flags.overrides))
        self.overrides = flags.overrides
        self.optional: list[str] = []
        """The keys that only some of the swept options have."""
        self._hydra = Hydra("qctrl", self._loader)

    @contextlib.contextmanager
    def translating_errors(self) -> Iterator[None]:
        """Turn Hydra's errors within the block into InputError, with a one-line message."""
        with translate_hydra_errors(self._loader, self.overrides), explain_missing_extras():
            yield

    def print_info(self, explain: Callable[[Any], str]) -> bool:
        """Handle any flag that only prints something, and return whether there was one.

        `explain` returns the description of a config's keys for `--help`.
        """
        hydra = self._hydra
        flags = self.flags
        if flags.shell_completion:
            # Hydra would complete whatever started this process, which may be `python`.
            sys.argv[0] = "qctrl"
            hydra.shell_completion("config", flags.overrides)
            return True
        with contextlib.redirect_stdout(io.StringIO()) as text:
            if flags.help:
                hydra.app_help("config", _parser(), flags)
                print(explain(OmegaConf.to_container(self.compose())))
            elif flags.hydra_help:
                hydra.hydra_help("config", _parser(), flags)
            elif flags.cfg:
                hydra.show_cfg("config", flags.overrides, flags.cfg, flags.package, flags.resolve)
            elif flags.info:
                hydra.show_info(flags.info, "config", flags.overrides)
        print(redact(text.getvalue()), end="")
        return bool(text.getvalue())

    def compose(self) -> Any:
        """Return the config without any swept values, and prepare `overrides` for the launch."""
        self.optional = option_specific_keys(self._loader, self.overrides)
        overrides = force_add(self.overrides, self.optional)
        config = self._loader.load_configuration(
            "config", overrides, RunMode.MULTIRUN, validate_sweep_overrides=False
        )
        choices = config.hydra.runtime.choices
        check_extras([f"{group}={option}" for group, option in choices.items()])
        self.overrides = without_credentials(overrides, config)
        return config

    def is_sweep(self, config: Any) -> bool:
        """Return whether `-m` or the config asks for a sweep."""
        return bool(self.flags.multirun or config.hydra.mode == RunMode.MULTIRUN)

    def swept_keys(self, config: Any) -> list[str]:
        """Return the keys that are swept, on the command line or in the sweeper's `params`."""
        parsed = OverridesParser.create(self._loader).parse_overrides(self.overrides)
        swept = [override.key_or_group for override in parsed if override.is_sweep_override()]
        return swept + [key.lstrip("+") for key in config.hydra.sweeper.get("params") or ()]

    def run(self, job: JobFunction) -> None:
        """Run a single job through Hydra.

        Hydra prints a line of its own for a job that raises. So an expected error is returned
        through Hydra as a value, and raised afterwards.
        """

        def run_job(config: Any) -> float | Exception:
            try:
                return job(config)
            except (QctrlError, OSError) as error:
                return error

        outcome = self._hydra.run("config", run_job, self.overrides).return_value
        if isinstance(outcome, Exception):
            raise outcome

    def sweep(self, job: JobFunction, overrides: list[str]) -> None:
        """Run `job` for each point of the sweep that `overrides` describe."""
        with quick_sweep_validation():
            self._hydra.multirun("config", job, overrides)
