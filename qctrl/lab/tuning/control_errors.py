"""The model's advice to the tuner: where to leap, if the device errs as devices usually do.

Suppose that it plays u (1 + M) + b for the amplitudes u, with some lag, that its parameter is off
by δ, and that it has less contrast. The counts so far give all of these, and the model gives the
best pulse for them. That crosses valleys that no gradient would. It is only advice: the device may
differ in any other way.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from qctrl.algos.ascent import lbfgs_ascent
from qctrl.algos.base import natural_scale
from qctrl.algos.variables import Variables
from qctrl.algos.work import estimate_work
from qctrl.core.arrays import Array
from qctrl.lab.tuning.information import frequencies
from qctrl.problem.problem import Problem
from qctrl.problem.simulator import ROUGH, SEARCH

# The prior: standard deviations of M, and of b and δ in radians over the whole pulse.
_MIXING, _TURN = 0.15, 3.0
# Of the share of a step that lingers into the next, and of the log of the contrast.
_LAG, _CONTRAST = 0.3, 0.1
# The fit is started from the best few of many draws, since a phase repeats.
_DRAWS, _STARTS, _ITERATIONS = 300, 4, 15
# What a fit, and the search for a pulse, may each cost in units of `estimate_work`: a few seconds.
_WORK_BUDGET = 1.5e10
_FEWEST_ROWS_FOR_A_NUMBER, _MOST_ROWS_WHILE_SEARCHING, _MOST_SEARCH_STEPS = 3, 256, 300
# Of classical noise, in a fit.
_REALIZATIONS = 32
# A fit explains the counts if its χ² is within this share of the shots' own.
_EXCESS = 0.15


class Reoptimization(NamedTuple):
    pulse: Array
    explains_counts: bool


class ControlErrorModel:
    """A simulator of the model with the errors that these `numbers` of order one stand for."""

    def __init__(self, simulator: Any, numbers: Array) -> None:
        problem, self._simulator = simulator.problem, simulator
        self.lag, self.contrast = np.tanh(_LAG * numbers[-2]), np.exp(_CONTRAST * numbers[-1])
        count, dynamics = problem.control_count, problem.dynamics
        rates, turn = (
            dynamics.control_rates * problem.pulse.mean_envelope(),
            _TURN / problem.time.total,
        )
        # The widths of a pulse are taken as they are.
        self.matrix, self.bias = np.eye(len(problem.columns)), np.zeros(len(problem.columns))
        mixing = numbers[1 + count : -2].reshape(count, count) * np.outer(rates, 1 / rates)
        self.matrix[:count, :count] += _MIXING * mixing
        self.bias[:count] = turn * numbers[1 : 1 + count] / rates
        self.offset = turn * numbers[0] / dynamics.rates[1] * (not dynamics.unknowns[0].is_rate)

    def chances(self, pulses: Array, offsets: Array) -> Array:
        states = self._simulator.final(self._played(pulses), offsets[:, None] + self.offset)
        measurement = self._simulator.problem.fixed_measurement
        mixed = measurement.expectations(np.eye(measurement.levels)) / measurement.levels
        return np.maximum(
            mixed + self.contrast * (measurement.probabilities(states)[:, 0] - mixed), 0
        )

    def gradient(self, pulses: Array) -> tuple[Array, Array, Array]:
        played = self._played(pulses)
        scores, gradient, by_start = self._simulator.gradient(played, np.array([[self.offset]]))
        return scores, self._lagged(gradient[:, ::-1])[:, ::-1] @ self.matrix.T, by_start

    def undone(self, pulse: Array) -> Array:
        """What to ask for, so that `pulse` is played, but for the lag."""
        return (pulse - self.bias) @ np.linalg.pinv(self.matrix)

    def _played(self, pulses: Array) -> Array:
        return self._lagged(pulses @ self.matrix) + self.bias

    def _lagged(self, pulses: Array) -> Array:
        """v_j = lag × v_j−1 + (1 − lag) u_j."""
        from scipy.signal import lfilter

        lagged, count = pulses.copy(), self._simulator.problem.control_count
        lagged[..., :count] = lfilter([1 - self.lag], [1, -self.lag], pulses[..., :count], axis=1)
        return lagged


def fit_and_reoptimize(
    problem: Problem, guess: Array, current: Array, played: tuple[Array, Array, Array],
    random: np.random.Generator,
) -> Reoptimization | None:  # fmt: skip
    """`played` has the pulses, offsets and counts so far. None if the model costs too much."""
    work = estimate_work(problem, np.abs(guess).mean(axis=0) + natural_scale(problem))
    rough = problem.simulator_at(ROUGH)
    few = rough.drawn(_REALIZATIONS, 0, SEARCH, matched=True)
    size = 3 + problem.control_count * (1 + problem.control_count)
    # A state alone takes a third of the work of a gradient.
    each = _WORK_BUDGET / (work * few.engine.realizations / 3)
    searching = int(each / (_DRAWS + _STARTS * _ITERATIONS * size))
    if searching < _FEWEST_ROWS_FOR_A_NUMBER * size:
        return None
    order = random.permutation(len(played[0]))

    def misfit(rows: int) -> Any:
        pulses, offsets, counts = (array[order[:rows]] for array in played)
        # The root of a count has the variance 1/4, whatever its mean.
        roots, weights = np.sqrt(frequencies(counts)), 2 * np.sqrt(counts.sum(axis=1))[:, None]

        def residuals(numbers: Array) -> Array:
            expected = np.sqrt(ControlErrorModel(few, numbers).chances(pulses, offsets))
            return np.append(weights * (expected - roots), numbers)

        return residuals

    quick = misfit(min(searching, _MOST_ROWS_WHILE_SEARCHING))
    draws = random.normal(size=(_DRAWS, size)) * np.linspace(0, 1, _DRAWS)[:, None] ** 0.5
    draws[:, 1 + problem.control_count :] /= 2
    starts = sorted(draws, key=lambda numbers: np.sum(quick(numbers) ** 2))[:_STARTS]
    numbers, _ = min((_fitted(quick, start) for start in starts), key=lambda fit: fit[1])
    rows = min(len(order), max(searching, int(each / (_ITERATIONS * size) / 2)))
    numbers, chi_squared = _fitted(misfit(rows), numbers)

    pulses, offsets, counts = (array[order[:rows]] for array in played)
    chances = frequencies(ControlErrorModel(few, numbers).chances(pulses, offsets))
    again = random.multinomial(counts.sum(axis=1).astype(int), chances)
    of_shots = 4 * np.sum((np.sqrt(again) - np.sqrt(chances * counts.sum(axis=1)[:, None])) ** 2)
    errors, steps = (
        ControlErrorModel(rough, numbers),
        _WORK_BUDGET / (work * rough.engine.realizations) / 2,
    )
    found = [
        _ascended(problem, errors, start, int(np.clip(steps, 10, _MOST_SEARCH_STEPS)))
        for start in (errors.undone(guess), current)
    ]
    pulse, _ = max(found, key=lambda one: one[1])
    return Reoptimization(pulse, chi_squared < of_shots * (1 + _EXCESS + 4 / np.sqrt(rows)))


def _fitted(residuals: Any, start: Array) -> tuple[Array, float]:
    from scipy.optimize import least_squares

    fit = least_squares(residuals, start, max_nfev=_ITERATIONS, ftol=1e-4)
    return fit.x, 2 * fit.cost


def _ascended(problem: Problem, errors: Any, start: Array, steps: int) -> tuple[Array, float]:
    variables = Variables(problem, with_probe=False)

    def function(point: Array) -> tuple[float, Array]:
        scores, gradient = variables.gradient(errors, point[None])
        return scores[0], gradient[0]

    point = variables.pack(problem.confined(start[None]))[0]
    summit = lbfgs_ascent(function, point, (variables.lower, variables.upper), steps, 1e-7)
    return variables.unpack(summit.point)[1], summit.value
