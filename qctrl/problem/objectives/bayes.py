"""`objective=bayes`: the smallest mean squared error of one shot, over a prior.

Let ρ̄ be the prior mean of ρ, and ρ̄₁ that of (θ − θ₀)ρ. An outcome with the effect E has the
posterior mean θ₀ + Tr Eρ̄₁/Tr Eρ̄, and a measurement lowers the variance by Σ (Tr Eρ̄₁)²/Tr Eρ̄. That
is the classical Fisher information of a state ρ̄ with the derivative ρ̄₁. So the best measurement
lowers it by the QFI of that pair, which is called the *moments* here.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Annotated

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.registry import register
from qctrl.core.settings import Positive
from qctrl.metrology import fisher
from qctrl.metrology.classical_fisher import cfi_and_gradient
from qctrl.model.priors import NormalPrior, Prior, UniformPrior
from qctrl.model.spaces import Space
from qctrl.parsing.collective import is_collective
from qctrl.parsing.povm import Povm, measurement_of
from qctrl.parsing.quantities import Quantity
from qctrl.problem.objectives.base import Objective
from qctrl.problem.protocols import ProblemLike
from qctrl.quantum.measurement import Measurement
from qctrl.quantum.states import cotangent_of_realizations, mean_of_realizations

MAX_POINTS = 2001
# The states that a gradient keeps, for all the points together, may take this many bytes.
_MAX_BYTES = 2**30
# A Hamiltonian that is not linear in the unknown is sampled at this many times and offsets.
_TIMES = 512
_OFFSETS = 17
# A state that is not band-limited gets this many times the bandwidth of its mean rate. If the
# coefficients oscillate as the unknown changes, this many harmonics of that count too.
_BANDWIDTH_MARGIN = 2
_HARMONICS = 8


@register("bayes")
class Bayes(Objective):
    """Minimises the mean squared error (MSE) of one shot, over a prior around the unknown's value.

    The score is 1/MSE − 1/(prior variance), which tends to the Fisher information for a narrow
    prior.
    """

    takes_kets = True

    sigma: Annotated[Positive, Quantity("parameter")] | None = None
    """The standard deviation of a normal prior. Default: a uniform prior over the window."""
    povm: Povm | None = None
    """The measurement, as for `objective=cfi`. Default: the best one."""

    @cached_property
    def fixed_measurement(self) -> Measurement | None:
        return None if self.povm is None else measurement_of(self.povm)

    def measurement_in(self, space: Space) -> Measurement | None:
        return space.measurement(self.povm) if is_collective(self.povm) else self.fixed_measurement

    def prior(self, problem: ProblemLike) -> Prior:
        """Return the prior of the offset from the unknown's value."""
        if self.sigma is None:
            return UniformPrior(float(problem.window_offsets[-1]))
        return NormalPrior(self.sigma)

    def check(self, problem: ProblemLike) -> None:
        unknown = problem.require_one_unknown("objective=bayes")
        if self.povm is None and not problem.readout.is_perfect:
            raise InputError(
                "readout is given, but objective=bayes finds the best measurement only for a "
                "perfect detector; say what is measured, with objective.povm=…"
            )
        prior = self.prior(problem)
        key = "window.half_width" if self.sigma is None else "objective.sigma"
        subject = f"{key}={brief(prior.width)}"
        if unknown.is_noise and prior.reach >= unknown.value:
            raise InputError(
                f"{subject} must be less than {unknown.value * prior.width / prior.reach:.4g}, so "
                f"that the prior of {unknown.name}={brief(unknown.value)} has no negative values; "
                "for a wider prior, set objective.sigma=null and window.half_width"
            )
        bandwidth = _bandwidth(problem, prior)
        limit = _max_points(problem)
        if not bandwidth * prior.width < MAX_POINTS or prior.points_for(bandwidth) > limit:
            raise InputError(
                f"{subject} gives a prior that is too wide to integrate: the state can go through "
                f"{bandwidth * prior.reach / math.pi:.3g} fringes across it, and the limit for "
                f"this system is {limit:,} values of {unknown.name}. Narrow the prior, or shorten "
                "time.total"
            )

    def offsets(self, problem: ProblemLike) -> Array:
        prior = self.prior(problem)
        return prior.rule(prior.points_for(_bandwidth(problem, prior)))[0][:, None]

    def prior_information(self, problem: ProblemLike) -> float:
        prior = self.prior(problem)
        return (1 if self.sigma else 3) / prior.width**2

    def moments(self, problem: ProblemLike, states: Array) -> Array:
        """Return ρ̄ and ρ̄₁ as coordinates (pulses, 2, size), from the states at the points."""
        offsets, weights = self.prior(problem).rule(states.shape[1])
        moments = mean_of_realizations(states[:, :, :1], weights)
        # The weights of the first moment add up to zero, so it has no trace.
        first = mean_of_realizations(states[:, :, :1], weights * offsets)
        return np.concatenate([moments, first], axis=1)

    def information_and_cotangent(self, problem: ProblemLike, states: Array) -> tuple[Array, Array]:
        offsets, weights = self.prior(problem).rule(states.shape[1])
        moments = self.moments(problem, states)
        if (measurement := problem.fixed_measurement) is None:
            reduction, by_moments = fisher.qfi_and_cotangent(moments)
        else:
            reduction, by_probabilities = cfi_and_gradient(measurement, moments)
            by_moments = measurement.cotangent(moments, by_probabilities)
        variance = weights @ offsets**2
        error = variance - reduction
        by_moments = by_moments / error[:, None, None] ** 2
        cotangent = np.zeros_like(states, order="C")
        for moment, factors in enumerate((weights, weights * offsets)):
            by_moment = by_moments[:, moment, None]
            cotangent[:, :, :1] += cotangent_of_realizations(states[:, :, :1], factors, by_moment)
        return reduction / (variance * error), cotangent

    def value(self, problem: ProblemLike, states: Array) -> float:
        return 1 / (super().value(problem, states) + self.prior_information(problem))


