"""The measured values, and the levels that turn a coherence W into them: offset + contrast × W."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.lab.fitting.scan import SIGNALS, Scan

CONTRAST = "contrast"
OFFSET = "offset"
# The contrast is at most this many times the largest value. Otherwise any slight change of the
# coherence could pass for a whole decay.
_MAX_CONTRAST = 10.0


class Levels(IntEnum):
    """Which levels are fitted, at least. Each of the `SIGNALS` needs those of its own index."""

    KNOWN = 0
    CONTRAST = 1
    CONTRAST_AND_OFFSET = 2
    OF_EACH_SCAN = 3


class LevelGroup(NamedTuple):
    """Scans that share a contrast, and perhaps an offset."""

    suffix: str
    """What follows "contrast" and "offset" in the names of its parameters."""
    scans: list[int]
    points: Array
    """The indices of its points."""
    has_offset: bool

    @property
    def names(self) -> list[str]:
        """The names of its parameters."""
        return [name + self.suffix for name in (CONTRAST, OFFSET)[: 1 + self.has_offset]]


class Measurements:
    """The values (points,) of all the scans, one after another, with their `errors`."""

    def __init__(self, scans: Sequence[Scan], errors: Array) -> None:
        self.scans = scans
        self.values = np.concatenate([scan.values for scan in scans])
        self.errors = errors
        self._scan_of_point = np.arange(len(scans)).repeat([len(scan.times) for scan in scans])
        self.spans = np.array([np.ptp(scan.values) for scan in scans])[self._scan_of_point]
        """The range of the values of each point's scan."""
        self._groups = {levels: self._level_groups(levels) for levels in Levels}

    def groups(self, levels: Levels) -> list[LevelGroup]:
        """Return the groups of scans whose levels are fitted. The others measure W itself."""
        return self._groups[levels]

    def level_count(self, levels: Levels) -> int:
        """Return the number of levels that are fitted."""
        return sum(len(group.names) for group in self.groups(levels))

    def best_levels(self, coherences: Array, group: LevelGroup) -> tuple[Array, Array]:
        """Return the contrast and the offset (…,) of a group, for `coherences` (…, points)."""
        weights = self.errors[group.points] ** -2.0
        weights /= weights.sum()
        values = self.values[group.points]
        own = coherences[..., group.points]
        mean = own @ weights * group.has_offset
        centered = own - mean[..., None]
        # A coherence that does not vary has no contrast, and only rounding errors.
        contrast = centered @ (weights * values) / (centered**2 @ weights + 1e-14)
        limit = _MAX_CONTRAST * np.abs(values).max()
        contrast = np.clip(contrast, -limit, limit)
        return contrast, (values @ weights - contrast * mean) * group.has_offset

    def residuals(self, coherences: Array, levels: Levels) -> Array:
        """Return (fit − value)/error for `coherences` (…, points), each with its best levels."""
        fitted = coherences.copy()
        for group in self.groups(levels):
            contrast, offset = self.best_levels(coherences, group)
            fitted[..., group.points] *= contrast[..., None]
            fitted[..., group.points] += offset[..., None]
        return (fitted - self.values) / self.errors

    def _level_groups(self, levels: Levels) -> list[LevelGroup]:
        """Return the groups. A Rabi scan shows both of its levels, and so always has its own."""
        members: dict[str, list[int]] = {}
        for index, scan in enumerate(self.scans):
            if scan.sequence == "rabi" or levels == Levels.OF_EACH_SCAN:
                members[f"_{index + 1}"] = [index]
            elif levels or SIGNALS.index(scan.signal):
                members.setdefault(f"_of_{scan.signal}", []).append(index)
        shared = [suffix for suffix in members if suffix.startswith("_of_")]
        groups = []
        for suffix, scans in members.items():
            first = self.scans[scans[0]]
            has_offset = max(levels, SIGNALS.index(first.signal)) > 1 or first.sequence == "rabi"
            is_main = shared == [suffix] or len(self.scans) == 1
            points = np.flatnonzero(np.isin(self._scan_of_point, scans))
            groups.append(LevelGroup("" if is_main else suffix, scans, points, has_offset))
        return groups
