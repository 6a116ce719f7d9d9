"""The figures of merit of one pulse, each with its standard error."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from qctrl.core.arrays import Array
from qctrl.metrology import fisher
from qctrl.metrology.joint_bounds import JointBounds, joint_bounds
from qctrl.problem.monte_carlo import MonteCarloEstimate
from qctrl.problem.objectives.qfim import QFIM
from qctrl.problem.objectives.weighted import Weighted
from qctrl.problem.problem import Problem
from qctrl.problem.sampling import Sample, Simulation, information, sample_result
from qctrl.quantum.states import coordinates_of


class PulseEstimates:
    """Computes each figure of merit on first use. Without classical noise, errors are 0.

    The `pulse` may have fewer steps than the problem, for a shot that is stopped early.
    """

    def __init__(self, problem: Problem, pulse: Array, seed: int) -> None:
        self._problem = problem
        self._pulse = pulse
        self._seed = seed
        self.duration = float(problem.time.edges[len(pulse)])

    @property
    def final_state(self) -> Array:
        """The mean state and its derivatives, as (1 + unknowns, size)."""
        return self._sample.states.value[0]

    def along(self, function: Callable[[Array], Array]) -> Array:
        """Return `function` of the mean states (1, steps, 1 + unknowns, size) after each step."""
        return self._sample.along(self._pulse, function)

    @cached_property
    def qfi(self) -> MonteCarloEstimate:
        """F, or 1/Tr F⁻¹ for several unknowns."""
        return self._sample.states.map(lambda states: information(self._problem, states[:, 0]))

    @cached_property
    def qfim(self) -> MonteCarloEstimate:
        """The quantum Fisher information matrix (unknowns, unknowns)."""
        return self._sample.states.map(lambda states: fisher.qfim(states[:, 0]))

    @cached_property
    def objective_states(self) -> MonteCarloEstimate:
        """The final states at the objective's points, in the form that the objective takes."""
        simulator = self._problem.simulator
        sample = self._sample
        if not self._objective_is_at_the_centre:
            simulation = Simulation(*simulator.at_points(self._pulse[None], None))
            sample = sample_result(
                self._problem,
                simulation,
                lambda states: states.map(self._objective_information),
                self._seed,
            )
        return sample.states.map(simulator.for_objective)

    @cached_property
    def objective_information(self) -> MonteCarloEstimate:
        """What the objective maximises, before any penalties."""
        problem = self._problem
        return self.objective_states.map(
            lambda states: problem.objective.information(problem, states)
        )

    @cached_property
    def objective_value(self) -> MonteCarloEstimate:
        """What the objective reports, such as F or Tr W F⁻¹."""
        problem = self._problem
        return self.objective_states.map(
            lambda states: np.array([problem.objective.value(problem, row[None]) for row in states])
        )

    @cached_property
    def readable_information(self) -> MonteCarloEstimate:
        """The information of the measurement that is really made, which sets the sensitivity."""
        problem = self._problem
        if len(problem.unknown_values) > 1 or problem.fixed_measurement is not None:
            return self.objective_information
        if problem.readout.is_perfect:
            return self.qfi
        return self._sample.states.map(self._information_through_the_readout)

    @cached_property
    def sensitivity(self) -> MonteCarloEstimate:
        """√((T + overhead)/F), for the `readable_information` F."""
        shot = self.duration + self._problem.time.overhead
        return self.readable_information.map(lambda value: np.sqrt(shot / np.maximum(value, 0)))

    @cached_property
    def joint_bounds(self) -> JointBounds:
        """The bounds on Tr W Cov for several unknowns."""
        return self._joint_bounds_of(self.final_state)

    @cached_property
    def joint_bound_errors(self) -> tuple[float, ...]:
        """The standard errors of Tr W F⁻¹, the Holevo bound and the Nagaoka–Hayashi bound."""
        *values, _ = self.joint_bounds
        if not self._sample.states.replicates or values[0] is None:
            return 0.0, 0.0, 0.0
        errors = self._sample.states.map(
            lambda states: np.array([self._joint_bounds_of(row[0])[:3] for row in states], float)
        ).error
        return tuple(errors.tolist())

    def _joint_bounds_of(self, state: Array) -> JointBounds:
        problem = self._problem
        if len(problem.unknown_values) == 1:
            return JointBounds()
        weights = problem.objective.weights if isinstance(problem.objective, Weighted) else None
        quantum = QFIM(weights=weights)
        if quantum.blind_spot(problem, state[None, None]):
            return JointBounds(left_out="F is singular")
        return joint_bounds(state, quantum.weight_matrix(problem))

    @cached_property
    def _sample(self) -> Sample:
        simulation = Simulation(self._pulse[None], self._problem.simulator.no_offset)
        return sample_result(
            self._problem, simulation, lambda states: states.map(self._figures_of_merit), self._seed
        )

    def _figures_of_merit(self, states: Array) -> Array:
        """Return the figures of merit (variants, figures) that must meet `sampling.error`."""
        figures = [information(self._problem, states[:, 0])]
        if self._objective_is_at_the_centre:
            figures.append(self._objective_information(states))
        return np.column_stack(figures)

    @property
    def _objective_is_at_the_centre(self) -> bool:
        points = self._problem.simulator.points
        return len(points) == 1 and not points.any()

    def _objective_information(self, states: Array) -> Array:
        problem = self._problem
        return problem.objective.information(problem, problem.simulator.for_objective(states))

    def _information_through_the_readout(self, states: Array) -> Array:
        return self._problem.readout.best_observables(coordinates_of(states[:, 0]))[0]


def gain(value: MonteCarloEstimate, baseline: MonteCarloEstimate) -> MonteCarloEstimate | None:
    """Return value/baseline, or None if the baseline cannot be told from zero."""
    if not baseline.value > max(1e-12 * value.value, 4 * baseline.error):
        return None
    return value.map(np.divide, baseline)
