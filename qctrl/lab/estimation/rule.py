"""What the two rules for proposing a round share.

Two habits keep the errors of a real readout from moving the estimate. Rounds take turns on the two
sides of the fringe, where the first outcome grows or falls with the parameter. That cancels a
preference for one outcome, and a change of brightness. And a measurement is balanced where that
costs little: a loss of contrast then does not look like a change of the parameter.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.lab.estimation.grid import GridDensity
from qctrl.lab.estimation.posterior import Posterior
from qctrl.lab.estimation.proposal import Proposal
from qctrl.lab.estimation.readout_model import ReadoutModel
from qctrl.lab.estimation.sampled_states import fewest_nodes
from qctrl.lab.estimation.state_table import StateTable
from qctrl.metrology import fisher
from qctrl.model.readout import Readout
from qctrl.problem.policy import TRIALS, Policy
from qctrl.problem.problem import Problem
from qctrl.quantum import bloch
from qctrl.quantum.matrices import MAX_LEVELS_WITH_JUMPS

# The shares of the best Fisher information that a balanced measurement must keep to be used, and
# that one on the other side of the fringe must keep.
_WORTH_BALANCING = 0.93
_WORTH_MIRRORING = 0.8
# Under classical noise each pulse of a policy must be sampled by itself, so it gives only a few.
# The state turns by about this angle between the values that they are made for, up to a limit.
_SAMPLED_PULSE_ANGLE = 0.8
_MAX_SAMPLED_PULSES = 21


def check_estimable(problem: Problem) -> None:
    """Raise InputError if the estimator cannot work with `problem`."""
    problem.require_one_unknown("estimation")
    if problem.dynamics.is_sampled:
        fewest_nodes(problem, 1)
    levels = problem.dynamics.levels
    if not problem.fixed_measurement and levels > problem.dynamics.space.probe_levels:
        raise InputError(
            "estimation does not choose measurements for system=spins with noise on each spin, so "
            "give yours, as in objective=cfi objective.povm=Jz"
        )
    if not problem.fixed_measurement and levels > MAX_LEVELS_WITH_JUMPS:
        raise InputError(
            f"system has {levels:,} levels; estimation chooses measurements for at most "
            f"{MAX_LEVELS_WITH_JUMPS}, so give yours with objective=cfi objective.povm=…"
        )


class ProposalRule(ABC):
    """Chooses the next round. It keeps no state of an experiment, so it can serve many.

    Args:
        problem: the sensor.
        source: a policy, or one fixed pulse.
        table: an empty table with the sensing times that the rule may choose.
        anchors: a policy gives a pulse for so many values, evenly spaced over the window.
    """

    def __init__(
        self, problem: Problem, source: Policy | Array, table: StateTable, anchors: int
    ) -> None:
        self.problem = problem
        self.fixed_measurement = problem.fixed_measurement
        self.anchors = table.half_width * np.linspace(-1, 1, anchors)
        if not isinstance(source, Policy):
            self.pulses = np.broadcast_to(source, (anchors, *source.shape))
        elif table.is_sampled:
            phase = table.half_width * table.rate * problem.time.total
            count = min(2 * math.ceil(phase / _SAMPLED_PULSE_ANGLE) + 1, _MAX_SAMPLED_PULSES)
            offsets = table.half_width * np.linspace(-1, 1, count)
            nearest = np.abs(self.anchors[:, None] - offsets).argmin(axis=1)
            self.pulses = source.best_pulses(problem, offsets[:, None], TRIALS, 0)[nearest]
            # The pulses share twice the work of a single one.
            table = table.resampled(table.plan._replace(effort=2 * table.plan.effort / count))
        else:
            self.pulses = source.best_pulses(problem, self.anchors[:, None], TRIALS, 0)
        self.table = table
        self._readout_model = ReadoutModel(problem)

    def prior(self) -> Posterior:
        """Return the posterior of a new experiment."""
        return Posterior(self.table, self._readout_model)

    @abstractmethod
    def propose(
        self,
        posterior: Posterior,
        shots: int | None = None,
        *,
        trusts_readout: bool = False,
        time_left: float = np.inf,
    ) -> Proposal:
        """Return the next round.

        Args:
            posterior: the rounds so far.
            shots: the size of the round, unless the rule is to choose it.
            trusts_readout: skip the test of the declared readout, as a simulation of it may.
            time_left: the most that the round may take, if the rule chooses its size.
        """

    @abstractmethod
    def report_times(self, budget: float) -> Array:
        """Return the times spent at which a simulation records the error."""

    @abstractmethod
    def information_rates(self, offsets: Array) -> Array:
        """Return the most Fisher information for each unit of time, if the value were known."""

    def _nearest_anchors(self, offsets: Array) -> Array:
        """Return the index of the anchor that is nearest to each offset."""
        places = (offsets / self.table.half_width + 1) / 2 * (len(self.anchors) - 1)
        return np.rint(places).astype(int)

    def _information(self, states: Array) -> Array:
        """Return the best Fisher information of the table's states and slopes (n, 2, size)."""
        if self.fixed_measurement is None:
            return self.problem.readout.best_information(states[..., 1:])
        return self.problem.readout.information(states)


