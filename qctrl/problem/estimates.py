"""The figures of merit of one pulse, each with its standard error."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from qctrl.core.arrays import Array
from qctrl.metrology import fisher
from qctrl.metrology.classical_fisher import cfi_and_gradient
from qctrl.metrology.joint_bounds import JointBounds, joint_bounds
from qctrl.problem.monte_carlo import MonteCarloEstimate
from qctrl.problem.objectives.base import QFI, Objective
from qctrl.problem.objectives.bayes import Bayes
from qctrl.problem.objectives.qfim import QFIM
from qctrl.problem.objectives.weighted import Weighted
from qctrl.problem.problem import Problem
from qctrl.problem.sampling import FigureOfMerit, Sample, Simulation, information, sample_result
from qctrl.problem.window import WindowScan, scan_pulse
from qctrl.quantum.states import coordinates_of


class PulseEstimates:
    """Computes each figure of merit on first use. Without classical noise, errors are 0.

    The `pulse` may have fewer steps than the problem, for a shot that is stopped early. Noise is
    sampled until F meets `sampling.error`, and so does the objective if `reports_objective`.
    `sampler` may take the place of that rule.
    """

    def __init__(
        self,
        problem: Problem,
        pulse: Array,
        seed: int,
        reports_objective: bool = True,
        sampler: Callable[[Problem, Simulation, FigureOfMerit, int], Sample] = sample_result,
    ) -> None:
        self.problem = problem
        self.pulse = pulse
        self.seed = seed
        self._reports_objective = reports_objective
        self._sampler = sampler
        self.duration = float(problem.time.edges[len(pulse)])

    @property
    def has_pulses(self) -> bool:
        """Whether any control is ever on."""
        return bool(self.pulse[:, : self.problem.control_count].any())

    @property
    def final_state(self) -> Array:
        """The mean state and its derivatives, as (1 + unknowns, size)."""
        return self._sample.states.value[0]

    def along(self, function: Callable[[Array], Array]) -> Array:
        """Return `function` of the mean states (1, steps, 1 + unknowns, size) after each step."""
        return self._sample.along(self.pulse, function)

    @cached_property
    def qfi(self) -> MonteCarloEstimate:
        """F, or 1/Tr F⁻¹ for several unknowns."""
        return self._sample.states.map(lambda states: information(self.problem, states[:, 0]))

    @cached_property
    def qfim(self) -> MonteCarloEstimate:
        """The quantum Fisher information matrix (unknowns, unknowns)."""
        return self._sample.states.map(lambda states: fisher.qfim(states[:, 0]))

    @cached_property
    def qfim_trajectory(self) -> Array:
        """The quantum Fisher information matrices (steps, unknowns, unknowns) after each step."""
        return self.along(fisher.qfim)

    @cached_property
    def window(self) -> WindowScan:
        """F(T)/T over the window."""
        return scan_pulse(self.problem, self.pulse, self.seed)

    @cached_property
    def quantum_objective(self) -> Objective:
        """The objective of an ideal measurement: F, or Tr W F⁻¹ for several unknowns."""
        return QFI() if len(self.problem.unknown_values) == 1 else self._weighted_objective

    @cached_property
    def _weighted_objective(self) -> QFIM:
        objective = self.problem.objective
        return QFIM(weights=objective.weights if isinstance(objective, Weighted) else None)

    @cached_property
    def weighted_qfi(self) -> MonteCarloEstimate:
        """F, or 1/Tr W F⁻¹ for several unknowns."""
        return self._sample.states.map(
            lambda states: self.quantum_objective.information(self.problem, states)
        )

    @cached_property
    def quantum_value(self) -> MonteCarloEstimate:
        """F, or Tr W F⁻¹ for several unknowns."""
        return self._value_of(self.quantum_objective, self._sample.states)

    @cached_property
    def objective_states(self) -> MonteCarloEstimate:
        """The final states at the objective's points, in the form that the objective takes."""
        simulator = self.problem.simulator
        sample = self._sample
        if not self._objective_is_at_the_centre:
            simulation = Simulation(*simulator.at_points(self.pulse[None], None))
            sample = self._sampler(
                self.problem,
                simulation,
                lambda states: states.map(self._objective_information),
                self.seed,
            )
        return sample.states.map(simulator.for_objective)

    @cached_property
    def objective_information(self) -> MonteCarloEstimate:
        """What the objective maximises, before any penalties."""
        problem = self.problem
        return self.objective_states.map(
            lambda states: problem.objective.information(problem, states)
        )

    @cached_property
    def score(self) -> float:
        """The objective's information minus its penalties."""
        penalty = self.problem.simulator.penalty(self.pulse[None])[0]
        return float(self.objective_information.value - penalty)

    @cached_property
    def objective_value(self) -> MonteCarloEstimate:
        """What the objective reports, such as F or Tr W F⁻¹."""
        return self._value_of(self.problem.objective, self.objective_states)

    def _value_of(self, objective: Objective, states: MonteCarloEstimate) -> MonteCarloEstimate:
        return states.map(
            lambda rows: np.array([objective.value(self.problem, row[None]) for row in rows])
        )

    @cached_property
    def readable_information(self) -> MonteCarloEstimate:
        """The information of the measurement that is really made, which sets the sensitivity."""
        problem = self.problem
        if isinstance(problem.objective, Bayes) and (fixed := problem.fixed_measurement):
            return self._sample.states.map(lambda states: cfi_and_gradient(fixed, states[:, 0])[0])
        if len(problem.unknown_values) > 1 or problem.fixed_measurement is not None:
            return self.objective_information
        if problem.readout.is_perfect:
            return self.qfi
        return self._sample.states.map(self._information_through_the_readout)

    @cached_property
    def sensitivity(self) -> MonteCarloEstimate:
        """√((T + overhead)/F), for the `readable_information` F."""
        shot = self.duration + self.problem.time.overhead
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
        problem = self.problem
        if len(problem.unknown_values) == 1:
            return JointBounds()
        quantum = self._weighted_objective
        if quantum.blind_spot(problem, state[None, None]):
            return JointBounds(left_out="F is singular")
        return joint_bounds(state, quantum.weight_matrix(problem))

    @cached_property
    def _sample(self) -> Sample:
        simulation = Simulation(self.pulse[None], self.problem.simulator.no_offset)
        return self._sampler(
            self.problem, simulation, lambda states: states.map(self._figures_of_merit), self.seed
        )

    def _figures_of_merit(self, states: Array) -> Array:
        """Return the figures of merit (variants, figures) that must meet `sampling.error`."""
        figures = [information(self.problem, states[:, 0])]
        if self._reports_objective and self._objective_is_at_the_centre:
            figures.append(self._objective_information(states))
        return np.column_stack(figures)

    @property
    def _objective_is_at_the_centre(self) -> bool:
        points = self.problem.simulator.points
        return len(points) == 1 and not points.any()

    def _objective_information(self, states: Array) -> Array:
        problem = self.problem
        return problem.objective.information(problem, problem.simulator.for_objective(states))

    def _information_through_the_readout(self, states: Array) -> Array:
        return self.problem.readout.best_observables(coordinates_of(states[:, 0]))[0]


def gain(value: MonteCarloEstimate, baseline: MonteCarloEstimate) -> MonteCarloEstimate | None:
    """Return value/baseline, or None if the baseline cannot be told from zero."""
    if not is_above_zero(float(baseline.value), float(baseline.error), float(value.value)):
        return None
    return value.map(np.divide, baseline)


def is_above_zero(baseline: float, error: float, value: float) -> bool:
    """Return whether a `baseline` is well above its `error`, and the rounding error of `value`."""
    return baseline > max(1e-12 * value, 4 * error)
