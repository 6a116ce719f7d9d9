"""Mean states under classical noise, sampled until a figure of merit is precise enough.

Results are evaluated on new noise realisations, independent of those used in the optimisation.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.engine.threads import run_in_threads
from qctrl.metrology import fisher
from qctrl.model.noise.ensemble import Resolution
from qctrl.problem.monte_carlo import MonteCarloEstimate
from qctrl.problem.problem import Problem
from qctrl.problem.simulator import (
    EXACT_TOLERANCE,
    REPORT_STREAM,
    SCAN_STREAM,
    VALIDATION_STREAM,
    Simulator,
)
from qctrl.quantum.matrices import FEW_LEVELS

# The error comes from the scatter of independent replicates. Large states get fewer, for memory.
_REPLICATES = 32
_REPLICATES_OF_LARGE_STATES = 8
# This many replicates are also simulated at twice the noise time step.
_COARSE_REPLICATES = 8
# A replicate consists of batches of realisations. Each batch is spread evenly by itself.
_FIRST_BATCH = 16
_MAX_BATCH = 4096
_MAX_NUMBERS_IN_A_BATCH = 2**23
# The realisations grow by at most this factor before the error is looked at again.
_MAX_GROWTH = 16
# Samples are aligned with the pulse if at least this many times as many would be needed otherwise.
_GROWTH_WORTH_ALIGNING = 8
_COST_WORTH_A_THREAD = 1e6
# The work that sampling may take, in nanoseconds of `Engine.cost`: about twenty seconds of one
# core for a result, two for a window, and less for a curve that is only plotted.
_RESULT_BUDGET = 6e10
_WINDOW_BUDGET = 6e9
PLOT_BUDGET = 1e9
# No sample finds zero to a relative error. So a figure below the first share of its maximum gets
# only the second share of the budget, and one below the third share is a rounding error.
_SMALL_FIGURE = 1e-3
_BUDGET_OF_A_SMALL_FIGURE = 0.03
ROUNDING = 1e-12
# The shares of the sampling error that the noise time step, and the tolerance, may each reach.
_TIME_STEP_SHARE = 0.5
_TOLERANCE_SHARE = 0.25
_NEGLIGIBLE_ERROR = 1e-8
_MIN_TOLERANCE = 1e-13
# The solver's tolerance is this share of that of the noise's modes, down to a limit.
_SOLVER_SHARE = 0.4
_MIN_SOLVER_TOLERANCE = 1e-8
# The realisations of `rough_simulator`.
_SCAN_REALIZATIONS = 256

FigureOfMerit = Callable[[MonteCarloEstimate], MonteCarloEstimate]


class SamplingWarning(UserWarning):
    """A sampled result is less precise than was asked for."""


@dataclass(frozen=True, eq=False)
class Simulation:
    """Pulses (rows, steps, columns), each with its offsets (rows, unknowns) of the parameters."""

    pulses: Array
    offsets: Array

    def final_states(self, simulator: Simulator) -> Array:
        """Return the mean state (rows, 1 + unknowns, size) after each pulse."""
        return simulator.final(self.pulses, self.offsets)


@dataclass(frozen=True, eq=False)
class Sample:
    """The final states of a simulation, and what is needed to draw its realisations again."""

    problem: Problem
    states: MonteCarloEstimate
    """Its value has the shape (rows, 1 + unknowns, size)."""
    seed: int = 0
    stream: int = REPORT_STREAM
    simulator: Simulator | None = None
    """The simulator that drew the realisations, or None if nothing was sampled."""
    batches: tuple[int, ...] = ()
    cost: float = 0.0

    def along(self, pulse: Array, function: Callable[[Array], Array]) -> Array:
        """Return `function` of the mean states after each step.

        Before the last step, they are from as many of the realisations as a window could afford.
        """
        simulator = self.simulator
        if simulator is None:
            return self.problem.simulator.along(pulse[None], function)[0]
        total = np.zeros(1)
        affordable = sum(self.batches) * _WINDOW_BUDGET / self.cost
        batches = self.batches[: max(1, int(np.sum(np.cumsum(self.batches) <= affordable)))]
        for batch, size in enumerate(batches):
            for drawn in _replicates(simulator, self.seed, self.stream, batch, size):
                total = total + size * drawn.along(pulse[None], lambda states: states)
        states = total / (sum(batches) * self.states.replicates)
        states[:, -1] = self.states.value
        return function(states)[0]


def sample_result(
    problem: Problem,
    simulation: Simulation,
    figure: FigureOfMerit,
    seed: int,
    budget: float = _RESULT_BUDGET,
) -> Sample:
    """Return the final states, sampled until each value of `figure` meets `sampling.error`."""
    return _sample(problem, simulation, figure, seed, REPORT_STREAM, budget)


def sample_scan(
    problem: Problem, simulation: Simulation, seed: int, budget: float = _WINDOW_BUDGET
) -> MonteCarloEstimate:
    """Return F (rows,) for a curve. Its mean meets `sampling.error` if the `budget` allows."""

    def mean_qfi(states: MonteCarloEstimate) -> MonteCarloEstimate:
        return states.map(lambda variants: fisher.qfi(variants).mean(axis=1))

    sample = _sample(problem, simulation, mean_qfi, seed, SCAN_STREAM, budget)
    return sample.states.map(fisher.qfi)


class PairedSampler:
    """Samples similar problems with the same random numbers, so that their differences are precise.

    Args:
        problem: the problem whose resolution all of them get.
        pulse: the pulse that this resolution is for.
        growth: how many times the first batch of realisations each gets.
    """

    def __init__(self, problem: Problem, pulse: Array, growth: float = 1.0) -> None:
        self._problem = problem
        self._simulation = Simulation(pulse[None], problem.simulator.no_offset)
        self._growth = growth
        self.cost = 0.0
        """The work of all the samples so far."""

    def __call__(
        self, problem: Problem, simulation: Simulation, figure: FigureOfMerit, seed: int
    ) -> Sample:
        if not problem.dynamics.is_sampled:
            return sample_result(problem, simulation, figure, seed)
        resolution = _first_resolution(self._problem, self._simulation)
        sampler = _Sampler(problem, simulation, seed, SCAN_STREAM, resolution)
        if self._growth > 1:
            sampler.grow(self._growth)
        self.cost += sampler.cost
        return Sample(problem, sampler.states())


def validation_simulator(
    problem: Problem, seed: int, tolerance: float = EXACT_TOLERANCE
) -> Simulator:
    """Return the simulator with which a search chooses between pulses.

    Its realisations are independent of those of the search itself, and of those of the result.
    """
    return problem.simulator_at(tolerance).drawn(
        2 * problem.sampling.members, seed, VALIDATION_STREAM
    )


def rough_simulator(problem: Problem, seed: int) -> Simulator:
    """Return a simulator with a few fixed realisations, for rough values that are not reported."""
    return problem.simulator.drawn(_SCAN_REALIZATIONS, seed, SCAN_STREAM)


def information(problem: Problem, states: Array | None) -> Array:
    """Return F, or 1/Tr F⁻¹ for several parameters. With no `states`, return its maximum."""
    maxima = (problem.dynamics.rates[1 : 1 + len(problem.unknown_values)] * problem.time.total) ** 2
    matrices = np.diag(maxima) if states is None else fisher.qfim(states)
    if len(maxima) == 1:
        return matrices[..., 0, 0]
    ridge = 1e-14 * np.diag(maxima)
    return 1 / np.einsum("...aa", np.linalg.inv(matrices + ridge))


def _sample(
    problem: Problem,
    simulation: Simulation,
    figure: FigureOfMerit,
    seed: int,
    stream: int,
    budget: float,
) -> Sample:
    """Add realisations, and refine the noise's resolution, until neither is needed or possible."""
    if not problem.dynamics.is_sampled:
        return Sample(problem, MonteCarloEstimate(simulation.final_states(problem.simulator)[None]))
    sampler = _Sampler(problem, simulation, seed, stream, _first_resolution(problem, simulation))
    largest = information(problem, None)
    can_refine = True
    while True:
        states = sampler.states()
        estimate = figure(states)
        affordable = budget / sampler.cost
        is_cheap = affordable * _BUDGET_OF_A_SMALL_FIGURE > 4
        size = np.maximum(estimate.value, largest * (ROUNDING if is_cheap else _SMALL_FIGURE))
        wanted = problem.sampling.error * size
        # The sampling error that is expected at the end.
        reachable = np.maximum(wanted, estimate.sampling_error / math.sqrt(max(affordable, 1)))
        expected = np.minimum(estimate.sampling_error, reachable)
        finer = _finer_resolution(sampler.resolution, estimate, expected, size)
        if can_refine and finer != sampler.resolution:
            can_refine = _is_possible(problem, finer)
            if can_refine:
                sampler = _Sampler(problem, simulation, seed, stream, finer, sampler.is_aligned)
                continue
        # More realisations lower only the sampling error, which must leave room for the others.
        other_variance = estimate.error**2 - estimate.sampling_error**2
        allowed_variance = np.maximum(wanted**2 - other_variance, other_variance / 4)
        needed = np.max(estimate.sampling_error**2 / allowed_variance)
        if needed <= 1 or affordable < 1.25:
            batches = tuple(sampler.batches)
            return Sample(problem, states, seed, stream, sampler.simulator, batches, sampler.cost)
        if min(needed, affordable) > _GROWTH_WORTH_ALIGNING and sampler.can_be_aligned:
            sampler = _Sampler(problem, simulation, seed, stream, sampler.resolution, aligned=True)
            continue
        sampler.grow(min(1.2 * needed, affordable, _MAX_GROWTH))


