"""Checks that the optional extra which a launcher or a sweeper needs is installed."""

from __future__ import annotations

import contextlib
import importlib.util
from collections.abc import Collection, Iterator

from hydra.errors import MissingConfigException

from qctrl.core.errors import InputError, missing_extra

# This maps a config choice to the Hydra plugin that provides it, and the extra that installs that.
_EXTRAS = {
    "hydra/launcher=ray": ("hydra_ray_launcher", "ray"),
    "hydra/launcher=slurm": ("hydra_submitit_launcher", "slurm"),
    "hydra/launcher=submitit_slurm": ("hydra_submitit_launcher", "slurm"),
    "hydra/sweeper=optuna": ("hydra_optuna_sweeper", "optuna"),
}


def check_extras(choices: Collection[str]) -> None:
    """Raise InputError if one of the `group=option` choices needs a plugin that is missing."""
    for choice, (plugin, extra) in _EXTRAS.items():
        if choice in choices and importlib.util.find_spec(f"hydra_plugins.{plugin}") is None:
            raise InputError(missing_extra(choice, extra))


@contextlib.contextmanager
def explain_missing_extras() -> Iterator[None]:
    """Name the extra to install if, within the block, a YAML file chooses a missing plugin."""
    try:
        yield
    except MissingConfigException as error:
        check_extras(["=".join((error.missing_cfg_file or "").rsplit("/", 1))])
        raise
