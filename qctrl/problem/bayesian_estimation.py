"""What a pulse gives for `objective=bayes`: the measurement, the estimates, and a lower bound."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from qctrl.core.arrays import Array
from qctrl.metrology.optimal_measurement import optimal_measurement
from qctrl.problem.estimates import PulseEstimates
from qctrl.problem.monte_carlo import MonteCarloEstimate
from qctrl.problem.objectives.bayes import Bayes, is_band_limited
from qctrl.problem.sampling import rough_simulator
from qctrl.problem.window import qfi_at_offsets
from qctrl.quantum.measurement import Measurement

# An outcome that is less likely than this tells nothing beyond rounding errors.
_MIN_PROBABILITY = 1e-11
# F is not band-limited as ρ is, so its mean takes twice the points, and at least this many.
_MIN_POINTS_FOR_QFI = 101


class BayesianEstimation:
    """The estimation of the unknown from one shot of a pulse, given the objective's prior."""

    def __init__(self, estimates: PulseEstimates, objective: Bayes) -> None:
        self._estimates = estimates
        self._problem = estimates.problem
        self._objective = objective
        self.prior = objective.prior(self._problem)

    @cached_property
    def _moments(self) -> Array:
        states = self._estimates.objective_states.value[None]
        return self._objective.moments(self._problem, states)[0]

    @cached_property
    def measurement(self) -> Measurement:
        """The objective's measurement, or else the one with the smallest mean squared error."""
        return self._problem.fixed_measurement or optimal_measurement(self._moments)

    @cached_property
    def outcomes(self) -> tuple[Array, Array]:
        """The prior probability of each outcome, and the posterior mean of the unknown after it."""
        probabilities, first_moments = self.measurement.probabilities(self._moments)
        is_possible = probabilities > _MIN_PROBABILITY
        offsets = np.where(is_possible, first_moments, 0) / np.where(is_possible, probabilities, 1)
        return np.maximum(probabilities, 0), self._problem.dynamics.unknowns[0].value + offsets

    def van_trees_bound(self, shots: int) -> MonteCarloEstimate:
        """Return the lower bound on the mean squared error of any measurements of these `shots`."""
        return self._qfi.map(lambda qfi: self.prior.van_trees_bound(shots * qfi))

    @cached_property
    def _qfi(self) -> MonteCarloEstimate:
        points = max(2 * len(self._problem.simulator.points) - 1, _MIN_POINTS_FOR_QFI)
        pulses = np.tile(self._estimates.pulse, (points, 1, 1))
        offsets = self.prior.rule(points)[0]
        return qfi_at_offsets(self._problem, pulses, offsets, self._estimates.seed)

    @cached_property
    def quadrature_error(self) -> float:
        """The relative change of the mean squared error if the prior gets twice the points.

        It is 0 if the number of points follows from a bound.
        """
        problem = self._problem
        if is_band_limited(problem):
            return 0.0
        simulator = rough_simulator(problem, self._estimates.seed)
        errors = []
        for points in (len(simulator.points), 2 * len(simulator.points)):
            pulses = np.tile(self._estimates.pulse, (points, 1, 1))
            states = simulator.final(pulses, self.prior.rule(points)[0][:, None])
            errors.append(self._objective.value(problem, states[None]))
        return abs(errors[1] / errors[0] - 1)
