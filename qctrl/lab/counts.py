"""The counts that a lab hands in."""

from __future__ import annotations

from typing import Any

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief


def checked_counts(counts: Any, shape: tuple[int, ...]) -> Array:
    """A copy as floats. The last of `shape` is the number of outcomes."""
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
