"""The steps of a fit: the Rabi rate, the search, the engine's correction, and the error bars."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.processes import one_thread
from qctrl.core.registry import name_of
from qctrl.lab.fitting.candidate import SIGNED_KEYS, Candidate, Comparison, Coordinates
from qctrl.lab.fitting.correction import STRONG_EVIDENCE, CorrectedFit, corrected_fit, pruned_fit
from qctrl.lab.fitting.decay import (
    DETUNING,
    RABI_DECAY,
    RABI_DELAY,
    RABI_RATE,
    RAMSEY_PHASE,
    DecayModel,
)
from qctrl.lab.fitting.drive import drive_controls, stated_rabi_rate, with_rabi_rate
from qctrl.lab.fitting.levels import Levels, Measurements
from qctrl.lab.fitting.periodogram import rabi_settings
from qctrl.lab.fitting.record import record_of
from qctrl.lab.fitting.request import Request, labelled
from qctrl.lab.fitting.result import Fit
from qctrl.lab.fitting.scan import Scan
from qctrl.lab.fitting.search import Search
from qctrl.lab.fitting.uncertainty import Uncertainty, probed_bands, uncertainty_of
from qctrl.model.noise.non_gaussian import Discrete
from qctrl.problem.fit_record import sum_of

# With a lower χ² for each point, no other route to a model is tried.
_GOOD_FIT = 1.3
# A warning names each parameter of the noise whose error is more than this share of it.
_MAX_RELATIVE_ERROR = 0.5
_FALLBACK_STEPS = 100
# If the fitted Rabi rate changes by more than this share, the π pulses get their new length.
_SAME_RABI_RATE = 2e-3


def run_fit(request: Request) -> Fit:
    """Return the fit that `request` asks for."""
    check_request(request)
    with one_thread():  # BLAS threads only slow down matrices this small.
        settings = _fit_rabi_scans(request)
        rabi_rate = settings.get(RABI_RATE) or stated_rabi_rate(request.problem)
        comparison = _comparison(request.scans, math.pi / rabi_rate if rabi_rate else 0.0, settings)
        given = Candidate(tuple(request.components(comparison.model)), settings, request.levels[0])
        candidate = _searched(request, comparison, given)
        notes = []
        if comparison.model.pi_time and not request.has_rabi:
            instant = _comparison(request.scans, 0.0, settings)
            rival = instant.fitted(candidate)
            if instant.score(rival) < comparison.score(candidate) - STRONG_EVIDENCE:
                notes.append(
                    f"the scans do not fit π pulses of {comparison.model.pi_time:.3g}, as at the "
                    "bounds of `pulse`, so they were taken as instant; give each scan's pi_time"
                )
                comparison = instant
                candidate = _searched(request, comparison, given)
        candidate = comparison.fitted(candidate, is_final=True)
        comparison, (candidate, corrections, warning) = _corrected(request, comparison, candidate)
        if warning is not None:
            notes.append(warning)
        return _result(request, comparison, _with_positive_detuning(candidate), corrections, notes)


def check_request(request: Request) -> None:
    """Raise InputError if the scans have too few points."""
    settings = dict.fromkeys([RABI_RATE, RABI_DELAY, RABI_DECAY] * request.has_rabi, 1.0)
    comparison = _comparison(request.scans, 0.0, settings)
    given = Candidate(tuple(request.components(comparison.model)), settings, request.levels[0])
    points = len(comparison.data.values)
    parameters = comparison.parameter_count(given) + request.is_auto
    if points <= parameters + 1:
        raise InputError(
            f"scans have too few points: {points} for {parameters} parameters, where a fit needs "
            f"at least {parameters + 2}. Measure more, or name fewer parameters in `free`"
        )


def _comparison(scans: list[Scan], pi_time: float, settings: Mapping[str, float]) -> Comparison:
    """Return the comparison with `scans`. Without errors, each counts by its range of values."""
    damps_rabi = any(scan.sequence != "rabi" for scan in scans)
    model = DecayModel(scans, pi_time, settings.get(RABI_RATE, 0.0), damps_rabi)
    errors = [
        np.full(len(scan.values), 1.0 if scan.signal == "coherence" else np.ptp(scan.values) or 1.0)
        if scan.errors is None
        else scan.errors
        for scan in scans
    ]
    data = Measurements(scans, np.concatenate(errors))
    return Comparison(model, data, has_errors=scans[0].errors is not None)


def _fit_rabi_scans(request: Request) -> dict[str, float]:
    """Return the settings that fit the Rabi scans alone, which give the length of a π pulse."""
    scans = [scan for scan in request.scans if scan.sequence == "rabi"]
    if not scans:
        return {}
    comparison = _comparison(scans, 0.0, {})
    fits = [comparison.fitted(Candidate(settings=rabi_settings(scan))) for scan in scans]
    return dict(comparison.best(fits).settings)


def _searched(request: Request, comparison: Comparison, given: Candidate) -> Candidate:
    """Return the best candidate. A parameter that the scans cannot see keeps its given value."""
    search = Search(comparison, request.levels, request.optional_settings)
    if request.has_only_rabi:
        return given
    if not request.is_auto:
        return search.fit_models(given)
    controls = drive_controls(request.problem)
    ramseys = [scan for scan in request.scans if scan.sequence == "ramsey"]
    if not ramseys or len(ramseys) == len(request.scans):
        return search.choose_models(given, controls)
    # One strong noise would half explain all the scans, and hide the beats of a multiplet. So the
    # Ramsey scans are first explained on their own.
    optional = [name for name in request.optional_settings if name != RABI_DECAY]
    alone = Search(_comparison(ramseys, 0.0, {}), request.levels, optional)
    first = alone.choose_models(replace(given, settings={}), controls)
    first = replace(first, settings={**given.settings, **first.settings})
    best = search.choose_models(first, controls)
    if comparison.has_errors and np.mean(comparison.residuals(best) ** 2) < _GOOD_FIT:
        return best
    return comparison.best([best, search.choose_models(given, controls)])


def _corrected(
    request: Request, comparison: Comparison, start: Candidate
) -> tuple[Comparison, CorrectedFit]:
    """Return the fit with the engine's corrections, and the comparison that holds them."""
    found = corrected_fit(comparison, start)
    if not found.corrections.any():
        return comparison, found
    # A spread of detunings speeds up a Rabi oscillation, so its first fit was too high.
    settings = found.candidate.settings
    rabi_rate = settings.get(RABI_RATE, 0.0)
    if not math.isclose(rabi_rate, comparison.model.rabi_rate, rel_tol=_SAME_RABI_RATE):
        comparison = _comparison(request.scans, math.pi / rabi_rate, settings)
        found = corrected_fit(comparison, found.candidate)
    # What the formulas left out may have looked like another noise, or like a contrast.
    if request.is_auto:
        found = pruned_fit(comparison, found)
    search = Search(comparison, request.levels, request.optional_settings)
    simpler = search.simplest(found.candidate)
    if comparison.score(simpler) < comparison.score(found.candidate) - 1:
        found = corrected_fit(comparison, simpler)
    return comparison, found


