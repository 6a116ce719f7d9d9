"""Refines a fit with the engine, for the scans in which the quick formulas are not enough."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.lab.fitting.candidate import Candidate, Comparison
from qctrl.lab.fitting.decay import DecayModel
from qctrl.lab.fitting.simulation import REPLICATES, ScanSimulation
from qctrl.parsing.operators import read_operator
from qctrl.quantum import bloch

# All the scans together may take this many segments of realisations: a few seconds.
_BUDGET = 1.2e8
_REALIZATIONS = (128, 8192)
_PILOT_SHARE = 16
# A correction matters if it changes χ² by more than this.
_NEGLIGIBLE_CHI2 = 0.25
_MAX_ROUNDS = 5
# An assumption about the pulses is given up only if it raises the score by this much.
STRONG_EVIDENCE = 25.0
# Another model's correction can raise the score of a candidate by about this much.
_CLOSE_SCORE = 10.0
_NO_PULSE_ERRORS = (
    "the scans do not show the errors that this noise would cause in their pulses, so those were "
    "left out; check the length of the π pulses, and any noise on the controls"
)
_UNSETTLED = (
    "the errors of the π pulses shape these scans more than the noise does, so the fit did not "
    "settle; its values may be off by more than their errors"
)


def corrections(model: DecayModel, candidate: Candidate, errors: Array) -> Array:
    """Return what the engine adds to the coherence of the formulas, as (replicates, points).

    It is zero in each scan where it is negligible beside the `errors` (points,) of the coherence.
    """
    rows = np.zeros((REPLICATES, len(errors)))
    simulations = {
        index: ScanSimulation(model, index, candidate.models, candidate.settings)
        for index in range(len(model.scans))
        if np.isfinite(errors[model.scan_of_point == index]).all()
        and not _has_exact_formula(model, index, candidate)
    }
    segments = sum(simulation.segments for simulation in simulations.values())
    realizations = 2 ** int(np.log2(np.clip(_BUDGET / max(segments, 1), *_REALIZATIONS)))
    for index, simulation in simulations.items():
        points = model.scan_of_point == index
        try:
            found = simulation.corrections(max(realizations // _PILOT_SHARE, 32), index)
            if simulation.is_sampled and _chi2(found, errors[points]) > _NEGLIGIBLE_CHI2:
                found = simulation.corrections(realizations, index)
        except InputError:
            continue  # The noise is too fast to sample. It is then white, and the formulas hold.
        # A correction that cannot be told from its sampling error would only add that error.
        scatter = np.sum(found.var(axis=0) / errors[points] ** 2) / max(len(found) - 1, 1)
        if _chi2(found, errors[points]) > max(_NEGLIGIBLE_CHI2, 2 * scatter):
            rows[:, points] = found
    return rows


class CorrectedFit(NamedTuple):
    """A fit, the engine's corrections (replicates, points) in it, and any warning about them."""

    candidate: Candidate
    corrections: Array
    warning: str | None = None


def corrected_fit(comparison: Comparison, start: Candidate) -> CorrectedFit:
    """Return the fit with the engine's corrections, which `comparison` keeps.

    If they are sampled, they stay fixed while the parameters are fitted, and the two steps take
    turns.
    """
    model = comparison.model
    errors = coherence_errors(comparison, start)
    rows = corrections(model, start, errors)
    comparison.correction = lambda _: 0.0
    if not rows.any():
        return CorrectedFit(start, rows)
    if not any(part.fluctuations() for part in start.models):
        # Nothing is sampled, so the correction is smooth and quick, and can vary with the fit.
        matters = np.isin(model.scan_of_point, model.scan_of_point[rows.any(axis=0)])
        errors = np.where(matters, 1e-9 * errors, np.inf)
        comparison.correction = lru_cache(8)(lambda each: corrections(model, each, errors)[0])
        candidate = comparison.fitted(start, is_final=True)
        return CorrectedFit(candidate, corrections(model, candidate, errors))
    uncorrected = comparison.fitted(start, is_final=True)
    highest_score = comparison.score(uncorrected) + STRONG_EVIDENCE
    candidate = start
    for number in range(_MAX_ROUNDS):
        rows = corrections(model, candidate, errors) if number else rows
        mean = rows.mean(axis=0)
        comparison.correction = lambda _, mean=mean: mean  # type: ignore[misc]
        before = comparison.coherence(candidate)
        candidate = comparison.fitted(candidate, is_final=True)
        moved = _chi2((comparison.coherence(candidate) - before)[None], errors)
        # The correction changes by less than the coherence itself, in proportion to its size.
        has_settled = moved * min(1.0, 25 * np.mean(mean**2)) < _NEGLIGIBLE_CHI2
        if (number or has_settled) and comparison.score(candidate) > highest_score:
            comparison.correction = lambda _: 0.0
            return CorrectedFit(uncorrected, 0 * rows, _NO_PULSE_ERRORS)
        if has_settled:
            return CorrectedFit(candidate, rows)
    return CorrectedFit(candidate, rows, _UNSETTLED)


def pruned_fit(comparison: Comparison, best: CorrectedFit) -> CorrectedFit:
    """Return the fit without the components that do not pay for their parameters.

    A correction favours the model that it was computed for. So each simpler model that comes close
    is judged with its own. `comparison` keeps the correction of the result.
    """
    start = best
    score = comparison.score(start.candidate)
    correction = comparison.correction
    simpler = [
        comparison.fitted(start.candidate.without(place))
        for place, component in enumerate(start.candidate.components)
        if component.keys
    ]
    for rival in [each for each in simpler if comparison.score(each) < score + _CLOSE_SCORE]:
        trial = corrected_fit(comparison, rival)
        if (trial_score := comparison.score(trial.candidate)) < score:
            best, score, correction = trial, trial_score, comparison.correction
    comparison.correction = correction
    return best if best is start else pruned_fit(comparison, best)


def coherence_errors(comparison: Comparison, candidate: Candidate) -> Array:
    """Return the errors (points,) of the measurements, as errors of the coherence."""
    data = comparison.data
    coherence = comparison.coherence(candidate)
    errors = data.errors.copy()
    if not comparison.has_errors:
        errors *= max(np.std(comparison.residuals(candidate)), 1e-4)
    for group in data.groups(candidate.levels):
        errors[group.points] /= abs(data.best_levels(coherence, group)[0]) + 1e-300
    return errors


def _chi2(rows: Array, errors: Array) -> float:
    """Return the χ² of the mean of `rows` (replicates, points)."""
    return float(np.sum((rows.mean(axis=0) / errors) ** 2))


def _has_exact_formula(model: DecayModel, index: int, candidate: Candidate) -> bool:
    """Return whether the formulas leave nothing out of the scan `index`."""
    if model.scans[index].sequence == "rabi":
        return not model.damps_rabi or not candidate.models
    if model.frames[index].pi_times.any():
        return not candidate.models
    generator = np.zeros((3, 4))
    for part in candidate.models:
        for jump in part.operators(2):
            generator += jump.rate * bloch.jump_generator(read_operator(jump.operator).toarray())
    # Jumps that are symmetric about z only shrink the coherence.
    return bool(
        np.abs(generator[:2] - generator[0, 0] * np.eye(2, 4)).max()
        <= 1e-12 * np.abs(generator).max()
    )
