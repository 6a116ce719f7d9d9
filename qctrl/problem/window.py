"""Scans of F(T)/T over the window: how robust a pulse or a policy is to an error in θ."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qctrl.core.arrays import Array
from qctrl.model.grids import trapezoid_weights
from qctrl.problem.monte_carlo import MonteCarloEstimate
from qctrl.problem.policy import TRIALS, Policy
from qctrl.problem.problem import Problem
from qctrl.problem.sampling import Simulation, sample_scan

# Under classical noise, a scan simulates about this many entries of density matrices at a time.
_MAX_ENTRIES = 2**19
# Without it, a scan needs less memory for each.
_MAX_EXACT_ENTRIES = 2**21


@dataclass(frozen=True, eq=False)
class WindowScan:
    """F(T)/T at evenly spaced values `omega` of the unknown."""

    omega: Array
    qfi_per_time: Array
    qfi_per_time_error: Array | None = None
    """One standard error of each value, if they are sampled."""
    mean_error: float = 0.0
    """One standard error of `mean`; 0 if not sampled."""
    single_rollout: WindowScan | None = None
    """For a network, the scan of its mean action, with no choice among trials."""

    @property
    def mean_single_rollout(self) -> float | None:
        """The window mean of a network's mean action. It is None for a fixed pulse."""
        return None if self.single_rollout is None else self.single_rollout.mean

    @property
    def mean(self) -> float:
        """The trapezoid mean of F(T)/T over the window."""
        return float(trapezoid_weights(len(self.omega)) @ self.qfi_per_time)

    def mean_by_half_width(self) -> tuple[Array, Array]:
        """Return increasing half-widths Δω, and the trapezoid mean over the centre ± each Δω."""
        points = len(self.omega)
        half_widths = []
        means = []
        for low in range((points - 1) // 2, -1, -1):
            values = self.qfi_per_time[low : points - low]
            half_widths.append((self.omega[points - 1 - low] - self.omega[low]) / 2)
            means.append(values[0] if len(values) == 1 else trapezoid_weights(len(values)) @ values)
        return np.array(half_widths), np.array(means)


def qfi_at_offsets(
    problem: Problem, pulses: Array, offsets: Array, seed: int
) -> MonteCarloEstimate:
    """Return F (points,) of `pulses` (points, steps, columns), each at one of the `offsets`."""
    dynamics = problem.dynamics
    # Sampling keeps dozens of density matrices for each point, so large ones go in parts.
    limit = _MAX_ENTRIES if dynamics.sources else _MAX_EXACT_ENTRIES
    parts = 1 + len(offsets) * dynamics.state_size // limit
    first, *others = (
        sample_scan(problem, Simulation(pulses[rows], offsets[rows, None]), seed)
        for rows in np.array_split(np.arange(len(offsets)), min(parts, len(offsets)))
    )
    return first.map(lambda *values: np.hstack(values), *others)


def scan_pulses(problem: Problem, pulses: Array, seed: int = 0) -> WindowScan:
    """Return the scan of `pulses` (points, steps, columns), one for each point of the window."""
    offsets = problem.window_offsets
    omega = problem.dynamics.unknowns[0].value + offsets
    qfi = qfi_at_offsets(problem, pulses, offsets, seed)
    per_time = qfi.map(lambda values: values / problem.time.total)
    if not per_time.replicates:
        return WindowScan(omega, per_time.value)
    mean = per_time.map(lambda values: values @ trapezoid_weights(len(omega)))
    return WindowScan(omega, per_time.value, per_time.error, float(mean.error))


def scan_pulse(problem: Problem, pulse: Array, seed: int = 0) -> WindowScan:
    """Return the scan of one pulse (steps, columns), which is the same at every point."""
    return scan_pulses(problem, np.tile(pulse, (len(problem.window_offsets), 1, 1)), seed)


def scan_policy(problem: Problem, policy: Policy, seed: int) -> WindowScan:
    """Return the scan of the best of `TRIALS` pulses from `policy` at each point."""
    best = policy.best_pulses(problem, problem.window_offsets[:, None], TRIALS, seed)
    single_rollout = scan_single_rollout(problem, policy, seed)
    return replace(scan_pulses(problem, best, seed), single_rollout=single_rollout)


def scan_single_rollout(problem: Problem, policy: Policy, seed: int) -> WindowScan:
    """Return the scan of the policy's first trial, which is its mean action."""
    pulses = policy.best_pulses(problem, problem.window_offsets[:, None], 1, seed)
    return scan_pulses(problem, pulses, seed)
