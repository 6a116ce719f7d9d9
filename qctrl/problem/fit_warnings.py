"""Says what the scans behind a fitted model do not show about a pulse."""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array
from qctrl.problem.fit_uncertainty import FitUncertainty
from qctrl.problem.problem import Problem
from qctrl.problem.robustness import filter_function
from qctrl.quantum.matrices import FEW_LEVELS

# A scanned sequence has up to about a fifth of its own filter function in weak harmonics.
_MAX_UNPROBED_SHARE = 0.3


class FitWarning(UserWarning):
    """The scans do not show something, or the model does not explain them."""


def fit_warnings(problem: Problem, pulse: Array, uncertainty: FitUncertainty | None) -> list[str]:
    """Return a sentence for each reason to doubt the result of `pulse` on a fitted model."""
    if problem.fit is None:
        return []
    texts = []
    if uncertainty is None:
        changed = ", ".join(problem.fit.changed_models(problem.noise))
        texts.append(
            f"the noise differs from its fit in {changed}, so the error of the sensitivity leaves "
            "out the fit's uncertainty. Fit again, or set fit=null if the change is intended"
        )
    elif uncertainty.undetermined:
        texts.append(
            f"the sensitivity depends on {', '.join(uncertainty.undetermined)}, which the scans "
            "could not determine, so its error is infinite. Add a scan that shows it, or give its "
            "value and leave it out of `free`"
        )
    is_small = problem.dynamics.levels <= FEW_LEVELS and problem.dynamics.space.spins is None
    if is_small and (text := _unprobed_warning(problem, pulse)):
        texts.append(text)
    return texts


def unprobed_filter(problem: Problem, pulse: Array) -> tuple[Array, Array]:
    """Return angular frequencies, and the share of the filter function at each unprobed one."""
    assert problem.fit is not None
    frequencies, weights = filter_function(problem, pulse)
    weights[0] /= 2  # The other frequencies stand for both of their signs.
    shares = weights / (weights.sum() or 1)
    for low, high in problem.fit.probed_bands:
        shares[(low <= frequencies) & (frequencies <= high)] = 0
    return frequencies, shares


def _unprobed_warning(problem: Problem, pulse: Array) -> str | None:
    """Return a warning if much of the filter function lies where no scan has looked."""
    assert problem.fit is not None
    frequencies, shares = unprobed_filter(problem, pulse)
    if shares.sum() <= _MAX_UNPROBED_SHARE:
        return None
    # The message names the middle of the weight in the worst gap between two probed bands.
    gaps = np.searchsorted(sorted(low for low, _ in problem.fit.probed_bands), frequencies)
    in_worst = np.cumsum(shares * (gaps == np.bincount(gaps, shares).argmax()))
    low, high = frequencies[np.searchsorted(in_worst, np.array([0.1, 0.9]) * in_worst[-1])]
    time = "" if problem.units.time is None else f" {problem.units.time.replace('us', 'µs')}"
    rate = time and f" rad/{time.strip()}"
    total = problem.time.total
    # N pulses at the spacing τ pass the angular frequency π/τ, and last Nτ.
    if low * total < np.pi:
        shortest = 1 / max(high, 10 / total)
        scan = f"a Ramsey scan from {shortest:.2g} to {total:.3g}{time}"
    else:
        count = max(1, round(total * low / np.pi))
        scan = (
            f"a CPMG scan of {count} pulses, with spacings from {np.pi / high:.3g} to "
            f"{np.pi / low:.3g}{time},"
        )
    return (
        f"{shares.sum():.0%} of this pulse's filter function lies at frequencies that no scan has "
        f"probed, above all from {low:.3g} to {high:.3g}{rate}. The model only extrapolates there, "
        f"and the error of the sensitivity does not cover that; {scan} would probe them"
    )
