"""Fits a model of the device's control errors to the counts, and reoptimises the pulse for them.

Suppose that the device plays u (1 + M) + b for the amplitudes u, with some lag, that its parameter
is off by δ, and that it has less contrast. The counts so far give all of these, and the model then
gives the best pulse. That can reach an optimum that no local gradient would. The tuner tests the
pulse before it takes it, since the device may differ in any other way.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qctrl.algos.ascent import lbfgs_ascent
from qctrl.algos.base import natural_scale
from qctrl.algos.variables import Variables
from qctrl.algos.work import Budget
from qctrl.core.arrays import Array
from qctrl.lab.tuning.information import frequencies
from qctrl.problem.problem import Problem
from qctrl.problem.simulator import ROUGH_TOLERANCE, SEARCH_STREAM

# The standard deviations of the prior: of the entries of M, of b and δ in radians over the whole
# pulse, of the share of a step that lingers into the next, and of the logarithm of the contrast.
_MIXING_SIGMA = 0.15
_ANGLE_SIGMA = 3.0
_LAG_SIGMA = 0.3
_CONTRAST_SIGMA = 0.1
# The fit starts from the best few of many draws from the prior, since a phase is periodic.
_DRAWS = 300
_STARTS = 4
_FIT_ITERATIONS = 15
# A row is one pulse at one offset, with its counts. The choice among starts uses only some rows.
_MIN_ROWS_PER_PARAMETER = 3
_MAX_ROWS_FOR_STARTS = 256
_MAX_ASCENT_ITERATIONS = 300
# The realisations of any classical noise in a fit.
_REALIZATIONS = 32
# A fit explains the counts if its χ² exceeds that of shot noise by less than this share.
_MAX_EXCESS_CHI_SQUARED = 0.15


class Reoptimization(NamedTuple):
    """The best pulse for the fitted errors, and whether those errors explain all the counts."""

    pulse: Array
    explains_counts: bool


class ControlErrorModel:
    """A simulator of the model with control errors.

    The `parameters` are in units of the prior's standard deviations. Their order is: δ, the bias b
    of each control, the entries of M, the lag, and the logarithm of the contrast.
    """

    def __init__(self, simulator: Any, parameters: Array) -> None:
        self._simulator = simulator
        problem = simulator.problem
        dynamics = problem.dynamics
        count = problem.control_count
        self.lag = np.tanh(_LAG_SIGMA * parameters[-2])
        self.contrast = np.exp(_CONTRAST_SIGMA * parameters[-1])
        rates = dynamics.control_rates * problem.pulse.mean_envelope()
        rate_sigma = _ANGLE_SIGMA / problem.time.total
        # The columns that hold a pulse's widths have no errors.
        self.matrix = np.eye(len(problem.columns))
        self.bias = np.zeros(len(problem.columns))
        mixing = parameters[1 + count : -2].reshape(count, count) * np.outer(rates, 1 / rates)
        self.matrix[:count, :count] += _MIXING_SIGMA * mixing
        self.bias[:count] = rate_sigma * parameters[1 : 1 + count] / rates
        has_offset = not dynamics.unknowns[0].is_noise
        self.offset = rate_sigma * parameters[0] / dynamics.rates[1] * has_offset

    def probabilities(self, pulses: Array, offsets: Array) -> Array:
        """Return the outcome probabilities (n, outcomes) of n pulses, each at its offset of θ."""
        states = self._simulator.final(self._played(pulses), offsets[:, None] + self.offset)
        measurement = self._simulator.problem.fixed_measurement
        mixed = measurement.expectations(np.eye(measurement.levels)) / measurement.levels
        return np.maximum(
            mixed + self.contrast * (measurement.probabilities(states)[:, 0] - mixed), 0
        )

    def gradient(self, pulses: Array) -> tuple[Array, Array, Array]:
        """Return what `Simulator.gradient` does, for pulses that are played with these errors."""
        played = self._played(pulses)
        scores, gradient, by_start = self._simulator.gradient(played, np.array([[self.offset]]))
        return scores, self._lagged(gradient[:, ::-1])[:, ::-1] @ self.matrix.T, by_start

    def compensated(self, pulse: Array) -> Array:
        """Return what to ask of the device so that it plays `pulse`, apart from the lag."""
        return (pulse - self.bias) @ np.linalg.pinv(self.matrix)

    def _played(self, pulses: Array) -> Array:
        """Return the pulses that the device plays when it is asked for `pulses`."""
        return self._lagged(pulses @ self.matrix) + self.bias

    def _lagged(self, pulses: Array) -> Array:
        """Return the amplitudes after a low-pass filter: v_j = lag × v_j−1 + (1 − lag) u_j."""
        from scipy.signal import lfilter

        count = self._simulator.problem.control_count
        lagged = pulses.copy()
        lagged[..., :count] = lfilter([1 - self.lag], [1, -self.lag], pulses[..., :count], axis=1)
        return lagged


def fit_and_reoptimize(
    problem: Problem,
    guess: Array,
    current: Array,
    played: tuple[Array, Array, Array],
    random: np.random.Generator,
) -> Reoptimization | None:
    """Fit the control errors and return the best pulse for them, or None if that costs too much.

    `played` holds the pulses, offsets and counts so far. The reoptimisation starts both from the
    `guess`, compensated for the errors, and from the tuner's `current` pulse.
    """
    typical_row = np.abs(guess).mean(axis=0) + natural_scale(problem)
    affordable_gradients = Budget.CONTROL_ERRORS.affordable(problem, typical_row)
    rough = problem.simulator_at(ROUGH_TOLERANCE)
    fit_simulator = rough.drawn(_REALIZATIONS, 0, SEARCH_STREAM, matched=True)
    size = 3 + problem.control_count * (1 + problem.control_count)
    # A state alone takes a third of the work of a gradient.
    affordable_states = 3 * affordable_gradients / fit_simulator.engine.realizations
    rows_for_starts = int(affordable_states / (_DRAWS + _STARTS * _FIT_ITERATIONS * size))
    if rows_for_starts < _MIN_ROWS_PER_PARAMETER * size:
        return None
    order = random.permutation(len(played[0]))

    def residuals_for(rows: int) -> Callable[[Array], Array]:
        """Return the residuals of the first `rows` rows and of the prior, as a function."""
        pulses, offsets, counts = (array[order[:rows]] for array in played)
        # The square root of a count has the variance 1/4, whatever its mean.
        roots = np.sqrt(frequencies(counts))
        weights = 2 * np.sqrt(counts.sum(axis=1))[:, None]

        def residuals(parameters: Array) -> Array:
            model = ControlErrorModel(fit_simulator, parameters)
            expected = np.sqrt(model.probabilities(pulses, offsets))
            return np.append(weights * (expected - roots), parameters)

        return residuals

    # Fit from several starts on a few rows, and then from the best of these on more rows.
    quick_residuals = residuals_for(min(rows_for_starts, _MAX_ROWS_FOR_STARTS))
    draws = random.normal(size=(_DRAWS, size)) * np.linspace(0, 1, _DRAWS)[:, None] ** 0.5
    draws[:, 1 + problem.control_count :] /= 2
    starts = sorted(draws, key=lambda draw: np.sum(quick_residuals(draw) ** 2))[:_STARTS]
    fits = [_least_squares(quick_residuals, start) for start in starts]
    parameters, _ = min(fits, key=lambda fit: fit[1])
    affordable_rows = int(affordable_states / (_FIT_ITERATIONS * size) / 2)
    rows = min(len(order), max(rows_for_starts, affordable_rows))
    parameters, chi_squared = _least_squares(residuals_for(rows), parameters)

    # Counts that are simulated from the fit show what χ² shot noise alone would give.
    pulses, offsets, counts = (array[order[:rows]] for array in played)
    model = ControlErrorModel(fit_simulator, parameters)
    probabilities = frequencies(model.probabilities(pulses, offsets))
    shots = counts.sum(axis=1)
    simulated = random.multinomial(shots.astype(int), probabilities)
    deviations = np.sqrt(simulated) - np.sqrt(probabilities * shots[:, None])
    shot_noise_chi_squared = 4 * np.sum(deviations**2)
    max_chi_squared = shot_noise_chi_squared * (1 + _MAX_EXCESS_CHI_SQUARED + 4 / np.sqrt(rows))

    model = ControlErrorModel(rough, parameters)
    affordable_iterations = affordable_gradients / rough.engine.realizations / 2
    iterations = int(np.clip(affordable_iterations, 10, _MAX_ASCENT_ITERATIONS))
    optima = [
        _optimize_pulse(problem, model, start, iterations)
        for start in (model.compensated(guess), current)
    ]
    pulse, _ = max(optima, key=lambda optimum: optimum[1])
    return Reoptimization(pulse, chi_squared < max_chi_squared)


def _least_squares(residuals: Callable[[Array], Array], start: Array) -> tuple[Array, float]:
    """Return the parameters that minimise the sum of squared `residuals`, and that sum χ²."""
    from scipy.optimize import least_squares

    fit = least_squares(residuals, start, max_nfev=_FIT_ITERATIONS, ftol=1e-4)
    return fit.x, 2 * fit.cost


def _optimize_pulse(
    problem: Problem, model: Any, start: Array, iterations: int
) -> tuple[Array, float]:
    """Return the pulse that L-BFGS-B reaches on a `ControlErrorModel`, and its score."""
    variables = Variables(problem, with_probe=False)

    def score_and_gradient(point: Array) -> tuple[float, Array]:
        scores, gradient = variables.gradient(model, point[None])
        return scores[0], gradient[0]

    point = variables.pack(problem.confined(start[None]))[0]
    bounds = variables.lower, variables.upper
    optimum = lbfgs_ascent(score_and_gradient, point, bounds, iterations, 1e-7)
    return variables.unpack(optimum.point)[1], optimum.value
