"""The likelihood of counts through a readout that may differ from the declared one.

If the outcomes have the probabilities p, the readings have q = P(λ) E p. E is the confusion matrix.
P holds Poisson's law for the mean photon counts λ, or is 1 if no photons are counted. The unknowns
are the errors in E and the brightness of each outcome. A loss of contrast is one such E.

Each unknown is written as a share x between 0 and 1. The shares form groups, whose sum is below 1,
and each group has a Dirichlet prior around its declared values.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.problem.problem import Problem
from qctrl.quantum.measurement import Measurement

# The prior standard deviation of the chance of an error, and of the relative brightness.
_PRIOR_STD = 0.065
# The prior mean of the chance that an outcome is misread, if less than this was declared.
_TYPICAL_ERROR = 0.045
# Up to this size, each entry of the confusion matrix is an unknown.
_MAX_FREE_ENTRIES = 16
# In a larger one, a share of the shots gives each reading whatever the state. With more readings
# than this, those shares are all equal, and so are the changes in brightness.
_MAX_SEPARATE_READINGS = 8
# No reading is taken to be strictly impossible.
_PROBABILITY_FLOOR = 1e-10
# Newton's method stops when a step promises less log-likelihood than this, or after so many steps.
_TOLERANCE = 1e-2
_MAX_STEPS = 60
# Counts are unexplained if the model would give a worse fit less often than this.
_FALSE_ALARM_RATE = 1e-5


class Counts(NamedTuple):
    """The data of all rounds, as the likelihood takes them."""

    readings: Array
    """(rounds, readings). A dim readout has one column, with the total of the photons."""
    shots: Array
    """(rounds,)"""


class ReadoutFit(NamedTuple):
    """The most probable readout at each of some values of the parameter."""

    shares: Array
    """(values, unknowns)"""
    log_marginal: Array
    """The log-likelihood with the unknowns integrated out, (values,)."""
    precision: Array
    """The inverse covariance of the shares, (values, unknowns, unknowns)."""


class ReadoutModel:
    """The readout of a problem. Probabilities are those of the outcomes before `readout`."""

    def __init__(self, problem: Problem) -> None:
        readout = problem.readout
        fixed = problem.ideal_measurement
        outcomes = problem.dynamics.levels if fixed is None else fixed.outcomes
        errors = np.eye(outcomes) if readout.errors is None else readout.error_matrix
        self._photons = None if readout.photons is None else np.array(readout.photons, float)
        self._uses_totals = readout.is_dim
        has_declared_errors = not readout.is_perfect or (fixed is not None and not fixed.is_sharp)
        may_be_uncheckable = fixed is not None or problem.dynamics.unknowns[0].is_noise
        self.may_be_trusted = has_declared_errors and may_be_uncheckable
        """Whether the lab has calibrated a readout that its counts may be unable to check."""
        self._histogram_bins = 0 if self._photons is None else len(readout.confusion)

        if errors.size <= _MAX_FREE_ENTRIES:
            unknowns = _free_entries(errors, _errors_within(fixed, outcomes))
        else:
            unknowns = _random_readings(errors)
        self._directions = unknowns.directions
        self._error_count = len(unknowns.declared)
        self._zero_errors = errors - np.tensordot(unknowns.declared, unknowns.directions, 1)
        self._loss_weights = unknowns.loss_weights

        # A brightness is its declared value times twice its share, and is alone in its group.
        self._brightness_of = np.zeros((0, len(errors)))
        if self._photons is not None:
            is_separate = len(errors) <= _MAX_SEPARATE_READINGS
            self._brightness_of = (
                2 * self._photons * (np.eye(len(errors)) if is_separate else [[1]])
            )
        halves = np.full(len(self._brightness_of), 0.5)
        groups = np.append(unknowns.groups, unknowns.groups.max() + 1 + np.arange(len(halves)))
        self._groups = np.equal.outer(np.unique(groups), groups).astype(float)
        self.declared = np.append(unknowns.declared, halves)
        self.prior_mean = np.append(unknowns.prior_mean, halves)

        sums = self._groups @ self.prior_mean
        stds = np.append(np.full(self._error_count, _PRIOR_STD), _PRIOR_STD * halves)
        largest = (self._groups * self.prior_mean).max(axis=1)
        concentrations = largest * (1 - largest) / (self._groups * stds).max(axis=1) ** 2
        concentrations = np.maximum(concentrations, _TYPICAL_ERROR / _PRIOR_STD**2)
        self._prior_counts = self.prior_mean * (concentrations @ self._groups)
        self._prior_counts_of_rest = (1 - sums) * concentrations
        log_prior, _, precision = self._log_prior(self.prior_mean[None])
        self._log_prior_integral = (log_prior - np.linalg.slogdet(precision)[1] / 2).item()
        self._declared_response = self._response(self.declared[None])[0][0]

    def readings(self, counts: Array) -> Array:
        """Return the counts of one round as the likelihood takes them.

        A dim readout's histogram says no more than its total, and may have been made from one.
        """
        return np.array([counts @ np.arange(len(counts))]) if self._uses_totals else counts

    def log_likelihood(self, probabilities: Array, counts: Counts) -> Array:
        """Return Σ n log q as declared, from `probabilities` (values, rounds, outcomes)."""
        rates = (probabilities @ self._declared_response.T).reshape(len(probabilities), -1)
        logs = np.log(np.maximum(rates, _PROBABILITY_FLOOR)) @ counts.readings.ravel()
        return logs - rates @ counts.shots if self._uses_totals else logs

    def squared_errors(self, probabilities: Array, errors: Array) -> Array:
        """Return the largest variance that `errors` give a reading, over that of a single shot.

        `probabilities` is (…, outcomes), and their independent `errors` are (…, errors, outcomes).
        The largest is taken over all linear combinations of the readings.
        """
        changes = errors @ self._declared_response.T
        rates = probabilities @ self._declared_response.T
        # A reading cannot be known to be rarer than its own error.
        rates = np.maximum(rates, np.linalg.norm(changes, axis=-2) + _PROBABILITY_FLOOR)
        scaled = changes / np.sqrt(rates)[..., None, :]
        if errors.shape[-1] == 2:  # The errors of two outcomes all have the same direction.
            return np.square(scaled).sum(axis=(-2, -1))
        return np.linalg.norm(scaled, 2, axis=(-2, -1)) ** 2

    def fit(self, probabilities: Array, counts: Counts, start: Array) -> ReadoutFit:
        """Fit the readout at each value by Gauss–Newton, and integrate it out by Laplace's method.

        `probabilities` is (values, rounds, outcomes), and `start` (values, unknowns).
        """
        shares = start.copy()
        logs = np.empty(len(shares))
        precision = np.empty((*shares.shape, shares.shape[1]))
        active = np.arange(len(shares))
        for _ in range(_MAX_STEPS):
            current = shares[active]
            of_counts = self._log_likelihood_at(current, probabilities[active], counts)
            of_prior = self._log_prior(current)
            logs[active], gradient, precision[active] = map(np.add, of_counts, of_prior)
            steps = np.linalg.solve(precision[active], gradient[..., None])[..., 0]
            # Values far below the best need only a rough fit.
            tolerances = _TOLERANCE * (1 + logs.max() - logs[active])
            goes_on = np.sum(steps * gradient, axis=1) / 2 > tolerances
            active = active[goes_on]
            if not len(active):
                break
            shares[active] = self._stepped(current[goes_on], steps[goes_on])
        log_marginal = logs - np.linalg.slogdet(precision)[1] / 2 - self._log_prior_integral
        return ReadoutFit(shares, log_marginal, precision)

    def explains(self, probabilities: Array, counts: Counts, shares: Array) -> bool:
        """Test the fit of one value's `probabilities` (rounds, outcomes) to the counts.

        The G statistic overstates the misfit of small rounds, and Pearson's χ² that of rare
        readings. So the fit is rejected only if both are too large.
        """
        from scipy.special import chdtrc, kl_div

        is_played = counts.shots > 0
        seen = counts.readings[is_played]
        rates = probabilities[is_played] @ self._response(shares[None])[0][0].T
        expected = counts.shots[is_played, None] * np.maximum(rates, _PROBABILITY_FLOOR)
        # A reading that never occurs must not be held against the floor.
        expected = np.where((seen == 0) & (rates < _PROBABILITY_FLOOR), 1e-300, expected)
        misfit = min(2 * kl_div(seen, expected).sum(), np.sum((seen - expected) ** 2 / expected))
        freedom = seen.size if self._uses_totals else seen.size - len(seen)
        return not freedom or bool(chdtrc(freedom, max(misfit, 0)) > _FALSE_ALARM_RATE)

    def contrast_loss(self, shares: Array, precision: Array) -> tuple[float, float]:
        """Return the contrast that is lost beyond the declared errors, and its standard error."""
        weights = np.append(self._loss_weights, np.zeros(len(self._brightness_of)))
        variance = weights @ np.linalg.solve(precision, weights)
        return float(weights @ (shares - self.declared)), float(np.sqrt(variance))

    def mean_photons(self, shares: Array) -> Array | None:
        """Return the mean photon count of each outcome, its errors included."""
        if self._photons is None:
            return None
        brightness = shares[self._error_count :] @ self._brightness_of
        return brightness @ self._confusion(shares[None])[0]

    def _confusion(self, shares: Array) -> Array:
        """Return the confusion matrices E (values, readings, outcomes) for these `shares`."""
        changes = shares[:, : self._error_count] @ self._directions.reshape(self._error_count, -1)
        return self._zero_errors + changes.reshape(-1, *self._zero_errors.shape)

    def _response(self, shares: Array) -> tuple[Array, Array]:
        """Return P E (values, readings, outcomes), and its derivatives by the shares on axis 1."""
        confusion = self._confusion(shares)
        if self._photons is None:
            return confusion, self._directions[None]
        brightness = shares[:, self._error_count :] @ self._brightness_of
        if self._uses_totals:
            law = brightness[:, None]
            slopes = np.ones_like(law)
        else:
            law, slopes = _poisson(brightness, self._histogram_bins)
        by_errors = law[:, None] @ self._directions
        by_brightness = (slopes[:, None] * self._brightness_of[:, None]) @ confusion[:, None]
        return law @ confusion, np.concatenate([by_errors, by_brightness], axis=1)

    def _log_likelihood_at(
        self, shares: Array, probabilities: Array, counts: Counts
    ) -> tuple[Array, Array, Array]:
        """Return the log-likelihood, its gradient by the shares, and its observed information."""
        response, derivatives = self._response(shares)
        values = len(shares)
        by_outcome = probabilities.swapaxes(1, 2)
        if not self._uses_totals:
            occurs = counts.readings.any(axis=0)
            response = response[:, occurs]
            derivatives = derivatives[:, :, occurs]
            counts = Counts(counts.readings[:, occurs], counts.shots)
        seen = counts.readings.T.ravel()
        rates = np.maximum(response @ by_outcome, _PROBABILITY_FLOOR).reshape(values, len(seen))
        stacked = derivatives.reshape(len(derivatives), -1, derivatives.shape[-1])
        slopes = (stacked @ by_outcome).reshape(*shares.shape, len(seen))
        scores = slopes / rates[:, None]
        logs = np.log(rates) @ seen
        gradient = scores @ seen
        if self._uses_totals:
            logs -= rates @ counts.shots
            gradient -= slopes @ counts.shots
        return logs, gradient, (scores * seen) @ scores.swapaxes(1, 2)

    def _log_prior(self, shares: Array) -> tuple[Array, Array, Array]:
        """Return the log-prior, its gradient and its curvature.

        The gradient and the curvature include the Jacobian of the logarithms of the shares. In
        those variables a peak is never at an edge, so Laplace's method applies.
        """
        rests = 1 - shares @ self._groups.T
        logs = np.log(shares) @ (self._prior_counts - 1)
        logs += np.log(rests) @ (self._prior_counts_of_rest - 1)
        pulls = self._prior_counts / shares
        pulls_of_rests = self._prior_counts_of_rest / rests
        curvature = (self._groups.T * (pulls_of_rests / rests)[:, None]) @ self._groups
        curvature += np.eye(shares.shape[1]) * (pulls / shares)[:, None]
        return logs, pulls - pulls_of_rests @ self._groups, curvature

    def _stepped(self, shares: Array, steps: Array) -> Array:
        """Return the shares after the `steps`, each shortened to keep the shares feasible.

        No share, and no rest of a group, may lose more than nine tenths.
        """
        rests = 1 - shares @ self._groups.T
        losses = np.concatenate([-steps / shares, steps @ self._groups.T / rests], axis=1)
        return shares + steps / np.maximum(losses.max(axis=1, keepdims=True) / 0.9, 1)


class _ErrorUnknowns(NamedTuple):
    """The unknowns of a confusion matrix. Each array has one entry for each."""

    directions: Array
    """∂E/∂x, (unknowns, readings, outcomes)."""
    declared: Array
    prior_mean: Array
    groups: Array
    loss_weights: Array
    """The share of the declared contrast that is lost for each unit of x."""


def _free_entries(errors: Array, within: Array) -> _ErrorUnknowns:
    """Return an unknown for each wrong reading of each outcome.

    `within` is the confusion matrix that the measurement itself includes. It is undone first, so
    that its errors can turn out smaller than declared.
    """
    confusion = errors @ within
    readings, outcomes = confusion.shape
    right = confusion.argmax(axis=0)
    outcome, wrong = np.nonzero(np.not_equal.outer(right, np.arange(readings)))
    moves = np.eye(readings)[wrong] - np.eye(readings)[right[outcome]]
    declared = confusion[wrong, outcome]
    prior_mean = np.maximum(declared, _TYPICAL_ERROR / np.sqrt(readings - 1))
    contrast = confusion.max(axis=0).sum() - outcomes / readings
    return _ErrorUnknowns(
        directions=moves[:, :, None] * np.linalg.inv(within)[outcome, None],
        declared=declared,
        prior_mean=prior_mean / max(1, np.bincount(outcome, prior_mean).max() / 0.95),
        groups=outcome,
        loss_weights=np.full(len(declared), 1 / max(contrast, 1e-3)),
    )


def _random_readings(errors: Array) -> _ErrorUnknowns:
    """Return unknowns for the shares of the shots that give a reading whatever the state."""
    readings = len(errors)
    is_separate = readings <= _MAX_SEPARATE_READINGS
    targets = np.eye(readings) if is_separate else np.full((1, readings), 1 / readings)
    count = len(targets)
    return _ErrorUnknowns(
        directions=targets[:, :, None] - errors,
        declared=np.zeros(count),
        prior_mean=np.full(count, 2 * _TYPICAL_ERROR / count),
        groups=np.zeros(count, int),
        loss_weights=np.ones(count),
    )


def _errors_within(measurement: Measurement | None, outcomes: int) -> Array:
    """Return the confusion matrix that an unsharp POVM includes, as `readout_error` gives one.

    The smallest eigenvalue of an effect is the chance of its outcome whatever the state.
    """
    if measurement is not None and not measurement.is_sharp:
        floors = np.maximum(np.linalg.eigvalsh(measurement.effects)[:, 0], 0)
        if floors.sum() < 0.99:
            return (1 - floors.sum()) * np.eye(outcomes) + floors[:, None]
    return np.eye(outcomes)


def _poisson(means: Array, bins: int) -> tuple[Array, Array]:
    """Return Poisson's law (values, bins, outcomes) for 0, 1, 2, … photons, and its slope by λ.

    The last bin stands for all larger numbers too.
    """
    from scipy.special import gammaln, pdtrc

    numbers = np.arange(bins - 1)[:, None]
    means = np.maximum(means[:, None], 1e-300)
    probabilities = np.exp(numbers * np.log(means) - means - gammaln(numbers + 1))
    slopes = -np.diff(probabilities, axis=1, prepend=0, append=0)
    return np.concatenate([probabilities, pdtrc(bins - 2, means)], axis=1), slopes
