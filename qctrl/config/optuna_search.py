"""Makes Optuna's sweeps maximise by default, and draw the same values when they are resumed."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, Protocol

from hydra.core.config_store import ConfigStore

from qctrl.config.patching import wrapped
from qctrl.core.errors import InputError
from qctrl.report.terminal import console


class Sweep(Protocol):
    """The record in which a search keeps the values of its trials."""

    jobs: Path
    """A folder that holds a file `stop` once no more jobs are to start."""

    def editing(self) -> contextlib.AbstractContextManager[dict[str, Any]]:
        """Return a context that yields the record, and saves it afterwards.

        `record["trials"][job number]` holds a job's searched values, as its overrides spell them.
        """


def maximize_by_default() -> None:
    """Make `maximize` the default direction of the Optuna sweeper, if that is installed.

    This changes the plugin's schema, so it holds wherever and however Optuna is chosen.
    """
    try:
        from hydra_plugins.hydra_optuna_sweeper.config import Direction, OptunaSweeperConf
    except ImportError:
        return
    schema = OptunaSweeperConf(direction=Direction.maximize)
    ConfigStore.instance().store("optuna", schema, "hydra/sweeper", provider="optuna_sweeper")


def is_optuna(sweeper: Any) -> bool:
    """Return whether this `hydra.sweeper` config selects the Optuna sweeper."""
    return bool(sweeper._target_.endswith(".OptunaSweeper"))


def patched_sweeper(sweeper: Any, sweep: Sweep) -> contextlib.AbstractContextManager[None]:
    """Return a context in which an Optuna sweeper records its trials in `sweep`.

    For any other sweeper, the context does nothing.
    """
    if not is_optuna(sweeper):
        return contextlib.nullcontext()
    from hydra_plugins.hydra_optuna_sweeper._impl import OptunaSweeperImpl

    _check_storage(sweeper.storage)
    if "minimize" in str(sweeper.direction):
        console.warn(
            "hydra.sweeper.direction=minimize looks for the worst job, as a higher score is better"
        )
    return wrapped(OptunaSweeperImpl, "_configure_trials", partial(_configure_trials, sweep))


def _check_storage(storage: Any) -> None:
    """Refuse an SQL database before Optuna writes its tables there and then fails to open them."""
    if not isinstance(storage, str) or storage.startswith("redis"):
        return
    optuna, sqlalchemy = version("optuna"), version("sqlalchemy")
    if optuna.startswith("2.") and not sqlalchemy.startswith("1."):
        raise InputError(
            f"hydra.sweeper.storage={storage} cannot be used: Hydra's sweeper needs Optuna "
            f"{optuna}, whose databases do not work with SQLAlchemy {sqlalchemy}. Leave it out: "
            "the sweep's folder keeps every trial, and resume=<sweep folder> continues the search"
        )


def _configure_trials(
    sweep: Sweep, configure: Callable[..., Any], sweeper: Any, trials: Sequence[Any], *space: Any
) -> Any:
    """Return the overrides of the next jobs, which the plugin's own `configure` draws.

    A job that an earlier attempt began keeps its values.
    """
    if (sweep.jobs / "stop").exists():
        raise KeyboardInterrupt
    # Values are drawn even if they will be replaced, or a seeded sampler would repeat them later.
    configure(sweeper, trials, *space)
    with sweep.editing() as saved:
        for number, trial in enumerate(trials, sweeper.job_idx):
            _restore_trial(trial, saved["trials"].get(str(number), {}))
            values = {key.lstrip("+"): str(value) for key, value in trial.params.items()}
            saved["trials"][str(number)] = values
    return configure(sweeper, trials, *space)  # A trial keeps the values that it has.


def _restore_trial(trial: Any, values: Mapping[str, str]) -> None:
    """Set the trial's parameters to the `values` that an earlier attempt recorded.

    A recorded value outside the current search space is not restored, so the new draw replaces it.
    """
    for key, distribution in trial.distributions.items():
        if (internal := _internal_value(values.get(key.lstrip("+")), distribution)) is not None:
            trial.storage.set_trial_param(trial._trial_id, key, internal, distribution)
    # The grid sampler records in `grid_id` which point a trial has visited.
    if "grid_id" in trial.system_attrs:
        grid = trial.study.sampler
        point = tuple(trial.params[key] for key in grid._param_names)
        trial.set_system_attr("grid_id", grid._all_grids.index(point))


def _internal_value(value: str | None, distribution: Any) -> float | None:
    """Return a value as Optuna stores it, or None if it is not in the distribution.

    Optuna stores a number as itself, and a choice as its index.
    """
    if value is None:
        return None
    try:
        if hasattr(distribution, "choices"):
            return [str(choice) for choice in distribution.choices].index(value)
        return float(value) if distribution._contains(float(value)) else None
    except ValueError:
        return None
