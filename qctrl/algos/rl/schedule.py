"""The stages of a training: some attempts from fresh weights, then a polish of the best.

Which optimum an attempt ends near is decided early, and partly by chance. So a long, steady attempt
is followed by short, bold ones. The polish narrows σ, since the noise that smooths away a poor
optimum also blunts a sharp one. It takes one step in an epoch even for PPO: at so small a σ, more
steps only fit the noise of the batch.
"""

from __future__ import annotations

from itertools import cycle, pairwise
from typing import NamedTuple

import numpy as np

from qctrl.algos.rl.settings import A3CSettings

# After the first attempt, the learning rate is this many times as large.
_BOLD = 3.0
# Attempts take turns in starting from these multiples of the first σ.
_WIDTHS = (1.0, 1.0, 1.25)
# The first attempt is as long as this many of the others.
_FIRST_LENGTH = 2
# The most that the polish takes: in epochs, and as a share of all.
_LONGEST_POLISH, _POLISH_SHARE = 750, 0.4


class Stage(NamedTuple):
    epochs: range
    sigmas: tuple[float, float]
    rate: float
    last_fraction: float
    """Of the learning rate."""
    is_attempt: bool

    def sigma(self, epoch: int) -> float:
        first, last = self.sigmas
        return float(first * (last / first) ** self._progress(epoch))

    def learning_rate(self, epoch: int) -> float:
        if self.is_attempt or not self.last_fraction:
            return self.rate * (1 - (1 - self.last_fraction) * self._progress(epoch))
        return float(self.rate * self.last_fraction ** self._progress(epoch))  # In step with σ.

    def _progress(self, epoch: int) -> float:
        return (epoch - self.epochs.start) / max(len(self.epochs), 1)


def stages_for(settings: A3CSettings, epochs: int, is_trained: bool = False) -> list[Stage]:
    """Return the stages that share the `epochs`.

    A network that `is_trained` already gets one attempt by default, at the final σ of an attempt.
    Wider noise would make it forget what it has learnt.
    """
    first, last = settings.sigma or (1.0, 1.0)
    first = last if is_trained else first
    finest = min(last, settings.finest_sigma or last) if settings.sigma else last
    polish = int(min(_POLISH_SHARE * epochs, _LONGEST_POLISH))
    if settings.attempts is None:  # A short training has found nothing worth a polish.
        polish = min(polish, max(0, epochs - settings.attempt_epochs))
    searching = epochs - polish * (finest < last)
    affordable = searching // settings.attempt_epochs - _FIRST_LENGTH + 1
    attempts = settings.attempts or (1 if is_trained else affordable)
    attempts = max(1, min(attempts, searching - _FIRST_LENGTH))
    ends = searching * (_FIRST_LENGTH + np.arange(attempts)) // (_FIRST_LENGTH + attempts - 1)
    rate, fraction = settings.learning_rate, settings.final_rate_fraction
    stages = [
        Stage(range(*span), (first * wider, last), rate * (_BOLD if span[0] else 1), fraction, True)
        for span, wider in zip(pairwise([0, *ends.tolist()]), cycle(_WIDTHS))
    ]
    if searching < epochs:
        stages.append(
            Stage(range(searching, epochs), (last, finest), _BOLD * rate, fraction, False)
        )
    return stages