class _Sampler:
    """Sums the final states of each replicate over its batches, at one resolution."""

    def __init__(
        self,
        problem: Problem,
        simulation: Simulation,
        seed: int,
        stream: int,
        resolution: Resolution,
        aligned: bool = False,
    ) -> None:
        """Simulate the first batch. `Simulator.aligned_with` explains `aligned`."""
        self.resolution = resolution
        self.is_aligned = aligned
        self.batches: list[int] = []
        self._simulation = simulation
        self._seed = seed
        self._stream = stream
        self.simulator = _simulator_at(problem, resolution)
        if aligned:
            pulses = simulation.pulses
            offsets = np.broadcast_to(
                simulation.offsets, (len(pulses), len(problem.unknown_values))
            )
            rows = [0] if len(pulses) == 1 else len(pulses) * np.array([1, 3, 4, 7]) // 8
            self.simulator = self.simulator.aligned_with(pulses[rows], offsets[rows], seed)
        self._ensemble = problem.dynamics.noise_grids.ensemble(resolution)
        is_small = problem.dynamics.levels <= FEW_LEVELS
        self.can_be_aligned = not aligned and is_small and self._ensemble.can_be_aligned
        self._sums = self._coarse_sums = np.zeros(1)
        self._add_batch(_FIRST_BATCH if self._ensemble.rate else 2)

    @property
    def cost(self) -> float:
        """The work of all the batches so far."""
        engine = self.simulator.engine
        pulses = self._simulation.pulses
        per_pulse = engine.cost(pulses, self._simulation.offsets)[1] / engine.realizations
        # `Engine.cost` is that of a gradient, which takes about three times as long as a state.
        per_realization = len(pulses) * per_pulse + 3 * self._ensemble.cost
        return per_realization * sum(map(self._ensemble.count, self.batches)) * len(self._sums)

    def states(self) -> MonteCarloEstimate:
        """Return the mean of the final states."""
        realizations = sum(self.batches)
        is_exact = self._ensemble.is_static and self.simulator.engine.is_exact
        return MonteCarloEstimate.of_replicates(
            self._sums / realizations,
            self._coarse_sums / realizations,
            0.0 if is_exact else self.resolution.tolerance,
        )

    def grow(self, factor: float) -> None:
        """Add batches until there are about `factor` times as many realisations."""
        more = (factor - 1) * sum(self.batches)
        largest = min(_MAX_BATCH, max(_FIRST_BATCH, _MAX_NUMBERS_IN_A_BATCH / self._ensemble.size))
        # Sobol points are spread evenly only in powers of two.
        size = 2 ** int(math.log2(np.clip(more, _FIRST_BATCH, largest)))
        for _ in range(max(1, round(more / size))):
            self._add_batch(size)

    def _add_batch(self, size: int) -> None:
        replicates = _replicates(self.simulator, self._seed, self._stream, len(self.batches), size)
        pending = dict(enumerate(replicates))
        fine = [np.empty(0)] * len(pending)
        coarse = [np.empty(0)] * (0 if self._ensemble.is_static else _COARSE_REPLICATES)

        def simulate(piece: slice) -> None:
            drawn = pending.pop(piece.start)  # Its realisations are freed when this call ends.
            fine[piece.start] = self._simulation.final_states(drawn)
            if piece.start < len(coarse):
                coarsened = drawn.with_realizations(drawn.engine.drawn.coarsened())
                coarse[piece.start] = self._simulation.final_states(coarsened)

        # For a qubit, drawing long paths takes as long as solving them, so both go into threads.
        is_qubit = self.simulator.problem.dynamics.levels == 2
        is_threaded = is_qubit and size * self._ensemble.cost > _COST_WORTH_A_THREAD
        run_in_threads(simulate, [slice(n, n + 1) for n in pending], serial=not is_threaded)
        self._sums = self._sums + size * np.array(fine)
        self._coarse_sums = self._coarse_sums + size * np.reshape(coarse, (-1, *fine[0].shape))
        self.batches.append(size)


