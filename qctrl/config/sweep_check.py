"""Shortens Hydra's validation of a sweep.

Hydra composes every job of a sweep before it starts one, at a sixth of a second each. Whether a job
composes depends on the options that it chooses, and not on its values. So each option is tried
once, and further combinations are tried only until a time budget is spent.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from hydra.plugins.sweeper import Sweeper

from qctrl.config.composition import key_of
from qctrl.config.patching import wrapped
from qctrl.core.activity import counted

_TIME_BUDGET_SECONDS = 1.0


def quick_sweep_validation() -> AbstractContextManager[None]:
    """Return a context in which Hydra's sweepers validate only a sample of their jobs."""
    return wrapped(Sweeper, "validate_batch_is_legal", _validate_batch)


def _validate_batch(
    original: Callable[..., None], sweeper: Any, batch: Sequence[Sequence[str]]
) -> None:
    """Validate enough jobs of `batch` to cover every option, and more while there is time."""
    is_group = cache(lambda key: bool(sweeper.hydra_context.config_loader.get_group_options(key)))

    def choices_of(job: Sequence[str]) -> frozenset[str]:
        """Return the job's `group=option` overrides, and only the keys of its other overrides."""
        return frozenset(
            override if is_group(key_of(override)) else key_of(override) for override in job
        )

    jobs = {choices_of(job): job for job in batch}
    tried: set[str] = set()
    deadline = time.monotonic() + _TIME_BUDGET_SECONDS
    for choices in counted("checking the sweep: combination", list(jobs)):
        if not choices <= tried or time.monotonic() < deadline:
            original(sweeper, [jobs[choices]])
            tried |= choices
