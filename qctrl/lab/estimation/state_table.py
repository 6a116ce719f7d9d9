"""The states after some pulses, at some sensing times, anywhere in the window.

Each pulse is simulated once and then interpolated, so a proposal needs no simulation. This is the
posterior's only contact with the engine. Values of the parameter are offsets from the centre of the
window, and a row of the table is one pulse at one time.

A state is stored as a vector on which the probabilities of the outcomes depend linearly. That is 1
followed by the Bloch coordinates. With a fixed measurement, it is the probabilities themselves.

Under classical noise the states are Monte Carlo estimates, and the table also holds their errors.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev

from qctrl.core.arrays import Array
from qctrl.lab.estimation.sampled_states import SamplingPlan, sample_series
from qctrl.problem.problem import Problem
from qctrl.quantum import bloch
from qctrl.quantum.measurement import Measurement
from qctrl.quantum.states import coordinates_of

# A row has at least this many cells, and small states get more, until it holds this many numbers.
_MIN_CELLS = 16
_MIN_ROW_SIZE = 2048
# The bytes of the pulses and states that are simulated at once.
_BATCH_BYTES = 2**24


def cells_needed(problem: Problem, steps: Array, angle: float) -> Array:
    """Return for each of `steps` a power of two of cells, in which the state turns by `angle`."""
    half_width = problem.window_offsets[-1]
    needed = 2 * half_width * problem.dynamics.rates[1] * problem.time.edges[steps] / angle
    min_cells = max(_MIN_CELLS, _MIN_ROW_SIZE / problem.dynamics.levels**2)
    return 2 ** np.ceil(np.log2(np.maximum(needed, min_cells))).astype(int)


class StateTable:
    """Cubic Hermite interpolation in the parameter, with an error of about angle⁴/384.

    Args:
        problem: the sensor.
        steps: the rising numbers of steps after which a pulse may be stopped.
        angle: the most that the state turns from one node to the next.
        plan: how classical noise is sampled.
    """

    def __init__(self, problem: Problem, steps: Array, angle: float, plan: SamplingPlan) -> None:
        self._problem = problem
        self._angle = angle
        self.plan = plan
        self.is_sampled = problem.dynamics.is_sampled
        self._error_series: list[Array] = []
        self._fixed_measurement = problem.ideal_measurement
        self.half_width = float(problem.window_offsets[-1])
        self.rate = float(problem.dynamics.rates[1])
        """The most that the state turns for each unit of the parameter and of time."""
        self.steps = steps
        self.times = problem.time.edges[steps]
        self._cells = cells_needed(problem, steps, angle)
        self._first_rows: dict[bytes, int] = {}
        self._nodes = np.zeros(0)
        self._first_nodes = np.zeros(0, int)

    def resampled(self, plan: SamplingPlan) -> StateTable:
        """Return an empty table like this one, which samples the noise by another `plan`."""
        return StateTable(self._problem, self.steps, self._angle, plan)

    def first_rows(self, pulses: Array) -> Array:
        """Return the row of each pulse at the shortest time. New pulses are simulated first."""
        keys = [pulse.tobytes() for pulse in pulses]
        new = {key: index for index, key in enumerate(keys) if key not in self._first_rows}
        if new:
            tabulate = self._sample if self.is_sampled else self._simulate
            rows = [row for index in new.values() for row in tabulate(pulses[index])]
            self._nodes = np.concatenate([self._nodes, *rows] if len(self._nodes) else rows)
            for key in new:
                self._first_rows[key] = len(self._first_rows) * len(self.steps)
            sizes = np.tile(self._cells + 1, len(self._first_rows))
            self._first_nodes = np.cumsum(sizes) - sizes
        return np.array([self._first_rows[key] for key in keys])

    def row_of(self, pulse: Array, time: float) -> int:
        """Return the row of `pulse` at the sensing time that is nearest to `time`."""
        return int(self.first_rows(pulse[None])[0] + np.abs(self.times - time).argmin())

    def projection(self, measurement: Measurement) -> Array:
        """Return the matrix (size, outcomes) from a state to its probabilities before readout."""
        if self._fixed_measurement is not None:
            return np.eye(self._fixed_measurement.outcomes)
        effects = (measurement.before_readout or measurement).effects
        traces = np.einsum("mii->m", effects).real
        return np.vstack([traces / measurement.levels, bloch.coordinates(effects).T / 2])

    def states(self, rows: Array, offsets: Array) -> Array:
        """Return the states, (rows, offsets, size)."""
        x, left, right = self._surrounding_nodes(rows, offsets)
        rise = right[..., 0, :] - left[..., 0, :]
        bend = (1 - x) * (left[..., 1, :] - rise) - x * (right[..., 1, :] - rise)
        return left[..., 0, :] + x * (rise + (1 - x) * bend)

    def slopes(self, rows: Array, offsets: Array) -> Array:
        """Return the derivatives of the states by the parameter, (rows, offsets, size)."""
        x, left, right = self._surrounding_nodes(rows, offsets)
        slopes = 6 * x * (1 - x) * (right[..., 0, :] - left[..., 0, :])
        slopes += (1 - x) * (1 - 3 * x) * left[..., 1, :] + x * (3 * x - 2) * right[..., 1, :]
        return slopes * self._cells[rows % len(self.steps), None, None] / (2 * self.half_width)

    def final_states(self, pulses: Array, offsets: Array) -> Array:
        """Return the state and its slope (n, 2, size) after each whole pulse, at its own offset."""
        if not self.is_sampled:
            return self._as_vectors(self._problem.simulator.final(pulses, offsets[:, None]))
        rows, row_of_pulse = np.unique(self.first_rows(pulses), return_inverse=True)
        rows = rows + len(self.steps) - 1
        pairs = np.stack([self.states(rows, offsets), self.slopes(rows, offsets)], axis=2)
        return pairs[row_of_pulse, np.arange(len(offsets))]

    def errors(self, rows: Array, offsets: Array) -> Array:
        """Return independent errors of sampled states, (rows, offsets, errors, size).

        Each has one standard deviation, so their outer products add up to the covariance.
        """
        series = [self._error_series[row] for row in rows]
        angles = np.arccos(np.clip(offsets / self.half_width, -1, 1))
        polynomials = np.cos(np.outer(angles, np.arange(max(map(len, series)))))
        return np.array([np.tensordot(polynomials[:, : len(each)], each, 1) for each in series])

    def _surrounding_nodes(self, rows: Array, offsets: Array) -> tuple[Array, Array, Array]:
        """Return how far each offset is into its cell, and the nodes at the ends of that cell."""
        cells = self._cells[rows % len(self.steps), None]
        places = (offsets / self.half_width + 1) / 2 * cells
        below = np.minimum(places.astype(np.intp), cells - 1)
        indices = below + self._first_nodes[rows, None]
        left = self._nodes.take(indices, axis=0)
        right = self._nodes.take(indices + 1, axis=0)
        return (places - below)[..., None], left, right

    def _simulate(self, pulse: Array) -> list[Array]:
        """Return each time's nodes (cells + 1, 2, size): the state, and its slope × cell width.

        The nodes of an earlier time are among those of the last.
        """
        engine = self._problem.simulator.engine
        finest = self._cells[-1]
        offsets = self.half_width * np.linspace(-1, 1, finest + 1)[:, None]
        bytes_per_offset = pulse.nbytes + len(self.steps) * engine.start[0].nbytes
        batch = max(1, _BATCH_BYTES // bytes_per_offset)
        pulses = np.tile(pulse, (min(batch, len(offsets)), 1, 1))
        parts: list[list[Array]] = [[] for _ in self.steps]
        for first in range(0, len(offsets), batch):
            batch_offsets = offsets[first : first + batch]
            states = engine.evolve(
                pulses[: len(batch_offsets)], batch_offsets, engine.start, self.steps - 1
            )
            for time, stride in enumerate(finest // self._cells):
                nodes = self._as_vectors(states[-first % stride :: stride, time])
                nodes[:, 1] *= 2 * self.half_width / self._cells[time]
                parts[time].append(nodes)
        return [np.concatenate(part) for part in parts]

    def _sample(self, pulse: Array) -> list[Array]:
        """Return what `_simulate` does, for the mean over classical noise. Keep the errors."""
        series = sample_series(self._problem, pulse, self.steps, self.plan)
        rows = []
        for time, cells in enumerate(self._cells):
            mean = series.mean[:, time]
            points = np.linspace(-1, 1, cells + 1)
            states = chebyshev.chebval(points, mean).T
            slopes = chebyshev.chebval(points, chebyshev.chebder(mean, 1, 2 / cells)).T
            rows.append(self._as_vectors(np.stack([states, slopes], axis=1)))
            # An error has no trace, so it is converted as a slope is.
            errors = series.errors[:, time]
            pairs = errors.reshape(-1, 1, errors.shape[-1]).repeat(2, axis=1)
            self._error_series.append(self._as_vectors(pairs)[:, 1].reshape(*errors.shape[:2], -1))
        return rows

    def _as_vectors(self, states: Array) -> Array:
        """Return the engine's states and slopes (n, 2, …) as the table's vectors (n, 2, size)."""
        if self._fixed_measurement is not None:
            return self._fixed_measurement.probabilities(states)
        traces = np.broadcast_to([[1.0], [0.0]], (len(states), 2, 1))
        return np.concatenate([traces, coordinates_of(states)], axis=-1)
