"""The baselines of a simulated estimation, and the gain over the best of them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

from qctrl.core.arrays import Array
from qctrl.lab.estimation.simulation import Performance
from qctrl.problem.oscillation import signal_oscillates
from qctrl.problem.problem import Problem
from qctrl.problem.sequences import baseline_sequences

# If more than this fraction of the trials end with several peaks, that is what sets the error.
MAX_AMBIGUOUS = 0.1


class Baselines(NamedTuple):
    """The pulses that need no design, by name."""

    pulses: dict[str, Array]
    gain_left_out: str | None = None
    """The reason why none of them is a fair baseline, or None."""


class Gain(NamedTuple):
    """The least mean squared error of a baseline, over the least of the other pulses."""

    value: float
    error: float
    """One standard error. The trials of the two count as independent."""
    pulses: str
    baseline: str


def baselines_of(problem: Problem) -> Baselines:
    """Return no control and the best standard sequence, as far as each is worth simulating."""
    no_control = {"no control": problem.no_control()}
    sequences = baseline_sequences(problem)
    oscillates = signal_oscillates(problem)
    if oscillates and not sequences:
        return Baselines(
            no_control,
            "the signal oscillates, and no standard sequence could be built to compare with",
        )
    if not sequences or not sequences[0].pulse[:, : problem.control_count].any():
        return Baselines(no_control)
    # The name becomes part of MLflow's metrics and of CSV columns, where a comma is not allowed.
    best = {sequences[0].title.replace(",", " with"): sequences[0].pulse}
    # No control hardly senses an oscillating signal, so it is not worth a sampled table.
    return Baselines(best if oscillates and problem.dynamics.is_sampled else no_control | best)


def gain_of(performances: Mapping[str, Performance], baselines: Baselines) -> Gain | str:
    """Return the gain in the final error, or the reason why there is no fair one."""
    others = [name for name in performances if name not in baselines.pulses]
    if baselines.gain_left_out is not None:
        return baselines.gain_left_out
    if not others:
        return "only baselines were simulated; name a design with task.run"
    best, baseline = (
        min(names, key=lambda name: performances[name].mse[-1])
        for names in (others, list(baselines.pulses))
    )
    if performances[baseline].ambiguous > MAX_AMBIGUOUS:
        return (
            f"the window is too wide for the baseline ({baseline}), so it would not be a fair one"
        )
    value = float(performances[baseline].mse[-1] / performances[best].mse[-1])
    shares = (
        performances[name].mse_error[-1] / performances[name].mse[-1] for name in (best, baseline)
    )
    return Gain(value, value * math.hypot(*shares), best, baseline)
