"""Finds the combinations of the controls whose π pulses invert the signal.

A Hamiltonian H turns the signal's operator B at unit rate if [H, [H, B]] = B, as σx/2 does to σz.
Its π pulse then gives −B. H may also turn only a part of B, such as one transition of a spin 1. So
H is the combination of the controls that fits this equation best.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from qctrl.core.arrays import Array
from qctrl.problem.problem import Problem, cached_per_problem
from qctrl.problem.sequences.signal import factorize_signal
from qctrl.quantum.matrices import MAX_LEVELS_WITH_JUMPS

# Operators of order one that differ by less than this count as equal.
_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Drive:
    """Rotations at full power about the axis cos φ x + sin φ y, which is normal to the signal."""

    axes: Array
    """The controls (2, controls) for x and for y. The second row is zero if there is no y."""
    generators: Array
    """The Hamiltonians (2, d, d) that turn the state about x and about y at unit rate."""
    rabi_frequency: float
    phase_steps: int | None = None
    """The number of equally spaced phases φ that can be played, or None for any phase."""

    @property
    def has_two_axes(self) -> bool:
        """Whether both x and y can be played."""
        return self.phase_steps is None or self.phase_steps % 4 == 0

    def with_phase_steps(self, steps: int | None) -> Drive:
        """Return this drive with those of its phases that are multiples of 2π/`steps`."""
        if steps is None:
            return self
        return replace(self, phase_steps=math.gcd(self.phase_steps or steps, steps))

    def nearest_phases(self, phases: Array) -> Array:
        """Return the nearest phases that can be played, from 0 to below 2π."""
        turns = phases / (2 * np.pi)
        if self.phase_steps is not None:
            turns = np.floor(turns * self.phase_steps + 0.5 + 1e-9) / self.phase_steps
        return 2 * np.pi * (np.round(turns, 12) % 1)

    def rotations(self, angles: Array, phase: float) -> Array:
        """Return the unitaries (angles, d, d) of ideal pulses with this `phase`."""
        generator = np.tensordot([math.cos(phase), math.sin(phase)], self.generators, 1)
        values, vectors = np.linalg.eigh(generator)
        return (vectors * np.exp(-1j * angles[:, None, None] * values)) @ vectors.conj().T


def can_have_sequences(problem: Problem) -> bool:
    """Return whether π pulses could help, and the system is small enough to search for them."""
    dynamics = problem.dynamics
    is_small = dynamics.levels <= MAX_LEVELS_WITH_JUMPS or dynamics.space.spins is not None
    return is_small and not dynamics.unknowns[0].is_rate


@cached_per_problem
def find_drives(problem: Problem) -> list[Drive]:
    """Return the ways to play π pulses on this system, which may be none.

    The first has both axes, if there are two. If unequal bounds make one axis faster on its own, a
    drive with only that axis follows.
    """
    dynamics = problem.dynamics
    if not can_have_sequences(problem):
        return []
    signal = _traceless(factorize_signal(problem)[2])
    if np.linalg.norm(signal) < _TOLERANCE:
        return []
    bounds = problem.bounds[1][: problem.control_count]
    controls = _traceless(np.array(list(dynamics.controls.values())))
    controls = controls * (bounds > 0)[:, None, None]
    for operators in (_resonant_parts(problem, controls), controls):
        axes = _rotation_axes(operators, signal / np.linalg.norm(signal))
        if len(axes):
            both = _drive_at_bound(problem, operators, axes)
            alone = [_drive_at_bound(problem, operators, axis[None]) for axis in axes]
            fastest = max(alone, key=lambda drive: drive.rabi_frequency)
            is_faster = fastest.rabi_frequency > both.rabi_frequency * (1 + _TOLERANCE)
            return [both, fastest] if is_faster else [both]
    return []


def commutator(left: Array, right: Array) -> Array:
    """Return [left, right] for matrices (…, d, d)."""
    return left @ right - right @ left


def _traceless(operators: Array) -> Array:
    levels = operators.shape[-1]
    return operators - np.einsum("...ii", operators)[..., None, None] * np.eye(levels) / levels


def _resonant_parts(problem: Problem, controls: Array) -> Array:
    """Return the controls without the transitions that the drift detunes beyond their reach.

    This is the rotating-wave approximation, in which Sx drives only one transition of a spin 1.
    """
    dynamics = problem.dynamics
    energies, states = np.linalg.eigh(dynamics.hamiltonian)
    reach = np.max(dynamics.control_rates * problem.bounds[1][: len(controls)])
    is_resonant = np.abs(np.subtract.outer(energies, energies)) <= reach
    return states @ (states.conj().T @ controls @ states * is_resonant) @ states.conj().T


def _rotation_axes(controls: Array, signal: Array) -> Array:
    """Return the amplitudes (axes, controls) that turn `signal` about x and y, at unit rate.

    There are two axes, one, or none.
    """
    sizes = np.linalg.norm(controls, axis=(1, 2))
    is_usable = sizes > 1e-9 * sizes.max()
    scales = is_usable / np.where(is_usable, sizes, 1)
    controls = controls * scales[:, None, None]
    # An axis must have no part that commutes with the signal.
    values, states = np.linalg.eigh(signal)
    is_degenerate = np.abs(np.subtract.outer(values, values)) < _TOLERANCE
    commuting = states.conj().T @ controls @ states * is_degenerate
    x, turned = _best_rotation(controls, signal, [commuting])
    if np.linalg.norm(turned) < _TOLERANCE:
        return np.zeros((0, len(controls)))
    # With no cross term in the double commutator, every cos φ x + sin φ y turns the signal alike.
    about_x = np.tensordot(x, controls, 1)
    cross_terms = commutator(about_x, commutator(controls, signal))
    cross_terms += commutator(controls, commutator(about_x, signal))
    y, turned_by_y = _best_rotation(controls, signal, [commuting, cross_terms])
    has_y = np.linalg.norm(turned_by_y - turned) < _TOLERANCE
    return np.array([x, y] if has_y else [x]) * scales


def _best_rotation(controls: Array, signal: Array, vanishing: list[Array]) -> tuple[Array, Array]:
    """Return the amplitudes c of the H that turns most of `signal`, and the part that it turns.

    Each array (controls, d, d) of `vanishing` is a constraint Σ c_k M_k = 0. The controls join in
    their order, and only if they help, so that x is the first control wherever that is enough.
    """
    from scipy.optimize import least_squares

    constraints = np.hstack([_as_real(matrices) for matrices in vanishing])
    weights, vectors = np.linalg.eigh(constraints @ constraints.T)
    allowed = vectors[:, weights < _TOLERANCE**2]

    def turned_twice(amplitudes: Array, operator: Array) -> Array:
        hamiltonian = np.tensordot(amplitudes, controls, 1)
        return commutator(hamiltonian, commutator(hamiltonian, operator))

    def residual(coefficients: Array, directions: Array) -> Array:
        return _as_real(turned_twice(coefficients @ directions, signal) - signal)

    best = np.zeros(len(controls))
    best_part = np.zeros_like(signal)
    chosen = np.zeros((0, len(controls)))
    coefficients = np.zeros(0)
    for direction in allowed @ allowed.T:
        alone = turned_twice(direction, signal)
        if np.linalg.norm(alone) < _TOLERANCE**2:
            continue
        directions = np.vstack([chosen, direction])
        # The fit starts from the amplitude that is best for the new direction on its own.
        amplitude = math.sqrt(abs(np.vdot(alone, signal))) / np.linalg.norm(alone)
        start = np.append(coefficients, amplitude)
        fit = least_squares(residual, start, "3-point", args=(directions,), ftol=1e-14, gtol=1e-14)
        amplitudes = fit.x @ directions
        part = turned_twice(amplitudes, signal)
        is_rotation = np.linalg.norm(turned_twice(amplitudes, part) - part) < _TOLERANCE
        if is_rotation and np.linalg.norm(part) > np.linalg.norm(best_part) + _TOLERANCE:
            best = np.where(np.abs(amplitudes) > 1e-7, amplitudes, 0)
            best_part = part
            chosen = directions
            coefficients = fit.x
        if np.linalg.norm(best_part) > 1 - _TOLERANCE:
            break
    return best, best_part


def _as_real(matrices: Array) -> Array:
    """Return complex matrices (…, d, d) as real vectors (…, 2d²)."""
    return np.concatenate([matrices.real, matrices.imag], -1).reshape(*matrices.shape[:-2], -1)


def _drive_at_bound(problem: Problem, controls: Array, axes: Array) -> Drive:
    """Return the fastest drive about these `axes` that keeps to the bounds at every phase."""
    phase_steps = None if len(axes) == 2 else 2
    axes = np.vstack([axes, np.zeros_like(axes)])[:2]
    peaks = np.linalg.norm(axes, axis=0)
    bounds = problem.bounds[1][: len(controls)]
    rate = np.min(bounds[peaks > 0] / peaks[peaks > 0])
    peak_norm = np.linalg.norm(axes * problem.in_norm[: len(controls)], 2)
    if problem.pulse.max_norm is not None and peak_norm:
        rate = min(rate, problem.pulse.max_norm / peak_norm)
    rabi_frequency = float(rate * problem.pulse.mean_envelope(widest=True))
    return Drive(rate * axes, np.tensordot(axes, controls, 1), rabi_frequency, phase_steps)
