"""The result of a sequence of rectangular pulses."""

from __future__ import annotations

from dataclasses import dataclass, field

from qctrl.problem.result import Result
from qctrl.problem.sequences.table import SequenceTable


@dataclass(frozen=True, eq=False, repr=False)
class SequenceResult(Result):
    """A `Result` whose pulse is also a short table of rectangular pulses, from `algo=sequence`."""

    table: SequenceTable = field(kw_only=True)
    """The start, duration, angle and phase of each pulse."""
