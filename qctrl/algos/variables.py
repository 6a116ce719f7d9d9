"""The variables of an optimiser as flat rows of numbers of order one: the pulse and any probe.

L-BFGS-B supports only box bounds. A bound R on a norm is therefore built into the parametrisation:
the amplitudes are u = x sin(r)/r, where x are the variables and r = |x|/R.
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
    """Converts between pulses (n, steps, columns) and an optimiser's points (n, variables).

    A point holds the pulse in natural scales. With `with_probe`, the real and the imaginary parts
    of
    the probe's ket follow. `lower` and `upper` are the bounds of a point.
    """

    def __init__(self, problem: Problem, with_probe: bool) -> None:
        self.problem = problem
        self.scale = natural_scale(problem)
        # A column pinned by its bounds has no scale of its own.
        self._unit = np.where(self.scale > 0, self.scale, 1.0)
        self._pulse_size = problem.time.steps * len(self.scale)
        self._ket = problem.dynamics.ket if with_probe else np.zeros(0)
        free = np.full(2 * len(self._ket), np.inf)
        self._max_norm = problem.pulse.max_norm
        self._in_norm = problem.in_norm
        box = np.array(problem.bounds)[:, None].repeat(problem.time.steps, axis=1)
        box[..., self._in_norm] *= np.pi / 2
        self._max_amplitudes = problem.bounds[1] * (1 + 1e-12)
        if problem.pulse.zero_ends:
            box[:, [0, -1], : problem.control_count] = 0
        lower, upper = (box / self._unit).reshape(2, -1)
        self.lower = np.concatenate([lower, -free])
        self.upper = np.concatenate([upper, free])

    def pack(self, pulses: Array, random: np.random.Generator | None = None) -> Array:
        """Return the points of `pulses`. Their probe is the problem's, unless `random` draws it."""
        kets = np.tile(np.concatenate([self._ket.real, self._ket.imag]), (len(pulses), 1))
        if random is not None and kets.size:
            kets[:] = random.normal(size=kets.shape)
            kets /= np.linalg.norm(kets, axis=1, keepdims=True)
        return self.clip(np.hstack([self._pulse_variables(pulses), _KET_NORM * kets]))

    def with_pulse(self, point: Array, pulse: Array) -> Array:
        """Return the point that has this `pulse`, and the probe of `point`."""
        return self.clip(
            np.concatenate([self._pulse_variables(pulse[None])[0], point[self._pulse_size :]])
        )

    def clip(self, points: Array) -> Array:
        """Return the points, moved into the bounds."""
        return np.clip(points, self.lower, self.upper)

    def pulses(self, points: Array) -> Array:
        """Return the pulses (n, steps, columns) of the points."""
        pulses = self._unconstrained_pulses(points)
        if self._max_norm is None:
            return pulses
        return np.clip(pulses * np.sinc(self._angles(pulses) / np.pi), *self.problem.bounds)

    def unpack(self, point: Array) -> tuple[Problem, Array]:
        """Return the problem with the point's probe, and the point's pulse."""
        problem = self.problem
        if self._ket.size:
            ket = self._kets(point[None])[0]
            leading = ket[np.abs(ket).argmax()]
            ket = ket / np.linalg.norm(ket) * abs(leading) / leading
            problem = problem.replace(system=problem.system.with_probe(ket))
        return problem, problem.confined(self.pulses(point[None])[0])

    def scores(self, simulator: Simulator, points: Array) -> Array:
        """Return the score (n,) of each point."""
        if self._ket.size:
            return self.gradient(simulator, points)[0]
        return simulator.score(self.pulses(points))

    def gradient(self, simulator: Simulator, points: Array) -> tuple[Array, Array]:
        """Return the score (n,) of each point, and its gradient (n, variables)."""
        if not self._ket.size:
            score, by_pulse, _ = simulator.gradient(self.pulses(points))
            return score, self._backpropagate(points, by_pulse)
        kets = self._kets(points)
        norms = np.linalg.norm(kets, axis=1, keepdims=True)
        kets = kets / norms
        start = simulator.engine.states_of(kets)
        score, by_pulse, by_start = simulator.gradient(self.pulses(points), start=start)
        by_unit_ket = by_start[:, :1]
        by_unit_ket = (
            by_unit_ket if are_kets(start) else cotangent_of_kets(kets[:, None], by_unit_ket)
        )[:, 0]
        # Neither the norm nor the phase of a ket matters.
        by_ket = (
            by_unit_ket - kets * np.sum(kets.conj() * by_unit_ket, axis=1, keepdims=True)
        ) / norms
        return score, np.hstack([self._backpropagate(points, by_pulse), by_ket.real, by_ket.imag])

    def _unconstrained_pulses(self, points: Array) -> Array:
        """Return x, the variables of the pulse in the controls' units, as (n, steps, columns)."""
        return points[:, : self._pulse_size].reshape(len(points), -1, len(self._unit)) * self._unit

    def _angles(self, pulses: Array) -> Array:
        """Return r = |x|/R in the columns that enter the norm, and 0 in the others."""
        norms = np.linalg.norm(pulses * self._in_norm, axis=-1, keepdims=True)
        return norms / self._max_norm * self._in_norm

    def _pulse_variables(self, pulses: Array) -> Array:
        """Return the variables (n, steps × columns) of these pulses."""
        if self._max_norm is not None:
            pulses = self.problem.confined(pulses)
            pulses = pulses / np.sinc(np.arcsin(np.minimum(self._angles(pulses), 1)) / np.pi)
        return (pulses / self._unit).reshape(len(pulses), -1)

    def _backpropagate(self, points: Array, by_pulse: Array) -> Array:
        """Backpropagate a gradient from the pulses to their variables."""
        if self._max_norm is not None:
            free = self._unconstrained_pulses(points)
            angles = self._angles(free)
            sinc = np.sinc(angles / np.pi)
            by_pulse = np.where(np.abs(free * sinc) > self._max_amplitudes, 0, by_pulse)
            outward = free * self._in_norm / self._max_norm / np.maximum(angles, 1e-300)
            radial_gradient = np.sum(by_pulse * outward, axis=-1, keepdims=True)
            by_pulse = sinc * by_pulse + (np.cos(angles) - sinc) * radial_gradient * outward
        return (by_pulse * self._unit).reshape(len(points), -1)

    def _kets(self, points: Array) -> Array:
        """Return the points' probes (n, levels), which are not normalised."""
        real, imaginary = np.split(points[:, self._pulse_size :], 2, axis=1)
        return real + 1j * imaginary
