"""What the counts say of the parameter, when the readout may differ from the declared one.

The posterior has two parts. In the first the readout is as declared. In the second its errors and
brightness are unknown, and are integrated out. The first gives the estimate until the Bayes factor
speaks against it, so a good readout loses nothing. The interval holds under both, since an error
that is too small to be seen can still move the estimate.

Under classical noise the table of states has an error, which all rounds share. Let a_r be that
error in units of the shot noise of round r, and let π_r be any shares that add up to 1. By the
Cauchy–Schwarz inequality, the covariance of the rounds is at most diag(1 + a_r²/π_r) times that of
their shots alone. So the counts of each round are divided by that factor. All the shots together
then say no more than the table can, about the parameter or about the readout.

Values of the parameter are offsets from the centre of the window, over which the prior is uniform.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qctrl.core.arrays import Array
from qctrl.lab.estimation.grid import GridDensity, credible_interval
from qctrl.lab.estimation.proposal import Proposal
from qctrl.lab.estimation.readout_model import Counts, ReadoutModel
from qctrl.lab.estimation.state_table import StateTable

# The probability of an interval.
_LEVEL = 0.95
# If the declared readout is wrong, the unknown one only stands in for whatever is really wrong. So
# its level rises towards this one with the odds against the declared readout, which start as below.
_LEVEL_WITH_MARGIN = 0.99
_PRIOR_ODDS = 0.25
# The Bayes factor that rejects the declared readout. A sound readout reaches it in at most one
# experiment of so many, however often the estimate is looked at.
_REJECTING_BAYES_FACTOR = 500.0
# Counts are unexplained if more contrast than this is surely lost. A value outside the window, or a
# broken sensor, often looks just like a great loss of contrast.
_MAX_CONTRAST_LOSS = 0.2
# A calibrated readout is trusted, with a warning, if doubting it would widen the interval by more
# than this factor. More shots would then hardly narrow the interval.
_MAX_WIDENING = 2.0
# The coarse grid has at least this many cells, and the state turns by at most this angle in one.
_MIN_CELLS = 48
_MAX_CELL_ANGLE = 0.4
# When a longer round needs a finer coarse grid, it gets this many times the cells that it needs.
_HEADROOM = 1.5
# Values this far below the peak, in log-probability, are then dropped. They are also dropped every
# few rounds while the coarse grid has many points.
_RULED_OUT = 20.0
_PRUNED_EVERY = 8
_PRUNED_ABOVE = 128
# The most numbers that an array over values and rounds holds at once.
_BATCH_SIZE = 2**18
# The table's error is averaged over these quantiles of the posterior.
_ERROR_QUANTILES = np.array([0.125, 0.375, 0.625, 0.875])
# The rounds are weighted anew once a weight is off by the first share. A change by the second share
# may move the posterior, so the weights are then checked again, at most so many times.
_WEIGHT_TOLERANCE = 0.05
_LARGE_WEIGHT_CHANGE = 0.3
_MAX_REWEIGHTINGS = 3
# While the table's error is negligible, it is looked at whenever the shots grow by this factor.
_GROWTH_BETWEEN_WEIGHTINGS = 4.0


@dataclass(frozen=True)
class ReadoutChange:
    """How the readout differs from the declared one."""

    contrast_loss: float
    mean_photons: Array | None


@dataclass(frozen=True)
class Inference:
    """The posterior that gives the estimate, its interval, and the test of the readout."""

    density: GridDensity
    interval: Array
    """Holds the truth with 95% probability, whatever readout errors the counts leave open."""
    readout_change: ReadoutChange | None
    """None unless the counts reject the declared readout."""
    explained: bool
    """Whether any value in the window fits the counts."""
    interval_without_trust: Array | None = None
    """The interval that allows for readout errors, if `interval` trusts the declared readout."""


class Posterior:
    """The rounds of one experiment, and what follows from them.

    A coarse grid resolves the fringes of the longest round so far, and covers only the values that
    are not yet ruled out. So a window of thousands of fringes takes some tens of points.
    """

    def __init__(self, table: StateTable, readout: ReadoutModel) -> None:
        self._table = table
        self._readout = readout
        self.shots: list[float] = []
        """The shots of each round."""
        self.times: list[float] = []
        """The sensing time of each round."""
        self._rows: list[int] = []
        self._projections: list[Array] = []
        self._readings: list[Array] = []
        self._weights = np.zeros(0)
        self._largest_table_variance = 0.0
        self._shots_when_weighted = 0.0
        self._cells = max(_MIN_CELLS, self._cells_for(table.times[0]))
        self._coarse_grid = table.half_width * np.linspace(-1, 1, self._cells + 1)
        self.as_declared = GridDensity(self._coarse_grid, np.zeros(self._cells + 1))
        """The posterior if the readout is as declared."""
        self._inference: Inference | None = None

    def add(self, proposal: Proposal, counts: Array) -> None:
        """Take in the counts of one round."""
        if (cells := self._cells_for(proposal.time)) > self._cells:
            self._make_coarse_grid(math.ceil(_HEADROOM * cells))
        elif len(self._coarse_grid) > _PRUNED_ABOVE and len(self.shots) % _PRUNED_EVERY == 0:
            self._make_coarse_grid(self._cells)
        self.shots.append(float(counts.sum()))
        self.times.append(proposal.time)
        self._rows.append(self._table.row_of(proposal.pulse, proposal.time))
        self._projections.append(self._table.projection(proposal.measurement))
        self._readings.append(self._readout.readings(counts))
        self._weights = np.append(self._weights, 1.0)
        must_reweight = self._table.is_sampled and self._guess_weight()
        points = self.as_declared.points
        logs = self.as_declared.logs + self._log_likelihood(points, slice(-1, None))
        self.as_declared = GridDensity(points, logs).refined(self._log_likelihood)
        if must_reweight:
            self._reweight()
        self._inference = None

    @property
    def effective_shots(self) -> float:
        """The number of shots that would say as much if the table had no error."""
        return float(self._weights @ self.shots)

    def inference(self) -> Inference:
        """Return the estimate and its interval, after a test of the declared readout."""
        if self._inference is None:
            self._inference = self._infer()
        return self._inference

    def _infer(self) -> Inference:
        """Compare the declared readout with an unknown one, and return what follows from that."""
        declared = self.as_declared
        if not any(self.shots):
            return Inference(declared, credible_interval((declared, _LEVEL)), None, True)
        counts = self._counts()
        free, starts = self._with_unknown_readout()
        log_bayes_factor = free.log_integral - declared.log_integral
        if log_bayes_factor < math.log(_REJECTING_BAYES_FACTOR):
            odds = _PRIOR_ODDS * math.exp(log_bayes_factor)
            level = _LEVEL + (_LEVEL_WITH_MARGIN - _LEVEL) * odds / (1 + odds)
            interval = credible_interval((declared, _LEVEL), (free, level))
            at_peak = self._probabilities(declared.points[declared.logs.argmax(), None])
            explained = self._readout.explains(at_peak[0], counts, self._readout.declared)
            if self._readout.may_be_trusted:
                trusting = credible_interval((declared, _LEVEL))
                if np.ptp(interval) > _MAX_WIDENING * np.ptp(trusting):
                    return Inference(declared, trusting, None, explained, interval)
            return Inference(declared, interval, None, explained)

        peak = free.points[free.logs.argmax(), None]
        at_peak = self._probabilities(peak)
        fit = self._readout.fit(at_peak, counts, starts.start_at(peak))
        shares = fit.shares[0]
        loss, loss_error = self._readout.contrast_loss(shares, fit.precision[0])
        explained = loss - 2 * loss_error < _MAX_CONTRAST_LOSS
        explained = explained and self._readout.explains(at_peak[0], counts, shares)
        change = ReadoutChange(loss, self._readout.mean_photons(shares))
        return Inference(free, credible_interval((free, _LEVEL_WITH_MARGIN)), change, explained)

    def _with_unknown_readout(self) -> tuple[GridDensity, _WarmStarts]:
        """Return the posterior with the readout integrated out, and the fitted readouts."""
        counts = self._counts()
        starts = _WarmStarts(self._readout.prior_mean)

        def log_marginal(offsets: Array) -> Array:
            fits = [
                self._readout.fit(self._probabilities(batch), counts, starts.start_at(batch))
                for batch in self._batches(offsets, len(self.shots))
            ]
            starts.add(offsets, np.concatenate([fit.shares for fit in fits]))
            return np.concatenate([fit.log_marginal for fit in fits])

        coarse = GridDensity(self._coarse_grid, log_marginal(self._coarse_grid))
        return coarse.refined(log_marginal), starts

    def _guess_weight(self) -> bool:
        """Weigh the new round by the largest error so far. Return whether `_reweight` is needed."""
        guesses = _round_weights(np.full(len(self.shots), self._largest_table_variance), self.shots)
        self._weights[-1] = guesses[-1]
        has_grown = sum(self.shots) > _GROWTH_BETWEEN_WEIGHTINGS * self._shots_when_weighted
        return has_grown or bool(guesses.min() < 1 - _WEIGHT_TOLERANCE)

    def _reweight(self) -> None:
        """Bring the weights of all rounds, and the posterior, up to date with each other."""
        self._shots_when_weighted = sum(self.shots)
        for _ in range(_MAX_REWEIGHTINGS):
            variances = self._mean_table_variances()
            self._largest_table_variance = variances.max()
            weights = _round_weights(variances, self.shots)
            change = np.abs(np.log(weights / self._weights)).max()
            if change > _WEIGHT_TOLERANCE:
                self._weights = weights
                points = self.as_declared.points
                density = GridDensity(points, self._log_likelihood(points))
                self.as_declared = density.refined(self._log_likelihood)
            if change < _LARGE_WEIGHT_CHANGE:
                break

    def _mean_table_variances(self) -> Array:
        """Return the table's variance over that of one shot (rounds,), as a posterior mean."""
        density = self.as_declared
        offsets = density.points[np.searchsorted(np.cumsum(density.weights), _ERROR_QUANTILES)]
        rows, row_of_round = np.unique(self._rows, return_inverse=True)
        projections = np.array(self._projections)
        probabilities = self._table.states(rows, offsets)[row_of_round] @ projections
        errors = self._table.errors(rows, offsets)[row_of_round] @ projections[:, None]
        return self._readout.squared_errors(probabilities, errors).mean(axis=1)

    def _cells_for(self, time: float) -> int:
        """Return how many cells of the window resolve the fringes of a round of this `time`."""
        return math.ceil(2 * self._table.half_width * self._table.rate * time / _MAX_CELL_ANGLE)

    def _make_coarse_grid(self, cells: int) -> None:
        """Cut the window into so many cells, and keep those that either part leaves possible."""
        half_width = self._table.half_width
        support = self.as_declared.support(_RULED_OUT)
        if any(self.shots):
            support = np.vstack([support, self._with_unknown_readout()[0].support(_RULED_OUT)])
        places = (support / half_width + 1) / 2 * cells
        firsts = np.maximum(np.floor(places[:, 0]).astype(int) - 1, 0)
        lasts = np.minimum(np.ceil(places[:, 1]).astype(int) + 1, cells)
        kept = [np.arange(first, last + 1) for first, last in zip(firsts, lasts, strict=True)]
        self._cells = cells
        self._coarse_grid = half_width * (2 * np.unique(np.concatenate(kept)) / cells - 1)
        self.as_declared = GridDensity(self._coarse_grid, self._log_likelihood(self._coarse_grid))

    def _log_likelihood(self, offsets: Array, rounds: slice = slice(None)) -> Array:
        """Return the log-likelihood (offsets,) of the `rounds`, with the readout as declared."""
        if not self.shots:
            return np.zeros(len(offsets))
        counts = self._counts(rounds)
        logs = [
            self._readout.log_likelihood(self._probabilities(batch, rounds), counts)
            for batch in self._batches(offsets, len(counts.shots))
        ]
        return np.concatenate(logs)

    def _probabilities(self, offsets: Array, rounds: slice = slice(None)) -> Array:
        """Return the probabilities of the outcomes, (offsets, rounds, outcomes)."""
        rows, row_of_round = np.unique(self._rows[rounds], return_inverse=True)
        states = self._table.states(rows, offsets)[row_of_round]
        return np.maximum(states @ np.array(self._projections[rounds]), 0).swapaxes(0, 1)

    def _counts(self, rounds: slice = slice(None)) -> Counts:
        """Return the counts of the `rounds`, each multiplied by its weight."""
        weights = self._weights[rounds]
        return Counts(weights[:, None] * self._readings[rounds], weights * self.shots[rounds])

    def _batches(self, offsets: Array, rounds: int) -> list[Array]:
        """Split the offsets so that an array over a batch and the `rounds` stays small."""
        numbers_per_offset = rounds * max(len(self._projections[0]), len(self._readings[0]))
        size = max(1, _BATCH_SIZE // numbers_per_offset)
        return [offsets[first : first + size] for first in range(0, len(offsets), size)]


def _round_weights(table_variances: Array, shots: list[float]) -> Array:
    """Return the weight 1/(1 + a_r²/π_r) of each round."""
    ratios = np.sqrt(table_variances * shots)
    # Shares in proportion to a_r lose the least. The logarithm keeps one huge round from taking the
    # shares of all the others, which may have asked other questions.
    shares = np.log1p(ratios) + 1e-300
    return 1 / (1 + ratios**2 * shares.sum() / shares)


class _WarmStarts:
    """The readouts that were fitted at some values, from which fits at nearby values start."""

    def __init__(self, prior_mean: Array) -> None:
        self._prior_mean = prior_mean
        self._offsets = np.zeros(0)
        self._shares = np.zeros((0, len(prior_mean)))

    def add(self, offsets: Array, shares: Array) -> None:
        self._offsets, order = np.unique(np.append(self._offsets, offsets), return_index=True)
        self._shares = np.vstack([self._shares, shares])[order]

    def start_at(self, offsets: Array) -> Array:
        """Return the readout's shares (offsets, unknowns), interpolated between earlier fits."""
        if not len(self._offsets):
            return np.tile(self._prior_mean, (len(offsets), 1))
        return np.column_stack([np.interp(offsets, self._offsets, row) for row in self._shares.T])
