"""The warning that a result depends on where an oscillator is cut off."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.model.grids import MAX_STEPS
from qctrl.problem.baselines import NO_CONTROL
from qctrl.problem.estimates import PulseEstimates
from qctrl.problem.policy import TRIALS
from qctrl.problem.problem import Problem
from qctrl.problem.resampling import subdivided
from qctrl.problem.result import Result
from qctrl.problem.sampling import rough_simulator
from qctrl.problem.simulator import ROUGH_TOLERANCE
from qctrl.quantum.standard import MAX_TOP_POPULATION, CutOffWarning
from qctrl.quantum.states import EIGENVALUE_FLOOR, are_kets, matrices_of, populations

# F is about the squared norm of ∂ρ/∂θ, so this share of it at the top shows in F's fourth digit.
_MAX_DERIVATIVE_SHARE = 1e-4
# A state may touch the top and leave it within a step. So it is sampled each time that it can have
# turned by this many radians, up to a number of samples in all.
_ANGLE_BETWEEN_SAMPLES = 2.0
_MAX_SAMPLES = 2000
# A step that needs several samples may have this many in any case.
_SAMPLES_ALLOWED_PER_STEP = 7
# The strength of classical noise has no bound, so it gets at least this many samples in all.
_MIN_SAMPLES_WITH_NOISE = 64
# A shaped step is replaced by at least this many constant ones.
_MIN_SUBSTEPS_OF_A_SHAPE = 16
# A scan over the parameter is checked at no more than this many of its values.
_MAX_SCAN_POINTS = 15


def warn_if_cut_off(result: Result) -> None:
    """Warn if a state behind any number of `result` reaches the top of a cut-off oscillator."""
    unwarned = list(result.problem.dynamics.oscillators)
    if not unwarned:
        return
    for subject, problem, pulses, offsets in _simulations(result):
        tops = np.array([oscillator.top for oscillator in unwarned])
        probabilities, shares = _peak_top_populations(problem, pulses, offsets, tops)
        for index in reversed(range(len(unwarned))):
            if probabilities[index] > MAX_TOP_POPULATION:
                what = "the state"
                amount = f"a probability of up to {probabilities[index]:.2g}"
            elif shares[index] > _MAX_DERIVATIVE_SHARE:
                what = "the state's derivative by the parameter"
                amount = f"up to {shares[index]:.2g} of its squared norm"
            else:
                continue
            warnings.warn(
                f"{subject}, {what} reaches the top of an oscillator cut off at "
                f"{unwarned.pop(index).levels} levels, with {amount}; the results may depend on "
                "the cut-off, so give it more levels",
                CutOffWarning,
                stacklevel=3,
            )
        if not unwarned:
            return


def _simulations(result: Result) -> Iterator[tuple[str, Problem, Array, Array]]:
    """Yield a description, the problem, the pulses and the offsets behind each reported number."""
    problem = result.problem
    no_offset = problem.simulator.no_offset
    points = np.unique(np.vstack([no_offset, _thinned(problem, problem.simulator.points)]), axis=0)

    def at(offsets: Array, other: Result | PulseEstimates) -> tuple[Problem, Array, Array]:
        return other.problem, np.repeat(other.pulse[None], len(offsets), axis=0), offsets

    yield "under this pulse", *at(points, result)
    yield "with no control", *at(points, result.baseline)
    baselines = result.baselines
    sequences = {
        id(estimates): (name, estimates)
        for quantity in (None, *baselines.quantities)
        if quantity != "window_mean"
        for name, estimates in baselines.contenders(quantity)
        if name != NO_CONTROL
    }
    for name, estimates in sequences.values():
        yield f"under {name}", *at(points, estimates)
    if result.tuning and result.guess is not None:
        yield "under the model's pulse", *at(points, Result(problem, result.guess))
    if len(problem.unknown_values) > 1:
        return
    window = _thinned(problem, problem.window_offsets[:, None])
    try:
        problem.dynamics.signals.at(problem.time.edges[:-1] + problem.time.dt / 2, window)
    except InputError:  # H is not defined in the whole window, so no scan can be reported.
        return
    subject = "in the window of the parameter"
    yield subject, *at(window, result)
    yield f"with no control {subject}", *at(window, result.baseline)
    name, estimates = baselines.best("window_mean")
    if name != NO_CONTROL:
        yield f"under {name} {subject}", *at(window, estimates)
    if result.policy is not None:
        pulses = result.policy.best_pulses(problem, window, TRIALS, result.seed)
        yield f"under the network's pulses {subject}", problem, pulses, window


def _thinned(problem: Problem, offsets: Array) -> Array:
    """Return both ends of a scan (points, unknowns), and a point for each fringe between them."""
    rates = problem.dynamics.rates[1 : 1 + offsets.shape[1]]
    fringes = problem.time.total * (np.ptp(offsets, axis=0) @ rates) / (2 * np.pi)
    count = np.clip(1 + round(fringes), 2, _MAX_SCAN_POINTS)
    return offsets[np.unique(np.linspace(0, len(offsets) - 1, count).round().astype(int))]


def _peak_top_populations(
    problem: Problem, pulses: Array, offsets: Array, tops: Array
) -> tuple[Array, Array]:
    """Return the peak population of each oscillator's top levels, and their share of ‖∂ρ/∂θ‖².

    Both are (oscillators,), and are maxima over time and over the `pulses`. `tops` is
    (oscillators, levels), and marks the levels at the top of each oscillator.
    """
    problem, pulses = _with_short_steps(problem, pulses, offsets)
    is_sampled = problem.dynamics.ensemble is not None
    engine = (
        rough_simulator(problem, 0) if is_sampled else problem.simulator_at(ROUGH_TOLERANCE)
    ).engine
    # The last column sums over all levels.
    masks = np.column_stack([tops.T, np.ones(tops.shape[1])])
    states = engine.start
    peaks = (_level_weights(states) @ masks).repeat(len(pulses), axis=0)
    played = []
    for step in range(problem.time.steps):
        played.append(pulses[:, step])
        states = engine.advance(played, offsets, states)
        per_realization = (_level_weights(states) @ masks).reshape(
            len(pulses), -1, *peaks.shape[1:]
        )
        peaks = np.maximum(peaks, per_realization.mean(axis=1))
    # A derivative that is only rounding error has no share anywhere.
    largest = problem.time.total * problem.dynamics.rates[1 : peaks.shape[1], None]
    shares = peaks[:, 1:, :-1] / np.maximum(peaks[:, 1:, -1:], EIGENVALUE_FLOOR * largest**2)
    return peaks[:, 0, :-1].max(axis=0), shares.max(axis=(0, 1))


def _level_weights(states: Array) -> Array:
    """Return the probability of each level, then the squared norm of its row in each ∂ρ/∂θ.

    The shape is (batch, 1 + unknowns, levels).
    """
    if are_kets(states):
        kets = states[:, :1]
        # The part of ∂ψ along ψ is only a phase.
        orthogonal = (
            states[:, 1:] - np.sum(kets.conj() * states[:, 1:], axis=2, keepdims=True) * kets
        )
        squares = np.abs(orthogonal) ** 2
        rows = squares + squares.sum(axis=2, keepdims=True) * np.abs(kets) ** 2
    else:
        rows = np.sum(np.abs(matrices_of(states)[:, 1:]) ** 2, axis=3)
    return np.concatenate([populations(states)[:, None], rows], axis=1)


def _with_short_steps(problem: Problem, pulses: Array, offsets: Array) -> tuple[Problem, Array]:
    """Return the same problem and pulses, in steps too short to hide a visit to the top."""
    dynamics = problem.dynamics
    time = problem.time
    drive = (np.abs(pulses[..., : problem.control_count]) @ dynamics.control_rates).max()
    detuning = (np.abs(offsets) @ dynamics.rates[1 : 1 + offsets.shape[1]]).max()
    angle = time.dt * (dynamics.rates[0] + drive + detuning)
    substeps = math.ceil(angle / _ANGLE_BETWEEN_SAMPLES)
    if dynamics.ensemble is not None:
        substeps = max(substeps, math.ceil(_MIN_SAMPLES_WITH_NOISE / time.steps))
    substeps = min(substeps, max(_SAMPLES_ALLOWED_PER_STEP, _MAX_SAMPLES // time.steps))
    if substeps > 1 and not problem.pulse.constant:
        substeps = max(substeps, _MIN_SUBSTEPS_OF_A_SHAPE)
    substeps = min(substeps, MAX_STEPS // time.steps)
    if substeps <= 1:
        return problem, pulses
    return subdivided(problem, pulses, substeps)
