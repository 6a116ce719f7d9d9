"""Warnings for searches that end normally, but whose result does not mean what it seems to."""

from __future__ import annotations

import dataclasses
import warnings

import numpy as np

from qctrl.algos.base import natural_scale
from qctrl.core.arrays import Array
from qctrl.core.errors import brief
from qctrl.core.registry import name_of
from qctrl.problem.cut_off import warn_if_cut_off
from qctrl.problem.fit_warnings import FitWarning
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.sampling import ROUNDING, information

# A control that turns the state by less than this, in radians over the whole pulse, does nothing.
_MIN_ANGLE = 0.1
# A smaller ratio is negligible: of a gain to the score, or of a control to the drift.
_NEGLIGIBLE = 1e-3
# A pulse that changed by less than this, in units of the natural scale, has not moved.
_MIN_MOVE = 1e-6
# The relative error allowed in the integral over a prior.
_MAX_QUADRATURE_ERROR = 1e-4


class SearchWarning(UserWarning):
    """A search could not do what it was asked for."""


def warn_of_weak_controls(problem: Problem) -> None:
    """Warn if `pulse.max_amplitude` leaves a control no effect, or hides `pulse.max_norm`.

    The usual cause is a bound left at its default in a problem that has other units.
    """
    norm = problem.pulse.max_norm
    max_amplitudes = problem.bounds[1][problem.in_norm]
    if norm is not None and np.linalg.norm(max_amplitudes) < norm * (1 - _NEGLIGIBLE):
        _warn(
            f"pulse.max_norm={norm:g} is never reached, as {_bound(problem)} holds too; raise that"
        )
    angles = _max_rotation_rates(problem) * problem.time.total
    weak = (angles > 0) & (angles < _MIN_ANGLE)
    if weak.any():
        _warn(
            f"{_bound(problem)} lets {', '.join(np.array(problem.columns)[: len(weak)][weak])} "
            f"turn the state by at most {angles[weak].max():.2g} rad in time.total="
            f"{brief(problem.time.total)}, which can do nothing; is it in the units of the problem?"
        )


def warn_if_drift_dominates(result: Result) -> None:
    """Warn if the pulse gains nothing because the drift is much faster than the controls."""
    problem = result.problem
    max_rate = _max_rotation_rates(problem).max()
    drift = problem.dynamics.rates[0]
    if max_rate * problem.time.total >= _MIN_ANGLE and max_rate < _NEGLIGIBLE * drift:
        uncontrolled_score = result.baseline.score
        if result.score - uncontrolled_score <= _NEGLIGIBLE * abs(uncontrolled_score):
            _warn(
                f"the pulse gains nothing: at {_bound(problem)}, the controls are "
                f"{drift / max_rate:.2g} times slower than the system itself; check the units, or "
                "move to a rotating frame"
            )


def with_warnings(result: Result) -> Result:
    """Return `result` after giving the warnings that apply whichever algorithm produced it."""
    problem = result.problem
    problem.check_measurement()
    warn_if_cut_off(result)
    if problem.dynamics.ensemble is not None:
        _warn_if_imprecise(result)
    estimation = result.bayesian_estimation
    if estimation is not None and estimation.quadrature_error > _MAX_QUADRATURE_ERROR:
        _warn(
            "the state does not change smoothly across the prior, so the mean squared error may be "
            f"off by {estimation.quadrature_error:.2%}, and the Van Trees bound need not hold"
        )
    for text in result.fit_warnings:
        warnings.warn(text, FitWarning, stacklevel=2)
    return result


def _warn_if_imprecise(result: Result) -> None:
    """Warn if F or the objective has a larger error than `sampling.error` asks for."""
    problem = result.problem
    wanted = problem.sampling.error
    rounding = wanted * ROUNDING * information(problem, None)
    estimates = {
        "F" if len(problem.unknown_values) == 1 else "1/Tr F⁻¹": result.estimates.qfi,
        f"objective={name_of(problem.objective)}": result.estimates.objective_information,
    }
    for name, estimate in estimates.items():
        if estimate.error > max(wanted * estimate.value, rounding):
            _warn(
                f"{name} is {estimate.value:.4g} ± {estimate.error:.2g}, which is short of "
                f"sampling.error={wanted:g}. Little is left of the signal, or the noise is costly "
                "to simulate, so a smaller error would take too long"
            )
            return


def flag_stationary_start(result: Result) -> Result:
    """Return `result`, with a warning and another stop reason if it never left its guess.

    An ascent from one start cannot leave a point where the gradient vanishes.
    """
    scale = natural_scale(result.problem)
    if not scale.any() or np.any(np.abs(result.pulse - result.guess) > _MIN_MOVE * scale):
        return result
    if result.qfi_bound is not None and result.score >= (1 - _MIN_MOVE) * result.qfi_bound:
        return result
    is_zero = abs(result.score) < ROUNDING**2 * information(result.problem, None)
    score = 0.0 if is_zero else result.score
    _warn(
        f"the search never left its start, a stationary point with a score of {score:.6g}, "
        "which need not be a maximum; use algo=grape with more starts, or give algo.init_file"
    )
    return dataclasses.replace(result, stop_reason="stationary point")


def _max_rotation_rates(problem: Problem) -> Array:
    """Return the rate (controls,) at which each control turns the state, at its bound."""
    return problem.bounds[1][: problem.control_count] * problem.dynamics.control_rates


def _bound(problem: Problem) -> str:
    """Return the bound on the amplitudes as `key=value`, for a message."""
    return f"pulse.max_amplitude={brief(problem.pulse.max_amplitude)}"


def _warn(text: str) -> None:
    warnings.warn(text, SearchWarning, stacklevel=3)