def current_density(posterior: Posterior, trusts_readout: bool) -> tuple[GridDensity, bool]:
    """Return the density to plan for, and whether the counts reject the declared readout."""
    if trusts_readout:
        return posterior.as_declared, False
    inference = posterior.inference()
    return inference.density, inference.readout_change is not None


class Turn(NamedTuple):
    """The kind of the next round."""

    check: int
    """For a check of the readout, how many there have been, itself included. Otherwise 0."""
    side: int
    """The side of the fringe, 0 or 1."""


def next_turn(
    shots: Sequence[float], weights: Sequence[float], is_check_due: Callable[[float, float], bool]
) -> Turn:
    """Return the kind of round that follows those with these `shots`.

    `is_check_due` takes the shots so far, and those of them that were checks. Checks and other
    rounds each take the side of the fringe on which their `weights` add up to less.
    """
    total = 0.0
    checked = 0.0
    checks = 0
    leads = {False: 0.0, True: 0.0}
    for taken, weight in zip([*shots, 0], [*weights, 0], strict=True):
        is_check = is_check_due(total, checked)
        side = int(leads[is_check] > 0)
        checks += is_check
        total += taken
        checked += taken * is_check
        leads[is_check] += -weight if side else weight
    return Turn(checks * is_check, side)


def balanced_observables(states: Array) -> Array:
    """Return the best observables whose mean a loss of contrast leaves alone, (n, d, d).

    `states` are Bloch coordinates and their slopes, (n, 2, d² − 1).
    """
    # A loss of contrast is a second parameter, along which ρ moves towards 1/d.
    states = np.concatenate([states, states[:, :1]], axis=1)
    # A trace of it is added first, since a pure state would have infinite information on it.
    states = states * (1 - 1e-9)
    slds = fisher.logarithmic_derivatives(states)
    # The information that the contrast shares with each parameter is Tr ∂ρ L.
    shared, contrast_information = np.einsum(
        "naij,nji->an", bloch.matrices(states)[:, 1:], slds[:, 1]
    ).real
    overlaps = np.divide(
        shared,
        contrast_information,
        out=np.zeros(len(contrast_information)),
        where=contrast_information > 0,
    )
    return slds[:, 0] - overlaps[:, None, None] * slds[:, 1]


def sensing_observables(states: Array, readout: Readout, side: int) -> Array:
    """Return the observables (n, d, d) that sense the parameter on one side of the fringe."""
    sign = -1 if side else 1
    best_information, observables = readout.best_observables(states)
    if readout.is_perfect:
        observables = sign * observables
    else:
        information, on_this_side = readout.best_observables(states, sign)
        is_cheap = information >= _WORTH_MIRRORING * best_information
        observables[is_cheap] = on_this_side[is_cheap]
    balanced = sign * balanced_observables(states)
    is_cheap = (
        readout.information_of_observables(states, balanced) >= _WORTH_BALANCING * best_information
    )
    return np.where(is_cheap[:, None, None], balanced, observables)
