"""Carries the errors of a fitted model into the sensitivity of a pulse.

The pulse is simulated on models that are shifted both ways along each principal axis of the fit's
covariance. That gives the slope and the curvature of the sensitivity. The curvature matters,
because a design tends to sit at an optimum of the fitted model, where the slope is zero.
"""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np

from qctrl.core.activity import activity
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.problem.estimates import PulseEstimates
from qctrl.problem.fit_record import RABI_RATE
from qctrl.problem.monte_carlo import MonteCarloEstimate
from qctrl.problem.problem import Problem
from qctrl.problem.sampling import PairedSampler

# Steps of this many standard errors match the fourth moment of a normal distribution.
_STEP = math.sqrt(3)
# No step changes a number by more than a factor of ten. One that a model refuses is shortened.
_MAX_SHIFT = math.log(10)
_SHORTENINGS = (1, 1 / 2, 1 / 4, 1 / 16)
# A design depends on a parameter if such a step changes its sensitivity by more than this share.
_DEPENDENCE = 0.01
# Sampling goes on until the error is known to this share, or has taken a few seconds.
_PRECISION = 0.1
_BUDGET = 4e9


class FitUncertainty(NamedTuple):
    """What the errors of a fit mean for the sensitivity of one pulse."""

    error: float
    """The root mean square difference from the sensitivity on the true model."""
    undetermined: tuple[str, ...] = ()
    """The parameters that it depends on, although the scans did not determine them."""


class _Variant(NamedTuple):
    """A shifted model, the pulse as it is played there, and the part of the step that was taken."""

    problem: Problem
    pulse: Array
    fraction: float


def propagate_fit(estimates: PulseEstimates) -> FitUncertainty | None:
    """Return the fit's part of the sensitivity's error, or None unless the model is as fitted."""
    problem = estimates.problem
    record = problem.fit
    if record is None or record.changed_models(problem.noise):
        return None
    sensitivity = estimates.sensitivity
    if not np.isfinite(sensitivity.value):
        return FitUncertainty(0.0)
    with activity("carrying the fit's errors into the sensitivity"):
        if names := tuple(name for name in record.undetermined if _depends_on(estimates, name)):
            return FitUncertainty(math.inf, names)
        pairs = [_variants(estimates, _STEP * shift) for shift in record.principal_shifts()]
        if not pairs:
            return FitUncertainty(0.0)
        sampler = PairedSampler(problem, estimates.pulse)
        variance, noise = _variance(_changes(estimates, pairs, sampler))
        allowed = _PRECISION * (variance + float(sensitivity.error / sensitivity.value) ** 2)
        if sampler.cost and noise > allowed:
            growth = min(2 * noise / max(allowed, 1e-300), _BUDGET / sampler.cost - 1)
            if growth >= 2:
                sampler = PairedSampler(problem, estimates.pulse, growth)
                variance, _ = _variance(_changes(estimates, pairs, sampler))
    return FitUncertainty(float(sensitivity.value) * math.sqrt(variance))


def _depends_on(estimates: PulseEstimates, name: str) -> bool:
    """Return whether a large change of the fitted number `name` changes the sensitivity."""
    record = estimates.problem.fit
    assert record is not None
    shift = np.equal(record.names, name) * np.where(record.is_signed, 1.0, _MAX_SHIFT)
    pair = [variant._replace(fraction=1.0) for variant in _variants(estimates, shift)]
    changes = _changes(estimates, [pair], PairedSampler(estimates.problem, estimates.pulse))
    return not np.all(np.abs(changes.value) <= _DEPENDENCE + 3 * _sampling_error(changes))


def _variants(estimates: PulseEstimates, shift: Array) -> list[_Variant]:
    """Return the variants at +`shift` and at −`shift`. If only one exists, it stands for both."""
    longest = min(1.0, _MAX_SHIFT / np.abs(shift).max())
    variants = []
    for sign in (1, -1):
        for shortening in _SHORTENINGS:
            fraction = longest * shortening
            with contextlib.suppress(InputError):
                problem, pulse = _shifted(estimates, sign * fraction * shift)
                variants.append(_Variant(problem, pulse, fraction))
                break
    if len(variants) == 1:
        variants.append(variants[0]._replace(fraction=-variants[0].fraction))
    return variants or [_Variant(estimates.problem, estimates.pulse, 1.0)] * 2


def _shifted(estimates: PulseEstimates, shift: Array) -> tuple[Problem, Array]:
    """Return the problem after a `shift` of its fitted numbers, and the pulse as it acts there."""
    problem = estimates.problem
    record = problem.fit
    assert record is not None
    noise, drive = record.shifted(problem.noise, problem.dynamics.space.noise_levels, shift)
    is_driven = np.isin(problem.columns, [f"u_{name}" for name in record.controls])
    pulse = estimates.pulse * np.where(is_driven, drive, 1)
    if not shift[np.not_equal(record.names, RABI_RATE)].any():
        return problem, pulse
    return problem.replace(noise=noise, fit=None), pulse


def _changes(
    estimates: PulseEstimates, pairs: list[list[_Variant]], sampler: PairedSampler
) -> MonteCarloEstimate:
    """Return the relative change (pairs, 2) of the sensitivity over each whole step."""

    def sensitivity(problem: Problem, pulse: Array) -> MonteCarloEstimate:
        estimate = PulseEstimates(problem, pulse, estimates.seed, sampler=sampler).sensitivity
        return MonteCarloEstimate(estimate.variants[: 1 + estimate.replicates], estimate.replicates)

    variants = [variant for pair in pairs for variant in pair]
    fractions = np.array([variant.fraction for variant in variants])

    def relative_changes(center: Array, *shifted: Array) -> Array:
        ratios = np.column_stack(np.broadcast_arrays(*shifted)) / center[:, None]
        return ((ratios - 1) / fractions).reshape(-1, len(pairs), 2)

    return sensitivity(estimates.problem, estimates.pulse).map(
        relative_changes, *(sensitivity(variant.problem, variant.pulse) for variant in variants)
    )


def _variance(changes: MonteCarloEstimate) -> tuple[float, float]:
    """Return the mean square of the relative change, and what sampling noise had added to it.

    For a change Σ (a z + b z²) with standard normal z, the mean square is Σa² + 2Σb² + (Σb)².
    """

    def terms(values: Array) -> Array:
        slopes = (values[..., 0] - values[..., 1]) / (2 * _STEP)
        curvatures = values.sum(axis=-1) / (2 * _STEP**2)
        return np.column_stack([slopes, math.sqrt(2) * curvatures, curvatures.sum(axis=1)])

    found = changes.map(terms)
    if not np.isfinite(found.variants).all():
        return math.inf, 0.0
    noise = float(np.sum(_sampling_error(found) ** 2))
    return max(float(np.sum(found.value**2)) - noise, 0.0), noise


def _sampling_error(estimate: MonteCarloEstimate) -> Array:
    return estimate.sampling_error if estimate.replicates else np.zeros(estimate.value.shape)
