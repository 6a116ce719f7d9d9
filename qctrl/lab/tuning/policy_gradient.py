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

# The pairs of pulses in a round.
PAIRS = 16
# The exploration noise has four parts. White noise is given in natural scales.
_WHITE = 0.5
# Slow waves in each control, by their harmonic, in radians over the whole pulse.
_WAVES = (0.5, 0.35, 0.35, 0.35, 0.35)
# The share of each control that leaks into each other one.
_CROSSTALK = 0.05
# A shift in time, in steps.
_SHIFT = 0.15
# The size of the noise and the learning rate, in the first and in the last round.
_NOISE_SIZES = (1.0, 0.5)
_LEARNING_RATES = (0.8, 0.05)
# The weight of a round in the running means: of the step, of the rewards' spread, and of p and ∂p.
_STEP_SHARE = 0.4
_SPREAD_SHARE = 0.1
_POOL_SHARE = 0.5


def exploration_noise(
    problem: Problem, pulse: Array, count: int, random: np.random.Generator
) -> Array:
    """Return random changes (count, steps, columns) of `pulse`, like the errors of a device."""
    steps = problem.time.steps
    controls = problem.control_count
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
class PolicyGradientState:
    """The state of the policy gradient. A tuner's file stores it under these field names."""

    pulse: Array
    """The mean of the policy."""
    step: Array
    """The running mean of the gradient, which acts as momentum."""
    spread: Array
    """The mean square of the rewards' differences, and the weight that it has had."""
    pooled: Array
    """The running means (2, outcomes) of p and of its change with the test signal."""

    @classmethod
    def at(cls, pulse: Array, outcomes: int) -> PolicyGradientState:
        """Return the state that starts at `pulse`, with no history."""
        return cls(pulse, np.zeros_like(pulse), np.zeros(2), np.zeros((2, outcomes)))

    def explore(
        self, problem: Problem, scale: float, progress: float, random: np.random.Generator
    ) -> Array:
        """Return a round's pulses (2 × PAIRS, steps, columns), in halves of opposite noise.

        `progress` runs from 0 in the first round to 1 at the end.
        """
        changes = (
            scale
            * _scheduled(_NOISE_SIZES, progress)
            * exploration_noise(problem, self.pulse, PAIRS, random)
        )
        return problem.confined(self.pulse + np.concatenate([changes, -changes]))

    def updated(
        self, problem: Problem, pulses: Array, counts: Array, progress: float
    ) -> PolicyGradientState:
        """Return the state after one step of the policy gradient.

        `counts` are those of the explored `pulses` with the test signal up, and then with it down.
        """
        up, down = np.split(frequencies(counts), 2)
        probabilities = (up + down) / 2
        slopes = (up - down) / 2
        pooled = _moving_average(self.pooled, np.mean([probabilities, slopes], axis=1), _POOL_SHARE)
        w = pooled[1] / np.maximum(pooled[0], 1e-300)
        # In units of √F, so that rounds compare however much has been gained.
        unit = np.sqrt(cfi(pooled[0], pooled[1]) / pooled[0].sum()) or 1.0
        rewards = (2 * slopes @ w - probabilities @ w**2) / unit
        differences = np.subtract(*np.split(rewards, 2))
        spread = _moving_average(self.spread, np.array([np.mean(differences**2), 1]), _SPREAD_SHARE)
        changes = np.subtract(*np.split(pulses, 2)) / (2 * _scheduled(_NOISE_SIZES, progress))
        step = _moving_average(
            self.step, np.tensordot(differences, changes, 1) / PAIRS, _STEP_SHARE
        )
        rate = _scheduled(_LEARNING_RATES, progress) / (np.sqrt(spread[0] / spread[1]) or 1.0)
        pulse = problem.confined(self.pulse + rate * step)
        return replace(self, pulse=pulse, step=step, spread=spread, pooled=pooled)


def _moving_average(mean: Array, new: Array, share: float) -> Array:
    """Return the exponential moving average after a `new` value with the weight `share`."""
    return mean + share * (new - mean)


def _scheduled(ends: tuple[float, float], progress: float) -> float:
    """Return the geometric interpolation between the `ends`, at `progress` from 0 to 1."""
    return float(ends[0] * (ends[1] / ends[0]) ** progress)
