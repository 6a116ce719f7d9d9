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
    best = {sequences[0].title: sequences[0].pulse}
    # No control hardly senses an oscillating signal, so it is not worth a sampled table.
    return Baselines(best if oscillates and problem.dynamics.sources else no_control | best)


def gain_of(performances: Mapping[str, Performance], baselines: Baselines) -> Gain | None:
    """Return the gain in the final error, or None without a fair baseline or another pulse."""
    others = [name for name in performances if name not in baselines.pulses]
    if baselines.gain_left_out is not None or not others:
        return None
    best, baseline = (
        min(names, key=lambda name: performances[name].mse[-1])
        for names in (others, list(baselines.pulses))
    )
    value = float(performances[baseline].mse[-1] / performances[best].mse[-1])
    shares = (
        performances[name].mse_error[-1] / performances[name].mse[-1] for name in (best, baseline)
    )
    return Gain(value, value * math.hypot(*shares), best, baseline)