def is_band_limited(problem: ProblemLike) -> bool:
    """Return whether the master equation is linear in the unknown, which bounds the bandwidth."""
    (unknown,) = problem.dynamics.unknowns
    return unknown.source is None and unknown.name not in problem.dynamics.signals.names


def _bandwidth(problem: ProblemLike, prior: Prior) -> float:
    """Return the highest frequency at which the final state can oscillate as the unknown changes.

    It is a bound if the state `is_band_limited`, and otherwise a generous estimate.
    """
    dynamics = problem.dynamics
    total = problem.time.total
    (unknown,) = dynamics.unknowns
    if is_band_limited(problem):
        return float(dynamics.rates[1] * total)
    if unknown.source is not None:
        # A strong realisation turns the state several times as fast as the root mean square.
        return float(_BANDWIDTH_MARGIN**2 * dynamics.rates[1] * total)
    times = np.random.default_rng(0).uniform(0, total, _TIMES)
    offsets = np.linspace(-prior.reach, prior.reach, _OFFSETS)[:, None]
    shift = 1e-6 * prior.reach
    spreads = np.array([term.spread for term in dynamics.signals.terms])
    slopes, shifted = (dynamics.signals.at(times, offsets + h)[1][:, 0] for h in (0, shift))
    rates = unknown.term.spread + np.abs(slopes) @ spreads
    curvature = (np.abs(shifted - slopes) @ spreads).max() / shift
    rate = max(rates.mean(axis=1).max(), dynamics.rates[1])
    margin = _BANDWIDTH_MARGIN if curvature else 1.2
    return float(margin * rate * total + _HARMONICS * curvature / max(rates.max(), rate))


def _max_points(problem: ProblemLike) -> int:
    """Return the most points at which a gradient's states fit in memory."""
    kept_states = 2 * math.isqrt(problem.time.steps) + 4
    return min(MAX_POINTS, _MAX_BYTES // (16 * problem.dynamics.state_size * kept_states))