def _replicates(
    simulator: Simulator, seed: int, stream: int, batch: int, size: int
) -> Iterator[Simulator]:
    """Yield a simulator for each replicate, with the `size` realisations of this batch."""
    is_small = simulator.problem.dynamics.levels <= FEW_LEVELS
    for replicate in range(_REPLICATES if is_small else _REPLICATES_OF_LARGE_STATES):
        yield simulator.drawn(size, seed, stream, replicate, batch)


def _simulator_at(problem: Problem, resolution: Resolution) -> Simulator:
    tolerance = max(_SOLVER_SHARE * resolution.tolerance, _MIN_SOLVER_TOLERANCE)
    return problem.simulator_at(tolerance, resolution)


def _first_resolution(problem: Problem, simulation: Simulation) -> Resolution:
    """Return the resolution that these pulses call for, or warn and return the problem's own."""
    try:
        resolution = problem.resolution_for(simulation.pulses, simulation.offsets)
        problem.dynamics.noise_grids.ensemble(resolution)
    except InputError as error:
        warnings.warn(
            "the sensor turns too fast, under this pulse or in this window, for the noise to be "
            f"resolved, so results may be wrong by more than their errors: {error}",
            SamplingWarning,
            stacklevel=2,
        )
        return problem.resolution_for(problem.no_control(), problem.simulator.no_offset)
    return resolution


def _finer_resolution(
    resolution: Resolution, estimate: MonteCarloEstimate, sampling_error: Array, size: Array
) -> Resolution:
    """Return `resolution`, refined wherever its error is not well below the `sampling_error`."""
    shift, shift_error = estimate.time_step_shift
    negligible = _NEGLIGIBLE_ERROR * size
    if np.any(shift - 2 * shift_error > np.maximum(_TIME_STEP_SHARE * sampling_error, negligible)):
        resolution = resolution.halved()
    allowed = np.maximum(_TOLERANCE_SHARE * sampling_error, negligible)
    if (excess := np.max(estimate.tolerance_error / allowed)) > 1:
        tolerance = max(resolution.tolerance / excess, _MIN_TOLERANCE)
        resolution = resolution._replace(tolerance=10.0 ** math.floor(math.log10(tolerance)))
    return resolution


def _is_possible(problem: Problem, resolution: Resolution) -> bool:
    """Return whether the ensemble of this resolution is within the limits on its size."""
    try:
        problem.dynamics.noise_grids.ensemble(resolution)
    except InputError:
        return False
    return True
