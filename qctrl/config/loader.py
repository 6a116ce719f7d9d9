"""A Hydra config loader that refuses input on which Hydra would crash or never finish."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from qctrl.config.interpolations import check_interpolations
from qctrl.config.sources import MAX_VALUES
from qctrl.core.errors import InputError, brief
from qctrl.core.reading import bracket_depth, check_extent, prefixing_errors
from qctrl.store.mlflow.store import redact

# Hydra's parser takes seconds for an argument of this size. Anything longer belongs in a file.
MAX_ARGUMENT_CHARACTERS = 50_000
MAX_ARGUMENT_VALUES = 5_000


def check_arguments(overrides: Sequence[str]) -> None:
    """Refuse any override that is too long, too deeply nested, or has too many values."""
    for override in overrides:
        with prefixing_errors(
            f"cannot read the argument {brief(override.partition('=')[0], 40)}=…"
        ):
            if len(override) > MAX_ARGUMENT_CHARACTERS:
                raise InputError(
                    f"it is too long: the limit is {MAX_ARGUMENT_CHARACTERS:,} characters"
                )
            depth = bracket_depth(override) + override.partition("=")[0].count(".")
            check_extent(depth, override.count(","), MAX_ARGUMENT_VALUES)


class Loader(ConfigLoaderImpl):
    """Hydra's loader, with a limit on interpolations and with InputError for its crashes."""

    def load_configuration(
        self,
        config_name: str | None,
        overrides: list[str],
        run_mode: RunMode,
        from_shell: bool = True,
        validate_sweep_overrides: bool = True,
    ) -> DictConfig:
        try:
            config = super().load_configuration(
                config_name, overrides, run_mode, from_shell, validate_sweep_overrides
            )
            with prefixing_errors("the config, with each ${…} written out"):
                check_interpolations(OmegaConf.to_container(config), MAX_VALUES)
        except (InputError, HydraException, OmegaConfBaseException):
            raise
        except RecursionError:
            raise InputError(
                "the config is nested too deeply; does a file list itself in its `defaults`?"
            ) from None
        except Exception as error:
            # Hydra checks a `defaults` list and the keys of overrides mostly by assertions.
            cause = (
                brief(redact(str(error)), 300) or "a `defaults` list or an argument is malformed"
            )
            raise InputError(f"cannot compose the config: {cause}") from None
        # Only the launch of a sweep composes in this way.
        if run_mode == RunMode.MULTIRUN and validate_sweep_overrides:
            _warn_of_run_dir(overrides, config)
        return config


def _warn_of_run_dir(overrides: Sequence[str], config: DictConfig) -> None:
    """Warn if a sweep sets `hydra.run.dir`, which only applies to a single run."""
    for key, _, folder in (override.partition("=") for override in overrides):
        if key.lstrip("+") == "hydra.run.dir":
            warnings.warn(
                f"hydra.run.dir is for a single run, so this sweep goes to {config.hydra.sweep.dir}"
                f"; with -m, write hydra.sweep.dir={folder}",
                stacklevel=1,
            )