def _with_positive_detuning(candidate: Candidate) -> Candidate:
    """Return the same fit with a positive detuning, since a Ramsey scan cannot show its sign."""
    settings = dict(candidate.settings)
    if settings.get(DETUNING, 0) >= 0 or any(isinstance(m, Discrete) for m in candidate.models):
        return candidate
    settings |= {name: -settings[name] for name in (DETUNING, RAMSEY_PHASE) if name in settings}
    return replace(candidate, settings=settings)


def _result(
    request: Request,
    comparison: Comparison,
    candidate: Candidate,
    corrections: Array,
    notes: list[str],
) -> Fit:
    model = comparison.model
    data = comparison.data
    parts = labelled(candidate.models)
    groups = data.groups(candidate.levels)
    names = [
        key if place is None else f"{parts[place].label or name_of(parts[place])}.{key}"
        for place, key in Coordinates(candidate, model).labels
    ]
    names += [name for group in groups for name in group.names]
    uncertainty = uncertainty_of(comparison, candidate, corrections)
    values = dict(zip(names, uncertainty.values.tolist(), strict=True))
    errors = dict(zip(names, np.sqrt(uncertainty.covariance.diagonal()).tolist(), strict=True))

    residuals = comparison.residuals(candidate)
    fitted = np.split(
        data.values + data.errors * residuals, np.flatnonzero(np.diff(model.scan_of_point)) + 1
    )
    coherence = comparison.coherence(candidate)
    levels = {} if candidate.levels == Levels.OF_EACH_SCAN else {"coherence": (1.0, 0.0)}
    for group in groups:
        first = request.scans[group.scans[0]]
        if levels and first.sequence != "rabi":
            contrast, offset = data.best_levels(coherence, group)
            levels[first.signal] = float(contrast), float(offset)

    problem = request.problem
    pulse = with_rabi_rate(problem, values[RABI_RATE]) if request.has_rabi else problem.pulse
    notes = [*_warnings(request, comparison, uncertainty, residuals, values, errors), *notes]
    bands = probed_bands(comparison, candidate)
    record = record_of(request, parts, values, uncertainty.covariance, bands)
    changes = {"noise": sum_of(parts), "pulse": pulse, "fit": record}
    try:
        fitted_problem = problem.replace(**changes)
    except InputError as error:
        # The problem's time grid plays no part in a fit, and may be far from that of the scans.
        total = float(np.median(model.times[model.times > 0]))
        time = problem.time.replace(total=total, dt=total / _FALLBACK_STEPS)
        fitted_problem = problem.replace(time=time, **changes)
        notes.append(
            f"the fitted problem has time.total={total:g}, as the scans do, because the fit does "
            f"not suit the given times: {error}"
        )
    return Fit(
        problem=fitted_problem,
        values=values,
        errors=errors,
        covariance=uncertainty.covariance,
        chi2=uncertainty.chi2,
        degrees_of_freedom=uncertainty.degrees_of_freedom,
        scans=tuple(request.scans),
        warnings=tuple(notes),
        probed_bands=tuple(bands),
        pi_time=model.pi_time,
        _settings=dict(candidate.settings),
        _fitted=tuple(fitted),
        _levels=levels,
    )


