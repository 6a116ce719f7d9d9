"""Choosing the next pulse and measurement from what is known of the parameter so far.

A *design* is a pulse and a measurement made for one *anchor*, a value on a grid over the window.
The measurement that attains the QFI at the anchor cannot tell a value from its mirror image, or
from an alias a fringe away. So each anchor also has two measurements at right angles to that one,
and the design that is chosen is the one that best tells the estimate from its rivals.

Two habits keep the errors of a real readout from moving the estimate. Rounds take turns in giving
the outcomes in reverse order, which cancels a preference for one of them. And a measurement is
*balanced* where that costs little: a loss of contrast then does not look like a change of the
parameter.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.registry import name_of
from qctrl.physics import bloch, fisher
from qctrl.physics.matrices import MAX_LEVELS_WITH_JUMPS
from qctrl.physics.measurement import Measurement, eigenbasis
from qctrl.physics.states import coordinates_of
from qctrl.problem.policy import TRIALS, Policy
from qctrl.problem.problem import Problem

# How many values stand for the rivals of the estimate.
_RIVALS = 24
_MOST_FRINGES = 16
_MOST_GRID_POINTS = 2_000_001
# The share of the Fisher information that a balanced measurement must keep to be the usual one.
_WORTH_BALANCING = 0.93
# The measurements of an anchor. The last two do not depend on the contrast.
_USUAL, _OF_THE_STATE, _ACROSS, _BALANCED = range(4)


def check_estimable(problem: Problem) -> None:
    problem.require_one_unknown("estimation")
    if problem.dynamics.sources:
        raise InputError(
            f"noise={name_of(problem.noise)} is classical, and estimation cannot take that: its "
            "sampled probabilities would bias the estimate. Describe the noise by jumps"
        )
    if (
        levels := problem.dynamics.levels
    ) > MAX_LEVELS_WITH_JUMPS and not problem.fixed_measurement:
        raise InputError(
            f"system has {levels:,} levels; estimation chooses measurements for at most "
            f"{MAX_LEVELS_WITH_JUMPS}, so give yours with objective=cfi objective.povm=…"
        )


def check_fringes(problem: Problem) -> float:
    """The most that the state can turn, in radians, from the centre of the window to its edge."""
    half_width = problem.window_offsets[-1]
    phase = half_width * problem.dynamics.rates[1] * problem.time.total
    if phase > _MOST_FRINGES * np.pi:
        raise InputError(
            f"window.half_width={half_width:g} spans {phase / np.pi:.3g} fringes; "
            f"past {_MOST_FRINGES}, estimation needs adapt_time=true"
        )
    return max(1.0, float(phase))


class Likelihood:
    """The outcome probabilities of a pulse and a measurement, anywhere in the window."""

    def __init__(self, spline: Any) -> None:
        self._spline = spline

    @classmethod
    def of(cls, nodes: Array, states: Array, measurement: Measurement) -> Likelihood:
        from scipy.interpolate import CubicHermiteSpline

        values = measurement.probabilities(states)
        return cls(CubicHermiteSpline(nodes, values[:, 0], values[:, 1]))

    @classmethod
    def joined(cls, parts: Sequence[Likelihood]) -> Likelihood:
        """The outcomes of all `parts`, side by side."""
        return parts[0]._with(np.concatenate([part._spline.c for part in parts], axis=-1))

    def reversed(self) -> Likelihood:
        return self._with(self._spline.c[..., ::-1].copy())

    @property
    def resolving_points(self) -> int:
        """How many evenly spaced values show every fringe, with ten to the radian."""
        return len(self._spline.x) // 4

    def _with(self, coefficients: Array) -> Likelihood:
        return Likelihood(self._spline.construct_fast(coefficients, self._spline.x))

    def __call__(self, offsets: Array) -> Array:
        # The floor is the accuracy of the spline: no outcome is taken to be strictly impossible.
        return np.maximum(self._spline(offsets), 1e-10)


class Designer:
    """Values of the parameter are offsets from the centre of the window."""

    def __init__(self, problem: Problem, source: Policy | Array) -> None:
        self.problem, self.source, self._phase = problem, source, check_fringes(problem)
        self.centre = problem.dynamics.unknowns[0].value
        self.half_width = float(problem.window_offsets[-1])
        self.anchors = self.half_width * np.linspace(-1, 1, 2 * math.ceil(20 * self._phase) + 1)
        self._nodes = self.half_width * np.linspace(-1, 1, 2 * len(self.anchors) - 1)
        self.pulses = self.pulses_for(self.anchors)
        self._states: dict[int, Array] = {}
        self._likelihoods: dict[int, Likelihood] = {}

        states, readout = (
            problem.simulator.final(self.pulses, self.anchors[:, None]),
            problem.readout,
        )
        if (fixed := problem.fixed_measurement) is not None:
            self.variants, self.measurements = 1, [fixed] * len(states)
        else:
            self.variants, observables = 4, _observables(coordinates_of(states))
            if not readout.is_perfect:
                observables[:, _USUAL] = readout.best_observables(coordinates_of(states))[1]
            self.measurements = [
                readout.applied(eigenbasis(one)) for anchor in observables for one in anchor
            ]
        # Only a readout with declared errors has effects that are not projectors.
        self.calibrated = not readout.is_perfect or (fixed is not None and not fixed.is_sharp)
        self._reverses = fixed is None and readout.is_perfect

    def pulses_for(self, offsets: Array) -> Array:
        if isinstance(self.source, Policy):
            return self.source.best_pulses(self.problem, offsets[:, None], TRIALS, 0)
        return np.tile(self.source, (len(offsets), 1, 1))

    def next_round(self, taken: Sequence[int]) -> Round:
        """Through a dim readout, many shots count as one."""
        efficiency = self.problem.readout.efficiency
        upcoming = next_round([shots * efficiency for shots in taken])
        return upcoming._replace(shots=round(upcoming.shots / efficiency))

    def grid(self, shots: float) -> Array:
        """Offsets fine enough to resolve the narrowest posterior that `shots` can give."""
        points = int(
            np.clip(
                4 * self._phase * math.sqrt(shots * min(1, 2 * self.problem.readout.efficiency)),
                400,
                _MOST_GRID_POINTS,
            )
        )
        return self.half_width * ((2 * np.arange(points) + 1) / points - 1)

    def design(self, index: int, reverse: bool) -> tuple[Array, Measurement]:
        """A fixed measurement is never reversed, nor one through a declared readout."""
        measurement = self.measurements[index]
        if reverse and self._reverses:
            measurement = Measurement.of_basis(measurement.kets[::-1].copy())
        return self.pulses[index // self.variants], measurement

    def likelihood(self, index: int, reverse: bool = False) -> Likelihood:
        if index not in self._likelihoods:
            anchor = index // self.variants if isinstance(self.source, Policy) else 0
            if anchor not in self._states:
                self._states[anchor] = self._states_at_nodes(self.pulses[anchor])
            self._likelihoods[index] = Likelihood.of(
                self._nodes, self._states[anchor], self.measurements[index]
            )
        likelihood = self._likelihoods[index]
        return likelihood.reversed() if reverse and self._reverses else likelihood

    def likelihood_of(self, pulse: Array, measurement: Measurement) -> Likelihood:
        return Likelihood.of(self._nodes, self._states_at_nodes(pulse), measurement)

    def choose(
        self, grid: Array, posteriors: Array, upcoming: Round, misread: bool = False
    ) -> Array:
        """The design for the `upcoming` round, for each row of `posteriors` on `grid`.

        Rivals are drawn in proportion to their share of the squared error. The chance that one
        survives n shots falls as Bⁿ, with B = Σ_m √(p_m q_m) the overlap of its outcomes with those
        of the estimate. Close to the estimate, the least overlap is the most Fisher information.
        Once shots are known to be `misread`, only balanced measurements are worth making.
        """
        near_top = posteriors >= posteriors.max(axis=1, keepdims=True) * (1 - 1e-12)
        modes = grid[np.where(near_top, np.abs(grid), np.inf).argmin(axis=1)]
        if upcoming.checks:
            return self._checks(modes, upcoming)
        shares = np.cumsum(posteriors * (grid - modes[:, None]) ** 2, axis=1)
        levels = (np.arange(_RIVALS) + 0.5) / _RIVALS
        rivals = grid[np.array([np.searchsorted(row, levels * row[-1]) for row in shares])]
        values = np.column_stack([modes, rivals])

        aims = np.column_stack(
            [modes, posteriors @ grid, rivals[:, 2::5], (rivals[:, 2::5] + modes[:, None]) / 2]
        )
        anchors = self._nearest_anchors(aims)
        variants = [_ACROSS, _BALANCED] if misread else [_USUAL, _OF_THE_STATE, _ACROSS]
        variants = variants if self.variants > 1 else [0]
        candidates = (anchors[:, :, None] * self.variants + variants).reshape(len(aims), -1)
        survival = np.empty(candidates.shape)
        for index, (rows, columns) in grouped(candidates):
            roots = np.sqrt(self.likelihood(index)(values[rows]))
            overlaps = np.minimum(np.sum(roots[:, :1] * roots[:, 1:], axis=2), 1)
            survival[rows, columns] = np.mean(overlaps**upcoming.shots, axis=1)
        return candidates[np.arange(len(candidates)), survival.argmin(axis=1)]

    def _checks(self, modes: Array, upcoming: Round) -> Array:
        """Designs of some other anchor.

        Most have the surest outcome if the estimate is right, and so measure the contrast. The
        others look across the path of the state, where no readout error can put it.
        """
        anchor = int(upcoming.checks * (math.sqrt(5) - 1) / 2 % 1 * len(self.anchors))
        designs = anchor * self.variants + np.arange(self.variants)
        if self.variants > 1 and upcoming.checks % 3 == 0:
            return np.full(len(modes), designs[_ACROSS])
        return designs[
            np.argmax([self.likelihood(int(d))(modes).max(axis=1) for d in designs], axis=0)
        ]

    def _nearest_anchors(self, offsets: Array) -> Array:
        return np.rint((offsets / self.half_width + 1) / 2 * (len(self.anchors) - 1)).astype(int)

    def _states_at_nodes(self, pulse: Array) -> Array:
        return self.problem.simulator.final(
            np.tile(pulse, (len(self._nodes), 1, 1)), self._nodes[:, None]
        )


def _observables(states: Array) -> Array:
    """For each state, the operators whose eigenbases are its measurements."""
    # A loss of contrast is a second parameter, along which ρ moves towards 1/d.
    states = np.concatenate([states, states[:, :1]], axis=1)
    # A trace of it is added first, since a pure state would have infinite information on it.
    states = states * (1 - 1e-9)
    rho, slds = bloch.matrices(states)[:, 0], fisher.logarithmic_derivatives(states)
    (own, shared), (_, of_contrast) = fisher.quantum_matrix(states).transpose(1, 2, 0)
    overlap = np.divide(shared, of_contrast, out=np.zeros(len(own)), where=of_contrast > 0)
    sld, balanced = slds[:, 0], slds[:, 0] - overlap[:, None, None] * slds[:, 1]
    is_cheap = own - overlap * shared >= _WORTH_BALANCING * own
    usual = np.where(is_cheap[:, None, None], balanced, sld)
    return np.stack([usual, rho, 1j * (rho @ sld - sld @ rho), balanced], axis=1)


def grouped(designs: Array) -> list[tuple[int, Any]]:
    """Each design that occurs, with where it does."""
    return [(int(index), np.nonzero(designs == index)) for index in np.unique(designs)]


class Round(NamedTuple):
    shots: int
    checks: int
    """For a check, how many there have been, itself included. Otherwise 0."""
    reverse: bool
    """Whether the outcomes are given in reverse order."""


def next_round(taken: Sequence[float]) -> Round:
    """The round after those with the shots `taken`.

    Rounds start small, while the estimate is poor, and grow by two fifths of the total. Rounds at
    the best design all ask the same question, and a sensor that is broken or outside the window can
    answer it plausibly. So about 3.5 √n shots go to checks, which ask others. Of each kind, a round
    takes the order of outcomes that has had fewer shots.
    """
    total, checked, checks = 0.0, 0.0, 0
    lead = {False: 0.0, True: 0.0}
    for shots in (*taken, 0):
        is_check = total >= 50 and checked**2 < 12 * total
        reverse, checks = lead[is_check] > 0, checks + is_check
        total, checked = total + shots, checked + shots * is_check
        lead[is_check] += -shots if reverse else shots
    planned = 16 + 2 * math.isqrt(int(total)) // 3 if is_check else max(4, round(0.4 * total))
    return Round(planned, checks * is_check, reverse)


def normalised(log_likelihoods: Array) -> Array:
    """Posteriors, from a prior that is uniform over the window."""
    weights = np.exp(log_likelihoods - log_likelihoods.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)
