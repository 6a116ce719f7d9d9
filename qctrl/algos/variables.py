"""What GRAPE varies, as flat rows of numbers of order one: the pulse and, optionally, the probe.

L-BFGS-B knows only boxes. So a bound R on a norm is built in: u = x sin(r)/r, for r = |x|/R.
"""

from __future__ import annotations

import numpy as np

from qctrl.algos.base import natural_scale
from qctrl.core.arrays import Array
from qctrl.problem.problem import Problem
from qctrl.problem.simulator import Simulator
from qctrl.quantum.states import are_kets, cotangent_of_kets

# A ket is stored with this norm, so that a step of order one turns it gently.
_KET_NORM = 3.0


class Variables:
    def __init__(self, problem: Problem, with_probe: bool) -> None:
        self.problem, self.scale = problem, natural_scale(problem)
        # A column pinned by its bounds has no scale of its own.
        self._unit = np.where(self.scale > 0, self.scale, 1.0)
        self._size = problem.time.steps * len(self.scale)
        self._ket = problem.dynamics.ket if with_probe else np.zeros(0)
        free = np.full(2 * len(self._ket), np.inf)
        self._radius, self._in_norm = problem.pulse.max_norm, problem.in_norm
        box = np.array(problem.bounds)[:, None].repeat(problem.time.steps, axis=1)
        box[..., self._in_norm] *= np.pi / 2
        self._widest = problem.bounds[1] * (1 + 1e-12)
        if problem.pulse.zero_ends:
            box[:, [0, -1], : problem.control_count] = 0
        lower, upper = (box / self._unit).reshape(2, -1)
        self.lower, self.upper = np.concatenate([lower, -free]), np.concatenate([upper, free])

    def pack(self, pulses: Array, random: np.random.Generator | None = None) -> Array:
        """Points for `pulses`, with the problem's probe or, given `random`, with random ones."""
        kets = np.tile(np.concatenate([self._ket.real, self._ket.imag]), (len(pulses), 1))
        if random is not None and kets.size:
            kets[:] = random.normal(size=kets.shape)
            kets /= np.linalg.norm(kets, axis=1, keepdims=True)
        return self.clip(np.hstack([self._rows_of(pulses), _KET_NORM * kets]))

    def with_pulse(self, point: Array, pulse: Array) -> Array:
        return self.clip(np.concatenate([self._rows_of(pulse[None])[0], point[self._size :]]))

    def clip(self, points: Array) -> Array:
        return np.clip(points, self.lower, self.upper)

    def pulses(self, points: Array) -> Array:
        pulses = self._free(points)
        if self._radius is None:
            return pulses
        return np.clip(pulses * np.sinc(self._angles(pulses) / np.pi), *self.problem.bounds)

    def unpack(self, point: Array) -> tuple[Problem, Array]:
        """The problem with the point's probe, and the point's pulse."""
        problem = self.problem
        if self._ket.size:
            ket = self._kets(point[None])[0]
            leading = ket[np.abs(ket).argmax()]
            ket = ket / np.linalg.norm(ket) * abs(leading) / leading
            problem = problem.replace(system=problem.system.with_probe(ket))
        return problem, problem.confined(self.pulses(point[None])[0])

    def scores(self, simulator: Simulator, points: Array) -> Array:
        if self._ket.size:
            return self.gradient(simulator, points)[0]
        return simulator.score(self.pulses(points))

    def gradient(self, simulator: Simulator, points: Array) -> tuple[Array, Array]:
        """The score of each point, and its gradient."""
        if not self._ket.size:
            score, by_pulse, _ = simulator.gradient(self.pulses(points))
            return score, self._pulled_back(points, by_pulse)
        kets = self._kets(points)
        norms = np.linalg.norm(kets, axis=1, keepdims=True)
        kets = kets / norms
        start = simulator.engine.states_of(kets)
        score, by_pulse, by_start = simulator.gradient(self.pulses(points), start=start)
        pulled = by_start[:, :1]
        pulled = (pulled if are_kets(start) else cotangent_of_kets(kets[:, None], pulled))[:, 0]
        # Neither the norm nor the phase of a ket matters.
        by_ket = (pulled - kets * np.sum(kets.conj() * pulled, axis=1, keepdims=True)) / norms
        return score, np.hstack([self._pulled_back(points, by_pulse), by_ket.real, by_ket.imag])

    def _free(self, points: Array) -> Array:
        """x, in the shape of pulses."""
        return points[:, : self._size].reshape(len(points), -1, len(self._unit)) * self._unit

    def _angles(self, pulses: Array) -> Array:
        """r in the columns that the norm is of, and 0 in the others."""
        norms = np.linalg.norm(pulses * self._in_norm, axis=-1, keepdims=True)
        return norms / self._radius * self._in_norm

    def _rows_of(self, pulses: Array) -> Array:
        if self._radius is not None:
            pulses = self.problem.confined(pulses)
            pulses = pulses / np.sinc(np.arcsin(np.minimum(self._angles(pulses), 1)) / np.pi)
        return (pulses / self._unit).reshape(len(pulses), -1)

    def _pulled_back(self, points: Array, by_pulse: Array) -> Array:
        if self._radius is not None:
            free = self._free(points)
            angles = self._angles(free)
            across = np.sinc(angles / np.pi)
            by_pulse = np.where(np.abs(free * across) > self._widest, 0, by_pulse)
            outward = free * self._in_norm / self._radius / np.maximum(angles, 1e-300)
            along = np.sum(by_pulse * outward, axis=-1, keepdims=True)
            by_pulse = across * by_pulse + (np.cos(angles) - across) * along * outward
        return (by_pulse * self._unit).reshape(len(points), -1)

    def _kets(self, points: Array) -> Array:
        real, imaginary = np.split(points[:, self._size :], 2, axis=1)
        return real + 1j * imaginary