def _size(name: str, value: float) -> float:
    """Return the size that a parameter's error is compared with: 1 for an angle or a power."""
    return 1.0 if name.rpartition(".")[2] in SIGNED_KEYS else abs(value)


def _warnings(
    request: Request,
    comparison: Comparison,
    uncertainty: Uncertainty,
    residuals: Array,
    values: dict[str, float],
    errors: dict[str, float],
) -> Iterator[str]:
    """Yield a sentence for each thing that the scans do not show, or the model does not explain."""
    model = comparison.model
    if uncertainty.is_poor:
        reduced = uncertainty.chi2 / uncertainty.degrees_of_freedom
        by_scan = np.bincount(model.scan_of_point, residuals**2) / np.bincount(model.scan_of_point)
        worst = f", and {by_scan.max():.3g} in {request.scans[by_scan.argmax()].title}"
        advice = "" if request.is_auto or request.has_only_rabi else " Try noise=auto."
        yield (
            f"the fit is poor: χ² is {reduced:.3g} for each degree of freedom"
            f"{worst * (len(by_scan) > 1)}. The model lacks something, or the errors of the scans "
            f"are too small. The fit's errors are scaled up by {math.sqrt(reduced):.3g}.{advice}"
        )
    if request.has_only_rabi:
        yield (
            "Rabi scans alone do not show what damps them, so the noise is not fitted; add a "
            "Ramsey or an echo scan"
        )
        return
    if unseen := [name for name, error in errors.items() if math.isinf(error)]:
        yield f"the scans cannot determine {', '.join(unseen)}, so do not rely on the value"
    loose = [
        f"{name} = {values[name]:.3g} ± {error:.2g}"
        for name, error in errors.items()
        if "." in name and _MAX_RELATIVE_ERROR * _size(name, values[name]) < error < math.inf
    ]
    if loose:
        yield f"the scans can hardly determine {', '.join(loose)}"
    if request.is_auto and not request.has_ramsey:
        yield (
            "an echo removes static noise, so these scans cannot determine it, and the model has "
            "none; add a Ramsey scan before you design a pulse that is not an echo"
        )
    for scan, frame in zip(request.scans, model.frames, strict=True):
        pi_time = model.pi_time if scan.pi_time is None else scan.pi_time
        if scan.pulses and (
            count := int(np.sum((frame.spacings < 0.999 * pi_time) & (scan.times > 0)))
        ):
            yield (
                f"{scan.title}: {count} points have no room for π pulses of {pi_time:.3g}, so "
                "shorter pulses were assumed there. Are the times those of the whole sequence?"
            )
