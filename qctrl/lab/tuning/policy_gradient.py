"""Improving a pulse from counts alone. The policy is a Gaussian around the pulse.

A round plays pairs of pulses with opposite noise, each with the test signal up and down. Since
F = max_w (2 w·∂p − w²·p), the reward 2 w·∂p − w²·p at the pooled w = ∂p/p has the gradient of F,
and is linear in the counts, so their noise does not bias it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qctrl.algos.base import natural_scale
from qctrl.core.arrays import Array
from qctrl.lab.tuning.information import frequencies
from qctrl.metrology.classical_fisher import cfi
from qctrl.problem.problem import Problem

PAIRS = 16
# The noise has four parts: white, in natural scales; slow waves in each control, in radians over
# the whole pulse; a share of each control in each other one; and a shift in time, in steps.
_WHITE, _WAVES, _CROSSTALK, _SHIFT = 0.5, (0.5, 0.35, 0.35, 0.35, 0.35), 0.05, 0.15
# From the first round to the last: the size of the noise, and the learning rate.
_SIZES, _RATES = (1.0, 0.5), (0.8, 0.05)
# The share that a round has in the running means: of the step, the rewards' spread, and w.
_STEP_SHARE, _SPREAD_SHARE, _POOL_SHARE = 0.4, 0.1, 0.5


def noise(problem: Problem, pulse: Array, count: int, random: np.random.Generator) -> Array:
    """`count` changes of `pulse`, of the kinds by which a device differs from its model."""
    steps, controls = problem.time.steps, problem.control_count
    changes = _WHITE * natural_scale(problem) * random.normal(size=(count, *pulse.shape))
    radian = 1 / (
        problem.dynamics.control_rates * problem.time.total * problem.pulse.mean_envelope()
    )
    waves = (
        np.cos(np.outer(np.arange(steps) + 0.5, np.arange(len(_WAVES))) * np.pi / steps) * _WAVES
    )
    varying = pulse[:, :controls] - pulse[:, :controls].mean(axis=0)
    changes[..., :controls] += waves @ random.normal(size=(count, len(_WAVES), controls)) * radian
    changes[..., :controls] += (
        _CROSSTALK * varying @ random.normal(size=(count, controls, controls))
    )
    changes[:, :-1] += _SHIFT * random.normal(size=(count, 1, 1)) * np.diff(pulse, axis=0)
    return changes


@dataclass(frozen=True)
class Ascent:
    """The pulse, and the running means."""

    pulse: Array
    step: Array
    spread: Array
    """The mean square of the rewards' differences, and the weight that it has had."""
    pooled: Array
    """p and its slope."""

    @classmethod
    def at(cls, pulse: Array, outcomes: int) -> Ascent:
        return cls(pulse, np.zeros_like(pulse), np.zeros(2), np.zeros((2, outcomes)))

    def explore(
        self, problem: Problem, scale: float, progress: float, random: np.random.Generator
    ) -> Array:
        changes = scale * _between(_SIZES, progress) * noise(problem, self.pulse, PAIRS, random)
        return problem.confined(self.pulse + np.concatenate([changes, -changes]))

    def updated(self, problem: Problem, pulses: Array, counts: Array, progress: float) -> Ascent:
        """From the `counts` of the explored `pulses` with the signal up, and then down."""
        up, down = np.split(frequencies(counts), 2)
        chances, slopes = (up + down) / 2, (up - down) / 2
        pooled = _mixed(self.pooled, np.mean([chances, slopes], axis=1), _POOL_SHARE)
        w = pooled[1] / np.maximum(pooled[0], 1e-300)
        # In units of √F, so that rounds compare however much has been gained.
        unit = np.sqrt(cfi(pooled[0], pooled[1]) / pooled[0].sum()) or 1.0
        differences = np.subtract(*np.split((2 * slopes @ w - chances @ w**2) / unit, 2))
        spread = _mixed(self.spread, np.array([np.mean(differences**2), 1]), _SPREAD_SHARE)
        changes = np.subtract(*np.split(pulses, 2)) / (2 * _between(_SIZES, progress))
        step = _mixed(self.step, np.tensordot(differences, changes, 1) / PAIRS, _STEP_SHARE)
        rate = _between(_RATES, progress) / (np.sqrt(spread[0] / spread[1]) or 1.0)
        pulse = problem.confined(self.pulse + rate * step)
        return replace(self, pulse=pulse, step=step, spread=spread, pooled=pooled)


def _mixed(mean: Array, new: Array, share: float) -> Array:
    return mean + share * (new - mean)


def _between(ends: tuple[float, float], progress: float) -> float:
    return float(ends[0] * (ends[1] / ends[0]) ** progress)
