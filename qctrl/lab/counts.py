"""Checks and converts the counts that a lab hands in."""

from __future__ import annotations

from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.model.readout import Readout


def checked_counts(counts: Any, shape: tuple[int, ...]) -> Array:
    """Return the counts as new floats of this `shape` (…, outcomes), or raise InputError."""
    try:
        array = np.array(counts)
        array = array.astype(float) if array.dtype.kind != "c" else np.zeros(0)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.shape != shape or not np.all(
        (array >= 0) & (array <= 2**53) & (array == array.round())
    ):
        rows = f"{shape[0]} rows, one for each pulse, of " if len(shape) > 1 else ""
        raise InputError(
            f"counts={brief(array if array.size > 16 else counts)} must be {rows}{shape[-1]} whole "
            "numbers ≥ 0, one for each outcome"
        )
    return array


def histogram_of_photons(counts: Any, shots: int, readout: Readout) -> Any:
    """Return how many shots gave 0, 1, 2, … photons, in the bins of the `readout`.

    `counts` is such a histogram of any length or, for a dim readout, the total of all photons.
    """
    outcomes = len(readout.confusion)
    if isinstance(counts, list | tuple) or np.ndim(counts):
        given = checked_counts(counts, (len(counts),))
        if given.sum() != shots and len(given) != outcomes:
            raise InputError(
                f"counts={brief(counts)} must be how many of the {shots:,} shots gave 0, 1, 2, … "
                "photons, or else the total of all photons"
            )
        return with_overflow_bin(given, outcomes)
    if not readout.is_dim:
        raise InputError(
            f"counts={brief(counts)} must be how many shots gave 0, 1, 2, … photons: "
            f"readout.photons={brief(readout.photons)} is too bright for the total to say as much"
        )
    from scipy.stats import binom

    # Given their total, photons of one Poisson law fall on the shots at random.
    total = checked_counts([counts], (1,))[0]
    # Entry k is the number of shots with more than k photons.
    tail_counts = np.round(shots * binom.sf(np.arange(outcomes - 1), total, 1 / shots))
    tail_counts[0] = np.clip(total - tail_counts[1:].sum(), tail_counts[1:].max(initial=0), shots)
    return -np.diff(tail_counts, prepend=shots, append=0)


def with_overflow_bin(histograms: Array, outcomes: int) -> Array:
    """Return histograms (…, outcomes), whose last bin holds the counts of all later bins too."""
    bins = np.minimum(np.arange(histograms.shape[-1]), outcomes - 1)
    return histograms @ np.equal.outer(bins, np.arange(outcomes))
