"""The launchers and sweepers that need an extra to be installed."""

from __future__ import annotations

import contextlib
import importlib.util
from collections.abc import Collection, Iterator

from hydra.errors import MissingConfigException

from qctrl.core.errors import InputError, missing_extra

# The config that a Hydra plugin brings, the plugin, and the extra that installs it.
_EXTRAS = {
    "hydra/launcher=ray": ("hydra_ray_launcher", "ray"),
    "hydra/launcher=slurm": ("hydra_submitit_launcher", "slurm"),
    "hydra/launcher=submitit_slurm": ("hydra_submitit_launcher", "slurm"),
    "hydra/sweeper=optuna": ("hydra_optuna_sweeper", "optuna"),
}


def check_extras(choices: Collection[str]) -> None:
    """The plugins that these `group=option` name must be installed."""
    for choice, (plugin, extra) in _EXTRAS.items():
        if choice in choices and importlib.util.find_spec(f"hydra_plugins.{plugin}") is None:
            raise InputError(missing_extra(choice, extra))


@contextlib.contextmanager
def explain_missing_extras() -> Iterator[None]:
    """For a plugin that a YAML file chooses."""
    try:
        yield
    except MissingConfigException as error:
        check_extras(["=".join((error.missing_cfg_file or "").rsplit("/", 1))])
        raise
