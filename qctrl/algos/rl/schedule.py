"""The stages of a training: several attempts from fresh weights, then fine-tuning of the best.

Which optimum an attempt ends near is decided early, and partly by chance. So a long attempt is
followed by short ones with a higher learning rate. Fine-tuning narrows σ, since the noise that
smooths away a poor optimum also blunts a sharp one. It makes one update in an epoch even for PPO:
at so small a σ, more updates only fit the noise of the batch.
"""

from __future__ import annotations

from itertools import cycle, pairwise
from typing import NamedTuple

import numpy as np

from qctrl.algos.rl.settings import A3CSettings

# After the first attempt, the learning rate is this many times as large.
_LATER_RATE_FACTOR = 3.0
# Attempts take turns in starting from these multiples of the first σ.
_SIGMA_FACTORS = (1.0, 1.0, 1.25)
# The first attempt is as long as this many of the others.
_FIRST_LENGTH = 2
# Fine-tuning takes at most so many epochs, and at most this share of all.
_MAX_FINE_TUNING_EPOCHS = 750
_MAX_FINE_TUNING_SHARE = 0.4


class Stage(NamedTuple):
    """A range of epochs with its own schedules of σ and of the learning rate."""

    epochs: range
    sigmas: tuple[float, float]
    """σ at the start and at the end."""
    rate: float
    """The learning rate at the start."""
    final_rate_fraction: float
    """The learning rate at the end, as a fraction of that at the start."""
    is_attempt: bool
    """Whether the stage starts from fresh weights. If not, it fine-tunes the best attempt."""

    def sigma(self, epoch: int) -> float:
        """Return σ in this epoch. It falls exponentially."""
        first, last = self.sigmas
        return float(first * (last / first) ** self._progress(epoch))

    def learning_rate(self, epoch: int) -> float:
        """Return the learning rate. It falls linearly in an attempt, or else exponentially."""
        if self.is_attempt or not self.final_rate_fraction:
            return self.rate * (1 - (1 - self.final_rate_fraction) * self._progress(epoch))
        return float(self.rate * self.final_rate_fraction ** self._progress(epoch))

    def _progress(self, epoch: int) -> float:
        """Return the share of this stage that lies before `epoch`."""
        return (epoch - self.epochs.start) / max(len(self.epochs), 1)


def stages_for(settings: A3CSettings, epochs: int, is_trained: bool = False) -> list[Stage]:
    """Return the stages that share the `epochs`.

    A network that `is_trained` already gets one attempt by default, at the final σ of an attempt.
    Wider noise would make it forget what it has learnt.
    """
    first, last = settings.sigma or (1.0, 1.0)
    first = last if is_trained else first
    finest = min(last, settings.finest_sigma or last) if settings.sigma else last
    fine_tuning = int(min(_MAX_FINE_TUNING_SHARE * epochs, _MAX_FINE_TUNING_EPOCHS))
    if settings.attempts is None:  # A short training has found nothing worth fine-tuning.
        fine_tuning = min(fine_tuning, max(0, epochs - settings.attempt_epochs))
    searching = epochs - fine_tuning if finest < last else epochs
    affordable = searching // settings.attempt_epochs - _FIRST_LENGTH + 1
    attempts = settings.attempts or (1 if is_trained else affordable)
    attempts = max(1, min(attempts, searching - _FIRST_LENGTH))
    ends = searching * (_FIRST_LENGTH + np.arange(attempts)) // (_FIRST_LENGTH + attempts - 1)
    later_rate = _LATER_RATE_FACTOR * settings.learning_rate
    fraction = settings.final_rate_fraction
    stages = []
    for (start, stop), factor in zip(pairwise([0, *ends.tolist()]), cycle(_SIGMA_FACTORS)):
        rate = later_rate if start else settings.learning_rate
        sigmas = (first * factor, last)
        stages.append(Stage(range(start, stop), sigmas, rate, fraction, is_attempt=True))
    if searching < epochs:
        remaining = range(searching, epochs)
        stages.append(Stage(remaining, (last, finest), later_rate, fraction, is_attempt=False))
    return stages
