"""Choosing the next pulse and measurement from what is known of the parameter so far.

A *design* is a pulse and a measurement made for one *anchor*, a value on a grid over the window.
The measurement that attains the QFI at the anchor cannot tell a value from its mirror image, or
from an alias a fringe away. So each anchor also has two measurements at right angles to that one,
and the design that is chosen is the one that best tells the estimate from its rivals.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qctrl.algos.policy import Policy
from qctrl.analysis.window import TRIALS
from qctrl.arrays import Array
from qctrl.errors import InputError
from qctrl.physics import bloch, fisher
from qctrl.physics.measurement import Measurement, eigenbasis
from qctrl.physics.problem import Problem

# How many values stand for the rivals of the estimate.
_RIVALS = 24
_MOST_FRINGES = 16
_MOST_GRID_POINTS = 2_000_001


def check_estimable(problem: Problem) -> float:
    """The most that the state can turn, in radians, from the centre of the window to its edge."""
    problem.require_one_unknown("estimation")
    half_width = problem.window_offsets[-1]
    phase = half_width * problem.dynamics.rates[1] * problem.time.total
    if phase > _MOST_FRINGES * np.pi:
        raise InputError(
            f"window.half_width={half_width:g} spans {phase / np.pi:.3g} fringes; "
            f"estimation takes at most {_MOST_FRINGES}"
        )
    return max(1.0, float(phase))


class Likelihood:
    """The outcome probabilities of one pulse and measurement, anywhere in the window."""

    def __init__(self, nodes: Array, states: Array, measurement: Measurement) -> None:
        from scipy.interpolate import CubicHermiteSpline

        values = measurement.probabilities(states)
        self._spline = CubicHermiteSpline(nodes, values[:, 0], values[:, 1])

    def __call__(self, offsets: Array) -> Array:
        # The floor is the accuracy of the spline: no outcome is taken to be strictly impossible.
        return np.maximum(self._spline(offsets), 1e-10)


class Designer:
    """Values of the parameter are offsets from the centre of the window."""

    def __init__(self, problem: Problem, source: Policy | Array) -> None:
        self.problem, self.source, self._phase = problem, source, check_estimable(problem)
        self.centre = problem.dynamics.unknowns[0].value
        self.half_width = float(problem.window_offsets[-1])
        self.anchors = self.half_width * np.linspace(-1, 1, 2 * math.ceil(20 * self._phase) + 1)
        self._nodes = self.half_width * np.linspace(-1, 1, 2 * len(self.anchors) - 1)
        self.pulses = self.pulses_for(self.anchors)
        self._states: dict[int, Array] = {}
        self._likelihoods: dict[int, Likelihood] = {}

        states = problem.simulator.final(self.pulses, self.anchors[:, None])
        if (fixed := problem.objective.fixed_measurement) is not None:
            self.variants, self.measurements = 1, [fixed] * len(states)
        else:
            rho, sld = bloch.matrices(states)[:, 0], fisher.logarithmic_derivatives(states)[:, 0]
            observables = np.stack([sld, rho, 1j * (rho @ sld - sld @ rho)], axis=1)
            self.variants = 3
            self.measurements = [eigenbasis(one) for one in observables.reshape(-1, *rho.shape[1:])]

    def pulses_for(self, offsets: Array) -> Array:
        if isinstance(self.source, Policy):
            return self.source.best_pulses(self.problem, offsets[:, None], TRIALS, 0)
        return np.tile(self.source, (len(offsets), 1, 1))

    def grid(self, shots: int) -> Array:
        """Offsets fine enough to resolve the narrowest posterior that `shots` can give."""
        points = int(np.clip(4 * self._phase * math.sqrt(shots), 400, _MOST_GRID_POINTS))
        return self.half_width * ((2 * np.arange(points) + 1) / points - 1)

    def design(self, index: int) -> tuple[Array, Measurement]:
        return self.pulses[index // self.variants], self.measurements[index]

    def likelihood(self, index: int) -> Likelihood:
        if index not in self._likelihoods:
            anchor = index // self.variants if isinstance(self.source, Policy) else 0
            if anchor not in self._states:
                self._states[anchor] = self._states_at_nodes(self.pulses[anchor])
            self._likelihoods[index] = Likelihood(
                self._nodes, self._states[anchor], self.measurements[index]
            )
        return self._likelihoods[index]

    def likelihood_of(self, pulse: Array, measurement: Measurement) -> Likelihood:
        return Likelihood(self._nodes, self._states_at_nodes(pulse), measurement)

    def choose(self, grid: Array, posteriors: Array, shots: int, is_check: bool) -> Array:
        """The design for the next `shots`, for each row of `posteriors` on `grid`.

        Rivals are drawn in proportion to their share of the squared error. The chance that one
        survives n shots falls as Bⁿ, with B = Σ_m √(p_m q_m) the overlap of its outcomes with those
        of the estimate. Close to the estimate, the least overlap is the most Fisher information.
        """
        near_top = posteriors >= posteriors.max(axis=1, keepdims=True) * (1 - 1e-12)
        modes = grid[np.where(near_top, np.abs(grid), np.inf).argmin(axis=1)]
        if is_check:
            return self._checks(modes, shots)
        shares = np.cumsum(posteriors * (grid - modes[:, None]) ** 2, axis=1)
        levels = (np.arange(_RIVALS) + 0.5) / _RIVALS
        rivals = grid[np.array([np.searchsorted(row, levels * row[-1]) for row in shares])]
        values = np.column_stack([modes, rivals])

        aims = np.column_stack(
            [modes, posteriors @ grid, rivals[:, 2::5], (rivals[:, 2::5] + modes[:, None]) / 2]
        )
        anchors = self._nearest_anchors(aims)
        candidates = (anchors[:, :, None] * self.variants + np.arange(self.variants)).reshape(
            len(aims), -1
        )
        survival = np.empty(candidates.shape)
        for index, (rows, columns) in grouped(candidates):
            roots = np.sqrt(self.likelihood(index)(values[rows]))
            overlaps = np.minimum(np.sum(roots[:, :1] * roots[:, 1:], axis=2), 1)
            survival[rows, columns] = np.mean(overlaps**shots, axis=1)
        return candidates[np.arange(len(candidates)), survival.argmin(axis=1)]

    def _checks(self, modes: Array, shots: int) -> Array:
        """Designs of some other anchor, each with the surest outcome if its estimate is right."""
        # The size of a check differs from each to the next, and so scatters them over the window.
        anchor = int(shots * (math.sqrt(5) - 1) / 2 % 1 * len(self.anchors))
        designs = anchor * self.variants + np.arange(self.variants)
        return designs[
            np.argmax([self.likelihood(int(d))(modes).max(axis=1) for d in designs], axis=0)
        ]

    def _nearest_anchors(self, offsets: Array) -> Array:
        return np.rint((offsets / self.half_width + 1) / 2 * (len(self.anchors) - 1)).astype(int)

    def _states_at_nodes(self, pulse: Array) -> Array:
        return self.problem.simulator.final(
            np.tile(pulse, (len(self._nodes), 1, 1)), self._nodes[:, None]
        )


def grouped(designs: Array) -> list[tuple[int, Any]]:
    """Each design that occurs, with where it does."""
    return [(int(index), np.nonzero(designs == index)) for index in np.unique(designs)]


def next_round(taken: Sequence[int]) -> tuple[int, bool]:
    """The shots of the round after those `taken`, and whether it is a check.

    Rounds start small, while the estimate is poor, and grow by two fifths of the total. Rounds at
    the best design all ask the same question, and a sensor that is broken or outside the window can
    answer it plausibly. So about 2.5 √n shots go to checks, which ask others.
    """
    total = checked = 0
    for shots in (*taken, 0):
        is_check = total >= 50 and checked**2 < 6 * total
        total, checked = total + shots, checked + shots * is_check
    return (
        (10 + math.isqrt(total) // 2 + len(taken), True)
        if is_check
        else (max(4, round(0.4 * total)), False)
    )


def normalised(log_likelihoods: Array) -> Array:
    """Posteriors, from a prior that is uniform over the window."""
    weights = np.exp(log_likelihoods - log_likelihoods.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def credible_interval(grid: Array, posterior: Array, level: float = 0.95) -> Array:
    """The ends of the central interval. Each point of `grid` is the middle of a cell."""
    half_cell = (grid[1] - grid[0]) / 2
    edges = np.append(grid - half_cell, grid[-1] + half_cell)
    return np.interp([(1 - level) / 2, (1 + level) / 2], np.append(0, np.cumsum(posterior)), edges)
