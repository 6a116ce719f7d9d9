"""The phases of the π pulses in each standard sequence."""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array

TITLES = {
    "ramsey": "Ramsey",
    "hahn": "Hahn",
    "cpmg": "CPMG",
    "xy4": "XY4",
    "xy8": "XY8",
    "xy16": "XY16",
}
# One cycle of each sequence, in quarter turns: 0 is x, 1 is y, 2 is −x and 3 is −y.
CYCLES: dict[str, tuple[int, ...]] = {
    "ramsey": (),
    "hahn": (0,),
    "cpmg": (0,),
    "xy4": (0, 1, 0, 1),
    "xy8": (0, 1, 0, 1, 1, 0, 1, 0),
    "xy16": (0, 1, 0, 1, 1, 0, 1, 0, 2, 3, 2, 3, 3, 2, 3, 2),
}


def pattern_phases(kind: str, count: int) -> Array:
    """Return the phases (count,) in radians of the first `count` π pulses of a sequence."""
    return np.resize(CYCLES[kind], count) * np.pi / 2


def needs_two_axes(kind: str) -> bool:
    """Return whether the sequence has π pulses about both x and y."""
    return 1 in CYCLES[kind]


def allows_count(kind: str, count: int) -> bool:
    """Return whether the sequence can have `count` π pulses, in whole cycles."""
    if kind in ("ramsey", "hahn"):
        return count == len(CYCLES[kind])
    return count > 0 and count % len(CYCLES[kind]) == 0
