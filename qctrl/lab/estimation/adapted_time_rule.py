"""Choosing how long each round senses, and what it measures, for the most information in its time.

One shot can lower the variance V of the posterior by at most the Fisher information of the pair
(⟨ρ⟩, ⟨(θ − ⟨θ⟩) ρ⟩), and the eigenbasis of that pair's SLD attains it (Personick 1971). While the
posterior is wide, that favours times too short to wrap around; once it is narrow, it is V² F.
"""

from __future__ import annotations

import math

import numpy as np

from qctrl.core.arrays import Array
from qctrl.lab.estimation.narrowing import CONTRASTS, Narrowing
from qctrl.lab.estimation.posterior import Inference
from qctrl.lab.estimation.proposal import Proposal
from qctrl.lab.estimation.state_table import StateTable
from qctrl.physics import bloch
from qctrl.physics.measurement import eigenbasis
from qctrl.problem.policy import TRIALS, Policy
from qctrl.problem.problem import Problem

# A policy gives a pulse for so many values, evenly spaced over the window.
_ANCHORS = 21
# A round aims to lower the variance by this share, in at most this share of the time so far.
_GROWTH = 0.1
# The most points of the posterior that a choice looks at, and the most radians between them.
_MOST_POINTS, _COARSEST = 192, 1.5
# From so many shots on, √n of them are checks, which measure the contrast along the state.
_CHECKS_FROM = 60
# They take this share of the time of a shot, which still shows most aliases.
_CHECK_TIME = 0.25


def pulses_of(problem: Problem, source: Policy | Array) -> Array:
    if not isinstance(source, Policy):
        return source[None]
    anchors = problem.window_offsets[-1] * np.linspace(-1, 1, _ANCHORS)
    return source.best_pulses(problem, anchors[:, None], TRIALS, 0)


def information_of(problem: Problem, states: Array) -> tuple[Array, Array | None]:
    """That of the readout for `states` (n, 2, d² − 1), and the observables unless fixed."""
    if problem.fixed_measurement is None:
        return problem.readout.best_observables(states)
    chances, slopes = problem.fixed_measurement.probabilities(states).swapaxes(0, 1)
    return np.sum(slopes**2 / np.maximum(chances, 1e-12), axis=1), None


class Timing:
    """One experiment. Shots are counted in those that a perfect readout would need."""

    def __init__(self, problem: Problem, table: StateTable) -> None:
        self.problem, self.table, self.posterior = problem, table, Narrowing(table)
        self.spent = self._shots = self._checked = 0.0
        self._rounds = 0

    def propose(self, shots: int | None = None, longest: float = math.inf) -> Proposal:
        table, posterior, problem = self.table, self.posterior, self.problem
        anchor = round((posterior.mean / table.half_width + 1) / 2 * (len(table.pulses) - 1))
        resolved = max(
            1, np.sum((table.rates * posterior.spacing < _COARSEST) & (table.times <= longest))
        )
        moments = self._moments(anchor * len(table.times) + np.arange(resolved))
        falls, observables = information_of(problem, moments)
        durations = table.times[:resolved] + problem.time.overhead
        best, unit = int(np.argmax(falls / durations)), 1 / problem.readout.efficiency
        wanted = _GROWTH * posterior.variance / max(falls[best], 1e-300)
        planned = min(wanted, max(unit, _GROWTH * self.spent / durations[best]))
        if observables is None:
            assert problem.fixed_measurement is not None
            measurement = problem.fixed_measurement
        else:
            observable = observables[best]
            if self._is_check:
                best = int(np.abs(table.times - _CHECK_TIME * table.times[best]).argmin())
                observable = bloch.matrices(moments[best])[0]
                planned = unit * max(2, math.sqrt(self._shots) / 4)
            # Taking turns cancels any preference for one outcome that was not declared.
            is_reversed = problem.readout.is_perfect and self._rounds % 2
            measurement = problem.readout.applied(
                eigenbasis(-observable if is_reversed else observable)
            )
        shots = shots or max(1, round(planned))
        return Proposal(table.pulses[anchor].copy(), measurement, shots, float(table.times[best]))

    def rung_of(self, proposal: Proposal) -> int:
        table = self.table
        anchor = np.abs(table.pulses - proposal.pulse).sum(axis=(1, 2)).argmin()
        return int(anchor * len(table.times) + np.abs(table.times - proposal.time).argmin())

    def add(self, proposal: Proposal, counts: Array) -> None:
        shots = float(counts.sum())
        self.posterior.add(self.rung_of(proposal), proposal.measurement, counts)
        self._checked += self._is_check * shots * self.problem.readout.efficiency
        self._shots += shots * self.problem.readout.efficiency
        self.spent += shots * (proposal.time + self.problem.time.overhead)
        self._rounds += 1

    def inference(self) -> Inference:
        return self.posterior.inference()

    @property
    def _is_check(self) -> bool:
        return self._shots >= _CHECKS_FROM and self._checked**2 < self._shots

    def _moments(self, rungs: Array) -> Array:
        posterior = self.posterior
        weights, offsets = posterior.weights, posterior.points - posterior.mean
        if len(weights) > _MOST_POINTS:
            shares = weights * (posterior.variance + offsets**2)
            kept = np.argpartition(-shares, _MOST_POINTS)[:_MOST_POINTS]
            weights, offsets = weights[kept] / weights[kept].sum(), offsets[kept]
        states = self.table.at(rungs, offsets + posterior.mean)[0] * (
            posterior.of_contrasts @ CONTRASTS
        )
        return np.array([weights, weights * (offsets - weights @ offsets)]) @ states
